"""Prediction bands: the estimates' uncertainty carried into the model's results."""

from dataclasses import dataclass

import numpy as np

from pharmaflow.case.tables.estimate import Experiment
from pharmaflow.estimation.plant.fit import Fit
from pharmaflow.estimation.plant.residuals import solved
from pharmaflow.flowsheet.signals import Array, every

MOST_POINTS = 2000


@dataclass(frozen=True, eq=False)
class Band:
    """One tag over time, and how far its 95 % bands reach to either side."""

    tag: str
    unit: str
    time: Array
    values: Array
    model: Array
    """For the true value."""
    sample: Array | None
    """For a new sample from the noisiest instrument, if the tag was fitted."""


def bands(fit: Fit, experiment: Experiment) -> list[Band]:
    scenario, spread = experiment.case.scenario, fit.uncertainty
    units = {tag: scenario.reading(tag).unit for tag in fit.plan.table.bands}
    units = {m.tag: m.unit for m in experiment.case.measurements} | {
        tag: experiment.case.given_outputs.get(tag, unit) for tag, unit in units.items()
    }
    step = scenario.step * np.ceil(scenario.duration / scenario.step / MOST_POINTS)
    time = np.minimum(every(step, scenario.duration), scenario.duration)
    trajectory = solved(experiment, fit.values, time, list(units), "rough")
    covariance = spread.finite_covariance[np.ix_(experiment.columns, experiment.columns)]
    reach, found = float(spread.reach.max()), []
    for tag, unit in units.items():
        slopes = trajectory.gradients[tag]
        variance = np.maximum(np.sum(slopes @ covariance * slopes, axis=1), 0.0)
        noises = [n.sd for n in spread.noises if any(block.measurement.tag == tag for block in n.group.blocks)]
        sample = reach * np.sqrt(variance + max(noises) ** 2) if noises else None
        found.append(Band(tag, unit, time, trajectory[tag], reach * np.sqrt(variance), sample))
    return found
