"""The outcome of `pharmaflow rtd show`: a line's residence times, the disturbances it tolerates, and its sampling."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pharmaflow.case.validation import ValidatedCase
from pharmaflow.errors import errors_in_source
from pharmaflow.rtd.base import RTD, Array
from pharmaflow.rtd.disturbances import passed_share
from pharmaflow.rtd.filtering import cutoff
from pharmaflow.scenarios.rtd_design.line import DesignOptions, FeederPath, LineDesign, design_line
from pharmaflow.scenarios.rtd_design.sampling import SamplingAdvice, advise_sampling

BYPASS_TIME = 0.1
"""What has left by this fraction of the mean residence time has bypassed the unit (Toson 2019, §4.3)."""
CUTOFF_AMPLITUDE = 0.1
"""Above the cut-off frequency, less than this fraction of a fluctuation's amplitude passes."""


class Funnel(NamedTuple):
    """The grid of a funnel plot: the worst potency, as a fraction of the target, by a disturbance's size and length."""

    sizes: Array
    durations: Array
    potency: Array


@dataclass(frozen=True, eq=False)
class LineAnalysis:
    """The figures of each unit and each feeder are in SI, under the names that `summary.json` gives them."""

    case: ValidatedCase
    line: LineDesign
    units: Mapping[str, Mapping[str, float]]
    feeders: Mapping[str, Mapping[str, float]]
    funnels: Mapping[str, Funnel]
    """One for each feeder of the judged component."""
    sampling: SamplingAdvice | None


def _characterise_rtd(rtd: RTD) -> dict[str, float]:
    percentiles = dict(zip(("t10", "t50", "t90"), rtd.quantile([0.1, 0.5, 0.9]).tolist(), strict=True))
    mixing = {"bypass": float(rtd.F(BYPASS_TIME * rtd.mean)), "cutoff": cutoff(rtd, CUTOFF_AMPLITUDE)}
    return {"mean": rtd.mean, "sd": rtd.sd, "delay": rtd.delay} | percentiles | mixing


def _characterise_feeder(line: LineDesign, path: FeederPath) -> dict[str, float]:
    """Return the largest disturbances that leave the product in specification, and the feeder's noise if known."""
    size, record = float(line.options.upset), line.records.get(path.feeder)
    tolerated = {
        "longest_upset": path.longest_in_potency(size),
        "largest_lump": path.largest_lump_displacing,
        "largest_added_lump": path.largest_lump,
        "longest_overfeed": path.longest(size),
        "longest_underfeed": path.longest(-size),
        "longest_stoppage": path.longest(-1.0),
    }
    return tolerated | ({"rsd_fed": record.rsd_fed, "rsd_out": record.rsd_out} if record else {})


def _compute_funnel(line: LineDesign, path: FeederPath) -> Funnel:
    early, late = path.rtd.quantile([0.05, 0.95])
    longest = path.longest_in_potency(line.options.upset)
    end = max(late - early, 1.2 * longest if math.isfinite(longest) else 0.0) or 60.0
    step = 10.0 ** math.floor(math.log10(end / 50))
    sizes, durations = np.arange(-25, 26) / 25, np.arange(51) * step * math.ceil(end / 50 / step)
    change = np.outer(sizes * path.of_component, passed_share(path.rtd, durations))
    return Funnel(sizes, durations, line.potency * (1 + change))


def analyse_line(case: ValidatedCase, **options: Any) -> LineAnalysis:
    """Analyse the line at its first flows. The options are those of `rtd show`, and None stands for the default."""
    given = DesignOptions(**{key: value for key, value in options.items() if value is not None})
    with errors_in_source(case.origin.name):
        line = design_line(case.scenario, given)
    sampling = advise_sampling(line)
    # Feeders that enter at one place share an RTD, whose percentiles are costly.
    by_rtd = {rtd: _characterise_rtd(rtd) for rtd in {path.rtd for path in line.paths}}
    return LineAnalysis(
        case=case,
        line=line,
        units={name: _characterise_rtd(stage.rtd) | {"holdup": stage.holdup} for name, stage in line.stages.items()},
        feeders={path.feeder: by_rtd[path.rtd] | _characterise_feeder(line, path) for path in line.paths},
        funnels={path.feeder: _compute_funnel(line, path) for path in line.paths if path.of_component},
        sampling=sampling,
    )
