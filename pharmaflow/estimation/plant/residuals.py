"""The misfit of every fitted sample, and its derivatives, as functions of the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from pharmaflow.case.measurements import Measurement
from pharmaflow.case.tables.estimate import Experiment, Plan
from pharmaflow.case.vary import scales, varied
from pharmaflow.errors import SolverError
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.integrate.route import TOLERANCE
from pharmaflow.flowsheet.solve.routes import Route, solve
from pharmaflow.flowsheet.solve.sensitivity import solve_with_gradients
from pharmaflow.flowsheet.trajectory import Trajectory

Mask = NDArray[np.bool_]
Gradients = Literal["rough", "fine"] | None
ROUGH = 1e-6
"""The integrator's tolerance for gradients that steer a search. They come within about 0.1 %."""
REMEMBERED = 8


def solved(
    experiment: Experiment, values: Array, times: Array, tags: Sequence[str], gradients: Gradients
) -> Trajectory:
    """One experiment at the fit's `values`. Gradients have a column for each of its own variables."""
    case, variables, own = experiment.case, experiment.variables, values[list(experiment.columns)]
    route: Route = "integrate" if case.route == "collocate" else case.route
    if not gradients:
        return solve(varied(case, variables, own).scenario, times, tags, route)
    tolerance = ROUGH if gradients == "rough" else TOLERANCE
    return solve_with_gradients(
        lambda x: varied(case, variables, x).scenario, own, scales(variables, own), times, tags, route, tolerance
    )


@dataclass(frozen=True, eq=False)
class Block:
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

    def __init__(self, plan: Plan, used: Sequence[Mask] | None = None) -> None:
        self.plan, self.blocks, self.count = plan, [], 0
        pairs = [(experiment, m) for experiment in plan.experiments for m in experiment.fitted]
        for (experiment, m), mask in zip(pairs, used or [np.ones(len(m.time), bool) for _, m in pairs], strict=True):
            self.blocks.append(Block(experiment, m, mask, slice(self.count, self.count + int(mask.sum()))))
            self.count += int(mask.sum())
        self._times = {
            e: np.unique(np.concatenate([m.probes.ravel() for m in e.fitted])) for e in plan.experiments if e.fitted
        }
        self._solved: dict[Experiment, dict[tuple[bytes, Gradients], Trajectory]] = {e: {} for e in self._times}

    def _trajectory(self, experiment: Experiment, values: Array, gradients: Gradients) -> Trajectory:
        kept, key = self._solved[experiment], (values[list(experiment.columns)].tobytes(), gradients)
        if key not in kept:
            if len(kept) >= REMEMBERED:
                del kept[next(iter(kept))]
            tags = list(dict.fromkeys(m.tag for m in experiment.fitted))
            kept[key] = solved(experiment, values, self._times[experiment], tags, gradients)
        return kept[key]

    def _predicted(self, block: Block, values: Array, gradients: Gradients = None) -> Array:
        """A row for each sample: the prediction, and then any derivatives."""
        m, trajectory = block.measurement, self._trajectory(block.experiment, values, gradients)
        places = np.searchsorted(trajectory.time, m.probes)
        probed = trajectory[m.tag][places]
        columns = [m.predicted(probed)]
        if gradients:
            slopes = np.nan_to_num(trajectory.gradients[m.tag][places])
            columns.append(np.einsum("sp,spv->sv", m.shares(probed), slopes))
        return np.column_stack(columns)

    def defined(self, values: Array) -> list[Mask]:
        """The samples for which the model has a value."""
        return [np.isfinite(self._predicted(block, values)[:, 0]) for block in self.blocks]

    def _bridged(self, block: Block, values: Array, gradients: Gradients = None) -> Array:
        table, time = self._predicted(block, values, gradients), block.measurement.time
        there = np.isfinite(table[:, 0])
        if not there[block.used].all():
            if not there.any():
                raise SolverError(f"the model has no value for {block.measurement.tag} at any of its samples")
            table = np.column_stack([np.interp(time, time[there], column[there]) for column in table.T])
        return table[block.used]

    def at(self, values: Array) -> Array:
        return np.concatenate([self._bridged(block, values)[:, 0] - block.values for block in self.blocks])

    def jacobian(self, values: Array, gradients: Gradients = "rough") -> Array:
        matrix = np.zeros((self.count, len(values)))
        for block in self.blocks:
            matrix[block.rows, list(block.experiment.columns)] = self._bridged(block, values, gradients)[:, 1:]
        return matrix
