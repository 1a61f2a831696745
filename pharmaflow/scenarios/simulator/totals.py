"""What a simulator's gates have accepted and rejected, summed block by block so that no trend need be kept."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pharmaflow.flowsheet.periods import shift_in_running_time
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Metric
from pharmaflow.scenarios.diversion.decision import Diversion, name_causes
from pharmaflow.scenarios.diversion.gated_integration import GatedIntegration, Rows, join_rows
from pharmaflow.scenarios.diversion.transit import delay_warnings

BLOCK = 1000
MOST_WAITING = 8000
"""Points wait to be summed while a gate may still reach back to reject them, but no more than so many."""


class GateTotals(NamedTuple):
    metrics: dict[str, Metric]
    diversions: list[Diversion]


class Totals:
    """`tags` are what each block must hold beyond what the gates read."""

    def __init__(self, plant: GatedIntegration, tags: Sequence[str] = ()) -> None:
        self._plant = plant
        outputs = plant.integration.outputs
        needed = {*tags, *plant.scenario.inputs, *(tag for gate in plant.gates.values() for tag in gate.own_tags)}
        own = [column for tag, column in outputs.columns.items() if tag in needed]
        self._columns = np.array([*own, *range(len(outputs.tags), len(outputs.tags) + outputs.flow_count)], dtype=int)
        self._waiting: list[Rows] = []
        self._new_points = 0
        self._delay_warnings: dict[str, str] = {}
        """The first for each gate whose fixed delay has disagreed with the transit."""
        self._metrics: dict[str, dict[str, tuple[float, str]]] = {name: {} for name in plant.gates}
        self._pieces: dict[str, Array] = {name: np.empty((0, 6)) for name in plant.gates}
        """Each rejection's start, end, mass, tablets, and lowest and highest potency."""

    def add(self, rows: Rows) -> Trajectory | None:
        """Take the next stretch. Now and then, return a block on which the gates' decisions have become final."""
        self._waiting.append(Rows(rows.times, rows.values[:, self._columns], rows.crossings))
        self._new_points += len(rows.times) - 1
        if self._new_points < BLOCK:
            return None
        rows, self._new_points = join_rows(self._waiting), 0
        final = max(int(rows.times.searchsorted(self._final_until(), side="right")), len(rows.times) - MOST_WAITING, 1)
        block, rest = _split(rows, final - 1)
        self._waiting = [rest]
        if final == 1:
            return None
        stretch = self._stretch(block)
        for name in self._plant.gates:
            self._metrics[name], self._pieces[name] = self._with_block(name, stretch, ongoing=True)
            self._check_delay(name, stretch, self._delay_warnings)
        return stretch

    def _check_delay(self, name: str, stretch: Trajectory, warnings: dict[str, str]) -> None:
        if name not in warnings and self._plant.gates[name].unit.measure:
            decision = self._plant.conclude(name, stretch, ongoing=True)
            warnings.update((name, warning) for warning in delay_warnings(decision, stretch))

    def warnings(self) -> list[str]:
        warnings, waiting = dict(self._delay_warnings), self.waiting()
        for name in self._plant.gates if waiting else ():
            assert waiting is not None
            self._check_delay(name, waiting, warnings)
        return list(warnings.values())

    def waiting(self) -> Trajectory | None:
        """Return the points that no block has held yet."""
        rows = join_rows(self._waiting) if self._waiting else None
        return self._stretch(rows) if rows and len(rows.times) > 1 else None

    def _final_until(self) -> float:
        """Return the time before which no gate can still extend a rejection."""
        now, times = np.array(self._plant.time), [self._plant.time]
        for inputs in self._plant.gates.values():
            unit = inputs.unit
            margin = (
                shift_in_running_time(inputs.gate.idle_periods, now, -unit.margin_before) if unit.margin_before else now
            )
            earliest = min(float(margin) - unit.max_gap, float(now) - unit.before_stop)
            times.append(inputs.gate.start_of_charge(earliest))
        return min(times)

    def _stretch(self, rows: Rows) -> Trajectory:
        values = np.zeros((len(rows.times), self._columns.max(initial=0) + 1))
        values[:, self._columns] = rows.values
        return self._plant.stretch(Rows(rows.times, values, rows.crossings))

    def _with_block(
        self, name: str, stretch: Trajectory, *, ongoing: bool
    ) -> tuple[dict[str, tuple[float, str]], Array]:
        decision, earlier = self._plant.conclude(name, stretch, ongoing=ongoing), self._metrics[name]
        metrics = {}
        for key, metric in decision.metrics().items():
            so_far = earlier[key][0] if key in earlier else 0.0
            # The limits are those at the start.
            metrics[key] = (so_far if key in earlier and metric.unit == "%" else so_far + metric.value, metric.unit)
        pieces = self._pieces[name].tolist()
        for one in decision.diversions():
            piece = [
                one.start,
                one.end,
                one.mass,
                np.nan if one.tablets is None else one.tablets,
                one.lowest,
                one.highest,
            ]
            pieces.append(_joined([pieces.pop(), piece]) if pieces and pieces[-1][1] >= one.start else piece)
        return metrics, np.array(pieces).reshape(-1, 6)

    def of_gate(self, name: str) -> GateTotals:
        """Return a gate's totals from 0 s to now."""
        waiting, plant = self.waiting(), self._plant
        metrics, pieces = (
            self._with_block(name, waiting, ongoing=False) if waiting else (self._metrics[name], self._pieces[name])
        )
        causes, periods = plant.gates[name].gate.causes(plant.time), plant.periods(name)
        diversions = []
        for (start, end), cause in zip(periods.tolist(), name_causes(causes, periods), strict=True):
            own = pieces[(pieces[:, 0] < end) & (pieces[:, 1] > start)].tolist() or [[start, end, 0, 0, np.nan, np.nan]]
            mass, tablets, lowest, highest = _joined(own)[2:]
            tablets = tablets if plant.gates[name].tablet_mass_tag else None
            diversions.append(Diversion(name, start, end, cause, mass, tablets, lowest, highest))
        return GateTotals({key: Metric(*metric) for key, metric in metrics.items()}, diversions)

    def state(self) -> dict[str, Any]:
        waiting = join_rows(self._waiting)._asdict() if self._waiting else None
        return {
            "waiting": waiting,
            "new_points": self._new_points,
            "delay_warnings": dict(self._delay_warnings),
            "metrics": dict(self._metrics),
            "pieces": dict(self._pieces),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self._delay_warnings = dict(state["delay_warnings"])
        self._waiting = [Rows.from_state(state["waiting"])] if state["waiting"] else []
        self._new_points, self._metrics, self._pieces = (
            state["new_points"],
            dict(state["metrics"]),
            dict(state["pieces"]),
        )


def _split(rows: Rows, at: int) -> tuple[Rows, Rows]:
    """Return the rows up to one, and from it on."""
    t = rows.times[at]
    earlier, later = [one for one in rows.crossings if one.at <= t], [one for one in rows.crossings if one.at > t]
    return Rows(rows.times[: at + 1], rows.values[: at + 1], earlier), Rows(
        rows.times[at:].copy(), rows.values[at:].copy(), later
    )


def _joined(pieces: Sequence[Sequence[float]]) -> list[Any]:
    table = np.array(pieces, dtype=float)
    extremes = np.fmin.reduce(table[:, 4]), np.fmax.reduce(table[:, 5])
    return [float(value) for value in (table[0, 0], table[-1, 1], *table[:, 2:4].sum(axis=0), *extremes)]
