"""Prediction bands: the estimates' uncertainty carried into the model's results."""

from dataclasses import dataclass

import numpy as np

from pharmaflow.case.tables.estimate import Experiment
from pharmaflow.estimation.plant.fit import PlantFit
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
    """The half-width of the confidence band for the true value."""
    sample: Array | None
    """The half-width of the prediction band for a new sample from the noisiest instrument, if the tag was fitted."""


def prediction_bands(fit: PlantFit, experiment: Experiment) -> list[Band]:
    scenario, uncertainty = experiment.case.scenario, fit.uncertainty
    units = {tag: scenario.reading(tag).unit for tag in fit.plan.table.bands}
    units = {measurement.tag: measurement.unit for measurement in experiment.case.measurements} | {
        tag: experiment.case.given_outputs.get(tag, unit) for tag, unit in units.items()
    }
    step = scenario.step * np.ceil(scenario.duration / scenario.step / MOST_POINTS)
    time = np.minimum(every(step, scenario.duration), scenario.duration)
    trajectory = fit.residuals.sensitivities(experiment, fit.values, time, list(units))
    covariance = uncertainty.finite_covariance[np.ix_(experiment.columns, experiment.columns)]
    t_quantile = float(uncertainty.t_quantile.max())
    result = []
    for tag, unit in units.items():
        jacobian = trajectory.gradients[tag]
        variance = np.maximum(np.sum(jacobian @ covariance * jacobian, axis=1), 0.0)
        noise_sds = [
            noise.sd
            for noise in uncertainty.noises
            if any(block.measurement.tag == tag for block in noise.group.blocks)
        ]
        sample = t_quantile * np.sqrt(variance + max(noise_sds) ** 2) if noise_sds else None
        result.append(Band(tag, unit, time, trajectory[tag], t_quantile * np.sqrt(variance), sample))
    return result
