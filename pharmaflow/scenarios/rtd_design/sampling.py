"""Engisch and Muzzio's sampling advice, for a lump of the judged component."""

import math
from typing import NamedTuple

from pharmaflow.rtd.sampling import sampling_interval, tightened_limit, time_in_view
from pharmaflow.scenarios.rtd_design.line import LineDesign

SHARES_OF_BATCH = (0.01, 0.02, 0.05)


class Detection(NamedTuple):
    """The longest times between samples that are certain to see an upset."""

    share: float
    """How much of a batch the upset puts above the specification."""
    at_limit: float
    at_tightened_limit: float


class SamplingAdvice(NamedTuple):
    longest_interval: float
    """Three samples across two standard deviations."""
    shortest_interval: float
    """Five samples across two standard deviations."""
    tightened_limit: float
    """As a share of the target."""
    detections: list[Detection]


def advise_sampling(line: LineDesign) -> SamplingAdvice | None:
    """Return the sampling advice, or None where the response to a lump has no finite peak or no finite width."""
    path = line.paths[0]
    rtd, limit = path.rtd, path.limits[1]
    if path.unmixed or math.isinf(rtd.sd):
        return None
    alarm = tightened_limit(rtd, limit)
    detections = [
        Detection(share, *(time_in_view(rtd, share * line.options.batch, limit, at) for at in (limit, alarm)))
        for share in SHARES_OF_BATCH
    ]
    return SamplingAdvice(sampling_interval(rtd, 3), sampling_interval(rtd, 5), alarm * line.potency, detections)
