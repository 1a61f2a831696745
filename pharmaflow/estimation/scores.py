"""How well a prediction matches the measurements."""

from dataclasses import dataclass

import numpy as np

from pharmaflow.case.data import Measurement
from pharmaflow.case.description import Description
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Metric, Review
from pharmaflow.quantities import show


@dataclass(frozen=True)
class Scores:
    predictions: list[tuple[Measurement, Array]]
    review: Review
    """With metrics under their whole names."""
    passed: bool = True


def score(case: Description, trajectory: Trajectory) -> Scores:
    """`trajectory.time` rises, and holds every measurement's times."""
    predictions = [(m, trajectory[m.tag][np.searchsorted(trajectory.time, m.time)]) for m in case.measurements]
    metrics, findings = {}, []
    for tag, unit in {m.tag: m.unit for m in case.measurements}.items():
        errors = np.concatenate([predicted - m.values for m, predicted in predictions if m.tag == tag])
        rmsep = float(np.sqrt(np.nanmean(errors**2)))
        metrics[f"{tag}.rmsep"] = Metric(rmsep, unit)
        findings.append(f"{tag}: RMSEP {show(rmsep, unit, 3, difference=True)} over {len(errors)} samples.")
    return Scores(predictions, Review(metrics, tuple(findings)))
