"""An explicit Runge–Kutta pair of order 5(4), for inputs and samples that change every second or so.

A multistep method must start again at first order after each change, which costs it about ten of these steps. Here one
call crosses many smooth segments, with the timed updates between them, and never returns to Python on the way.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from pharmaflow.flowsheet.aliases import CasadiFunction, Symbolic
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.compile.evaluator import Bound
from pharmaflow.flowsheet.solve.integrate.dynamics import Dynamics
from pharmaflow.flowsheet.solve.integrate.timetable import Timetable

SEGMENTS_A_CALL = (256, 16, 1)
MOST_NUMBERS = 4_000_000
MOST_OUTPUTS = 8
"""Within one segment. With more, the segment is long enough for the multistep method to win."""
MOST_STEPS = 48
"""Within one segment. A plant that needs more is stiff, and is left to the multistep method."""
LOOSER = 100
"""The pair estimates the error of its lower order. At this multiple of the tolerance, it is as accurate as CVODES."""
SLIVER = 2e-6
"""A row this many seconds before a jump has the states of the jump's own instant."""


class _Call(NamedTuple):
    bound: Bound
    first: Array
    segments: Array
    """A row for each segment: its start, its length, its controls, the next controls, and the updates at its end."""
    states: Array
    """By segment and output, and then once more after the updates."""


class RungeKutta:
    def __init__(self, dynamics: Dynamics, constants: Array, scales: Array, tolerance: float) -> None:
        self.dynamics, self.tolerance = dynamics, LOOSER * tolerance
        # Powers of two, so that scaling leaves a held value as it is.
        self.scales = np.exp2(np.round(np.log2(scales)))
        self._constants = np.concatenate([constants, self.scales])
        self._calls: dict[tuple[int, int], _Call] = {}

    def _equations(self) -> tuple[dict[str, Symbolic], CasadiFunction]:
        """In scaled states: the rates over a segment's own time from 0 to 1, and the updates at its end."""
        dynamics = self.dynamics
        scaled, scale = (ca.SX.sym(name, dynamics.x.numel()) for name in ("y", "scale"))
        start, length, along = (ca.SX.sym(name) for name in ("start", "length", "along"))
        states, time = ca.vertcat(dynamics.x, dynamics.system.t), start + along * length
        rates = ca.substitute(dynamics.rhs, states, ca.vertcat(scaled * scale, time)) * (length / scale)
        given = ca.vertcat(start, length, dynamics.w, dynamics.p, scale)
        ode = {"t": along, "x": scaled, "p": given, "ode": ca.cse(ca.densify(rates))}

        due, unscaled = ca.SX.sym("due", len(dynamics.clocks)), scaled * scale
        updated = dynamics.update.function(unscaled, ca.vertcat(dynamics.w, due), dynamics.p, start + length)
        parts = zip(*map(ca.vertsplit, (updated, unscaled, scaled, scale)), strict=True)
        after = ca.vertcat(*(same if ca.is_equal(new, old) else new / size for new, old, same, size in parts))
        return ode, ca.Function("update", [scaled, given, due], [after])

    def _segment(self, parts: int) -> CasadiFunction:
        ode, update = self.dynamics.system.cached(("explicit", self.dynamics.shape), self._equations)
        options = {"reltol": self.tolerance, "abstol": self.tolerance / 10, "step0": 1.0}
        options |= {"max_num_steps": max(MOST_STEPS // parts, 12), "show_eval_warnings": False}
        integrator = ca.integrator("segment", "erk", ode, 0.0, [part / parts for part in range(1, parts + 1)], options)
        width = self.dynamics.w.numel()
        first, constants = ca.MX.sym("y", len(self.scales)), ca.MX.sym("p", len(self._constants))
        row = ca.MX.sym("row", 2 + 2 * width + len(self.dynamics.clocks))
        span, controls, following, due = ca.vertsplit(row, [0, 2, 2 + width, 2 + 2 * width, row.numel()])
        states = integrator(x0=first, p=ca.vertcat(span, controls, constants))["xf"]
        after = update(states[:, -1], ca.vertcat(span, following, constants), due)
        return ca.Function("segment", [first, row, constants], [after, ca.horzcat(states, after)])

    def _function(self, parts: int, count: int) -> CasadiFunction:
        made, key = self.dynamics.explicit_integrators, (parts, self.tolerance)
        if key not in made:
            made[key] = {0: self._segment(parts)}
        if count not in made[key]:
            segment = made[key][0]
            first, constants = ca.MX.sym("y", len(self.scales)), ca.MX.sym("p", len(self._constants))
            rows = ca.MX.sym("rows", segment.size1_in(1), count)
            states = (segment.mapaccum(count) if count > 1 else segment)(first, rows, constants)[1]
            made[key][count] = ca.Function("segments", [first, rows, constants], [states])
        return made[key][count]

    def _call(self, parts: int, count: int) -> _Call:
        if (parts, count) not in self._calls:
            function = self._function(parts, count)
            first, segments = np.empty(len(self.scales)), np.empty((count, function.size1_in(1)))
            states = np.empty((count, parts + 1, len(self.scales)))
            bound = Bound(function, {0: first, 1: segments, 2: self._constants}, states)
            self._calls[parts, count] = _Call(bound, first, segments, states)
        return self._calls[parts, count]

    def advance(self, x: Array, table: Timetable, edges: Array) -> tuple[Array, Array] | None:
        """Cross some of the smooth segments between these rows of a timetable, from the first on.

        It gives the states at each row that follows, before and after its timed updates, or None if the solver failed.
        """
        sizes = (n for n in SEGMENTS_A_CALL if n == 1 or n * (MOST_OUTPUTS + 1) * len(x) <= MOST_NUMBERS)
        count = next(size for size in sizes if size < len(edges))
        edges = edges[: count + 1]
        parts, segment, output = _place_rows(table.times, edges)
        if not parts:
            # The rows are uneven, as where stamps jitter, so each of them ends a segment.
            return self.advance(x, table, np.arange(edges[0], edges[-1] + 1))
        call, times, controls = self._call(parts, count), table.times[edges], table.controls[edges]
        call.first[:] = x / self.scales
        columns = (times[:-1, None], (times[1:] - times[:-1])[:, None], controls[:-1], controls[1:])
        np.concatenate((*columns, table.updates[edges[1:]]), axis=1, out=call.segments)
        if not (call.bound.run() and np.isfinite(call.states[-1, -1]).all()):
            return None
        before = call.states[segment, output] * self.scales
        after = before.copy()
        after[edges[1:] - edges[0] - 1] = call.states[:, -1] * self.scales
        return before, after


def _place_rows(times: Array, edges: Array) -> tuple[int, Array | int, Array | list[int]]:
    """Return into how many equal parts every segment must be cut for each row to end one; 0 if no few parts will do.

    For each row after the first, it gives the segment and the part too.
    """
    rows = times[edges[0] + 1 : edges[-1] + 1]
    if len(edges) == 2:
        # A simulator asks this at every step, and plain Python is quicker for a few numbers.
        start, end = times[edges].tolist()
        along = [1.0 if end - t < SLIVER else (t - start) / (end - start) for t in rows.tolist()]
        parts = _fewest_parts(along)
        return parts, 0, [round(fraction * parts) - 1 for fraction in along]
    segment = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
    starts, ends = times[edges[:-1]][segment], times[edges[1:]][segment]
    fractions = np.where(ends - rows < SLIVER, 1.0, (rows - starts) / (ends - starts))
    parts = _fewest_parts(np.unique(fractions.round(9)).tolist())
    return parts, segment, np.rint(fractions * parts).astype(int) - 1


def _fewest_parts(fractions: list[float]) -> int:
    for parts in range(1, MOST_OUTPUTS + 1):
        if all(abs(fraction * parts - max(round(fraction * parts), 1)) < 1e-7 for fraction in fractions):
            return parts
    return 0
