"""The misfit of every fitted sample, and its derivatives, as functions of the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from pharmaflow.case.measurements import Measurement
from pharmaflow.case.tables.estimate import EstimationProblem, Experiment
from pharmaflow.case.vary import scales, with_values
from pharmaflow.errors import SolverError
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.integrate.route import TOLERANCE
from pharmaflow.flowsheet.solve.routes import Route, solve
from pharmaflow.flowsheet.solve.sensitivity import solve_with_gradients
from pharmaflow.flowsheet.trajectory import Trajectory

Mask = NDArray[np.bool_]
Gradients = Literal["rough", "fine"] | None
ROUGH_TOLERANCE = 1e-6
"""The integrator's tolerance for gradients that steer a search. They come within about 0.1 %."""
CACHED_SOLUTIONS = 8


def solve_experiment(
    experiment: Experiment, values: Array, times: Array, tags: Sequence[str], gradients: Gradients
) -> Trajectory:
    """One experiment at the fit's `values`. Gradients have a column for each of its own variables."""
    case, variables, own_values = experiment.case, experiment.variables, values[list(experiment.columns)]
    route: Route = "integrate" if case.route == "collocate" else case.route
    if not gradients:
        return solve(with_values(case, variables, own_values).scenario, times, tags, route)
    tolerance = ROUGH_TOLERANCE if gradients == "rough" else TOLERANCE
    return solve_with_gradients(
        lambda x: with_values(case, variables, x).scenario,
        own_values,
        scales(variables, own_values),
        times,
        tags,
        route,
        tolerance,
    )


@dataclass(frozen=True, eq=False)
class SampleBlock:
    """The samples of one tag, in one experiment, that the fit uses."""

    experiment: Experiment
    measurement: Measurement
    used: Mask
    rows: slice

    @property
    def values(self) -> Array:
        return self.measurement.values[self.used]


class Residuals:
    """Prediction less measurement, block after block.

    Which samples are used is fixed, so that a search gains nothing by moving one to where the model has no value.
    """

    def __init__(self, problem: EstimationProblem, used: Sequence[Mask] | None = None) -> None:
        self.problem, self.blocks, self.count = problem, [], 0
        pairs = [(experiment, measurement) for experiment in problem.experiments for measurement in experiment.fitted]
        for (experiment, measurement), mask in zip(
            pairs, used or [np.ones(len(measurement.time), bool) for _, measurement in pairs], strict=True
        ):
            self.blocks.append(
                SampleBlock(experiment, measurement, mask, slice(self.count, self.count + int(mask.sum())))
            )
            self.count += int(mask.sum())
        self._times = {
            experiment: np.unique(np.concatenate([measurement.probes.ravel() for measurement in experiment.fitted]))
            for experiment in problem.experiments
            if experiment.fitted
        }
        self._cache: dict[Experiment, dict[tuple[bytes, Gradients], Trajectory]] = {
            experiment: {} for experiment in self._times
        }

    def _trajectory(self, experiment: Experiment, values: Array, gradients: Gradients) -> Trajectory:
        cache, key = self._cache[experiment], (values[list(experiment.columns)].tobytes(), gradients)
        if key not in cache:
            if len(cache) >= CACHED_SOLUTIONS:
                del cache[next(iter(cache))]
            tags = list(dict.fromkeys(measurement.tag for measurement in experiment.fitted))
            cache[key] = solve_experiment(experiment, values, self._times[experiment], tags, gradients)
        return cache[key]

    def _predict(self, block: SampleBlock, values: Array, gradients: Gradients = None) -> Array:
        """A row for each sample: the prediction, and then any derivatives."""
        measurement, trajectory = block.measurement, self._trajectory(block.experiment, values, gradients)
        indices = np.searchsorted(trajectory.time, measurement.probes)
        probed = trajectory[measurement.tag][indices]
        columns = [measurement.predicted(probed)]
        if gradients:
            derivatives = np.nan_to_num(trajectory.gradients[measurement.tag][indices])
            columns.append(np.einsum("sp,spv->sv", measurement.shares(probed), derivatives))
        return np.column_stack(columns)

    def defined(self, values: Array) -> list[Mask]:
        """The samples for which the model has a value."""
        return [np.isfinite(self._predict(block, values)[:, 0]) for block in self.blocks]

    def _predict_across_gaps(self, block: SampleBlock, values: Array, gradients: Gradients = None) -> Array:
        """Predict the samples in use, interpolating over any for which the model has no value."""
        table, time = self._predict(block, values, gradients), block.measurement.time
        defined = np.isfinite(table[:, 0])
        if not defined[block.used].all():
            if not defined.any():
                raise SolverError(f"the model has no value for {block.measurement.tag} at any of its samples")
            table = np.column_stack([np.interp(time, time[defined], column[defined]) for column in table.T])
        return table[block.used]

    def at(self, values: Array) -> Array:
        return np.concatenate([self._predict_across_gaps(block, values)[:, 0] - block.values for block in self.blocks])

    def jacobian(self, values: Array, gradients: Gradients = "rough") -> Array:
        matrix = np.zeros((self.count, len(values)))
        for block in self.blocks:
            matrix[block.rows, list(block.experiment.columns)] = self._predict_across_gaps(block, values, gradients)[
                :, 1:
            ]
        return matrix
