"""The misfit of every fitted sample, and its derivatives, as functions of the parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from pharmaflow.case.measurements import Measurement
from pharmaflow.case.tables.estimate import EstimationProblem, Experiment
from pharmaflow.case.vary import with_values
from pharmaflow.errors import SolverError
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array, Signal
from pharmaflow.flowsheet.solve.integrate.route import TOLERANCE
from pharmaflow.flowsheet.solve.routes import Route, reorder, select_route, solve
from pharmaflow.flowsheet.solve.sensitivity import WIDE_STEP, Sensitivities, solve_roughly, solve_with_gradients
from pharmaflow.flowsheet.trajectory import Trajectory

Mask = NDArray[np.bool_]
Gradients = Literal["rough", "fine", "other step"]
Work = Literal["rough value", "value"] | Gradients
ROUGH_TOLERANCE = 1e-6
"""The integrator's tolerance for gradients that steer a search. They come within about 0.1 %."""
OTHER_STEP = 4 * WIDE_STEP
"""The step at which differences are taken again, to see whether they depend on it."""
LEAST_SCALE = 0.05
"""Near zero, a parameter's scale is this share of its reach."""
DENSE_LOG = 300
CACHED_SOLUTIONS = 4


@dataclass(frozen=True, eq=False)
class SampleBlock:
    """The samples of one tag, in one experiment, that the fit uses."""

    experiment: Experiment
    measurement: Measurement
    used: Mask
    rows: slice

    @cached_property
    def values(self) -> Array:
        return self.measurement.values[self.used]


class Residuals:
    """Prediction less measurement, block after block.

    Which samples are used is fixed, so that a search gains nothing by moving one to where the model has no value.
    """

    def __init__(self, problem: EstimationProblem, used: Sequence[Mask] | None = None) -> None:
        self._other_logs: Mapping[Experiment, Mapping[str, Signal]] = {}
        self._reaches = np.full(len(problem.variables), np.inf)
        """By the last Jacobian, the change in each parameter that would move a prediction across the data's range."""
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
        self.experiments = list(self._times)
        self._probe_rows = {
            block: np.searchsorted(self._times[block.experiment], block.measurement.probes) for block in self.blocks
        }
        self._cache: dict[Experiment, dict[tuple[bytes, Work], Trajectory]] = {one: {} for one in self.experiments}

    def with_logs(self, logs: Mapping[Experiment, Mapping[str, Signal]]) -> "Residuals":
        """The residuals of the same samples, with other signals in place of some logged inputs."""
        other = Residuals(self.problem, [block.used for block in self.blocks])
        other._other_logs, other._reaches = logs, self._reaches
        return other

    def scales(self, values: Array) -> Array:
        """For each parameter, a change that matters. It follows the value and the data, however wide the bounds are."""
        rows = zip(self.problem.variables, values, LEAST_SCALE * self._reaches, strict=True)
        return np.array(
            [variable.scale_at(value, least if least < np.inf else None) for variable, value, least in rows]
        )

    def solve(self, experiment: Experiment, values: Array, times: Array, tags: Sequence[str], work: Work) -> Trajectory:
        """One experiment at the fit's `values`. Gradients have a column for each of its own variables."""
        case, columns, logs = experiment.case, list(experiment.columns), self._other_logs.get(experiment)
        route: Route = "integrate" if case.route == "collocate" else case.route

        def make(own_values: Array) -> Scenario:
            scenario = with_values(case, experiment.variables, own_values).scenario
            return replace(scenario, logs={**scenario.logs, **logs}) if logs else scenario

        if work in ("value", "rough value"):
            return (solve if work == "value" else solve_roughly)(make(values[columns]), times, tags, route)
        tolerance = TOLERANCE if work == "fine" else ROUGH_TOLERANCE
        # The time of a late event is large beside the changes of it that matter.
        scales = np.minimum(self.scales(values), self._reaches)[columns]
        step = OTHER_STEP if work == "other step" else WIDE_STEP
        return solve_with_gradients(make, values[columns], scales, times, tags, route, tolerance, step)

    def anticipate(self, values: Array) -> None:
        """Where dense logs keep the integrator's steps short, the solve for gradients gives accurate values too."""
        for experiment in self.experiments:
            scenario = experiment.case.scenario
            is_dense = any(len(signal.times) > DENSE_LOG for signal in scenario.logs.values())
            if is_dense and select_route(scenario, experiment.case.route) != "convolve":
                self._trajectory(experiment, values, "rough")

    def _trajectory(self, experiment: Experiment, values: Array, work: Work) -> Trajectory:
        cache, point = self._cache[experiment], values[list(experiment.columns)].tobytes()
        if work == "value" and (rough := cache.get((point, "rough value"))) and rough.balances:
            # Only the solution by transfer functions, which has no balances, is any rougher than this one.
            return rough
        if work == "rough value" and (point, work) not in cache and (point, "rough") in cache:
            return replace(cache[point, "rough"], gradients={})
        if (found := cache.pop((point, work), None)) is None:
            tags = list(dict.fromkeys(measurement.tag for measurement in experiment.fitted))
            found = self.solve(experiment, values, self._times[experiment], tags, work)
        cache[point, work] = found
        if len(cache) > CACHED_SOLUTIONS:
            del cache[next(iter(cache))]
        return found

    def sensitivities(self, experiment: Experiment, values: Array, times: Array, tags: Sequence[str]) -> Trajectory:
        """At the estimates. The search's last integration serves again if it has these times and tags."""
        if not self.is_integrated(values):
            return self.solve(experiment, values, times, tags, "fine")
        if experiment in self._times:
            last = self._trajectory(experiment, values, "rough")
            if set(tags) <= set(last.gradients) and np.isin(times, last.time).all():
                return reorder(last, np.searchsorted(last.time, times))
        return self.solve(experiment, values, times, tags, "rough")

    def _predict(self, block: SampleBlock, values: Array, work: Work) -> Array:
        """A row for each sample: the prediction, and then any derivatives."""
        measurement, trajectory = block.measurement, self._trajectory(block.experiment, values, work)
        rows = self._probe_rows[block]
        table = np.array([trajectory[measurement.tag]])
        if trajectory.gradients:
            table = np.vstack([table, trajectory.gradients[measurement.tag].T])
            np.copyto(table[1:], 0.0, where=~np.isfinite(table[1:]))
        if rows.shape[1] == 1:
            return table.take(rows[:, 0], axis=1).T
        return np.einsum("sp,vsp->sv", measurement.shares(table[0, rows]), table[:, rows])

    def defined(self, values: Array) -> list[Mask]:
        """The samples for which the model has a value."""
        return [np.isfinite(self._predict(block, values, "rough value")[:, 0]) for block in self.blocks]

    def _predict_across_gaps(self, block: SampleBlock, values: Array, work: Work) -> Array:
        """Predict the samples in use, interpolating over any for which the model has no value."""
        table, time = self._predict(block, values, work), block.measurement.time
        defined = np.isfinite(table[:, 0])
        if not defined[block.used].all():
            if not defined.any():
                raise SolverError(f"the model has no value for {block.measurement.tag} at any of its samples")
            table = np.column_stack([np.interp(time, time[defined], column[defined]) for column in table.T])
        return table if block.used.all() else table[block.used]

    def at(self, values: Array, *, rough: bool = False) -> Array:
        work: Work = "rough value" if rough else "value"
        misfits = [self._predict_across_gaps(block, values, work)[:, 0] - block.values for block in self.blocks]
        return np.concatenate(misfits)

    def jacobian(self, values: Array, gradients: Gradients = "rough") -> Array:
        matrix, effects = np.zeros((self.count, len(values)), order="F"), np.zeros(len(values))
        for block in self.blocks:
            slopes = self._predict_across_gaps(block, values, gradients)[:, 1:]
            columns = list(block.experiment.columns)
            matrix[block.rows, columns] = slopes
            if len(slopes) > 1 and (span := np.ptp(block.values)):
                effects[columns] = np.maximum(effects[columns], np.abs(slopes).max(axis=0) / span)
        self._reaches = np.divide(1.0, effects, out=np.full(len(values), np.inf), where=effects > 0)
        return matrix

    def differenced(self, values: Array) -> list[int]:
        """The parameters whose derivatives are differences of whole solves."""
        found: set[int] = set()
        for experiment in self.experiments:
            solved = self._trajectory(experiment, values, "rough")
            assert isinstance(solved, Sensitivities)
            found |= {experiment.columns[index] for index in solved.differenced}
        return sorted(found)

    def is_integrated(self, values: Array) -> bool:
        """Whether "fine" gradients are any better than rough ones."""
        return any(self._trajectory(one, values, "rough").route == "integrate" for one in self.experiments)
