"""CVODES over any list of instants, from a few integrators that are made once.

A CasADi integrator has a fixed grid. Here its grid is 1, 2, 3... and a control gives each interval's length in
seconds, which is zero for those left over. Where a control changes within a call, CasADi stops CVODES but keeps its
history, and the error test can then pass a step that is far off. So each change of a control starts a new call.

The method is BDF. A plant with size classes takes Adams's method, which needs no Jacobian, wherever it is not stiff.
"""

import threading
from collections.abc import Iterator
from itertools import pairwise

import casadi as ca
import numpy as np

from pharmaflow.flowsheet.signals import TICK, Array
from pharmaflow.flowsheet.solve.compile.evaluator import Bound
from pharmaflow.flowsheet.solve.compile.vectorise import vectorised
from pharmaflow.flowsheet.solve.integrate.dynamics import Dynamics

SIZES = (1, 8, 64, 512, 4096)
MOST_NUMBERS = 4_000_000
MOST_STEPS = 50_000
MOST_INTEGRATORS = 40
RESTARTS_WORTH_A_GRID = 30
"""Times as uneven as a measurement's get an integrator of their own."""
USES_WORTH_A_SIZE = 4
OPTIONS = {
    "linear_solver": "csparse",
    "max_num_steps": MOST_STEPS,
    # The fifth order is unstable for the plug elements' oscillating modes, which keeps steps short at steady state.
    "max_multistep_order": 4,
    "disable_internal_warnings": True,
    "show_eval_warnings": False,
}
ADAMS_OPTIONS = {
    "linear_multistep_method": "adams",
    "nonlinear_solver_iteration": "functional",
    # Within one interval. A plant that needs more has become stiff.
    "max_num_steps": 500,
}
ADAMS_STEPS_A_STATE = 20
"""Adams's method is tried if stability asks for no more steps than this for each state behind a flux limiter."""
_SCRATCH = threading.local()


def _scratch(rows: int, width: int) -> Array:
    """Room for one call's states. It is kept, since fresh pages of memory cost a tenth of a repeat solve."""
    if len(getattr(_SCRATCH, "room", ())) < rows * width:
        _SCRATCH.room = np.empty(rows * width)
    return _SCRATCH.room[: rows * width].reshape(rows, width)


def _stretches(lengths: Array, controls: Array) -> Iterator[tuple[int, int, bool]]:
    """The first and the end of each row of intervals that one call may cross, and whether they are equally long."""
    if len(lengths) == 1:
        yield 0, 1, True
        return
    uneven = np.flatnonzero(np.abs(np.diff(lengths)) > 3 * TICK) + 1
    changes = [0, *(np.flatnonzero((controls[1:] != controls[:-1]).any(axis=1)) + 1).tolist(), len(lengths)]
    lows, highs = np.searchsorted(uneven, changes[:-1], side="right"), np.searchsorted(uneven, changes[1:])
    for (first, end), low, high in zip(pairwise(changes), lows.tolist(), highs.tolist(), strict=True):
        if high - low > RESTARTS_WORTH_A_GRID:
            yield first, end, False
        else:
            yield from ((a, b, True) for a, b in pairwise([first, *uneven[low:high].tolist(), end]))


class Multistep:
    def __init__(self, dynamics: Dynamics, constants: Array, scales: Array, tolerance: float) -> None:
        self.dynamics, self.scales, self.tolerance = dynamics, scales, tolerance
        self._constants = np.concatenate([constants, scales])
        self._sizes = [size for size in SIZES if size <= SIZES[1] or size * len(scales) <= MOST_NUMBERS]
        self.longest = self._sizes[-1]
        self._bound: dict[tuple[int, bool], tuple[Bound, Array, Array, Array]] = {}

    def _integrator(self, grid: tuple[float, ...], adams: bool) -> ca.Function:
        dynamics, made = self.dynamics, self.dynamics.integrators
        if "equations" not in made:
            scaled, scale = (ca.SX.sym(name, dynamics.x.numel()) for name in ("y", "scale"))
            length = ca.SX.sym("length")
            rates = ca.substitute(dynamics.rhs, dynamics.x, scaled * scale) * (length / scale)
            made["equations"] = {
                "x": ca.vertcat(scaled, dynamics.system.t),
                "u": ca.vertcat(length, dynamics.w),
                "p": ca.vertcat(dynamics.p, scale),
                "ode": ca.cse(ca.vertcat(rates, length)),
            }
        if adams and "vectorised" not in made:
            scalar = made["equations"]
            function = vectorised(ca.Function("rates", [scalar[name] for name in "xup"], [scalar["ode"]]))
            symbols = function.mx_in()
            made["vectorised"] = dict(zip("xup", symbols, strict=True), ode=function.call(symbols, True, False)[0])
        if (key := (grid, self.tolerance, adams)) not in made:
            if len(made) > MOST_INTEGRATORS:
                made.popitem()
            options = (
                OPTIONS | (ADAMS_OPTIONS if adams else {}) | {"reltol": self.tolerance, "abstol": self.tolerance / 10}
            )
            made[key] = ca.integrator("run", "cvodes", made["vectorised" if adams else "equations"], 0.0, grid, options)
        return made[key]

    def _bind(self, grid: tuple[float, ...], adams: bool) -> tuple[Bound, Array, Array, Array]:
        integrator, width = self._integrator(grid, adams), len(self.scales) + 1
        first, states = np.empty(width), _scratch(len(grid), width)
        inputs = np.empty((len(grid), 1 + self.dynamics.w.numel()))
        given = {"x0": first, "u": inputs, "p": self._constants}
        return Bound(integrator, {integrator.index_in(k): v for k, v in given.items()}, states), first, inputs, states

    def advance(self, x: Array, start: float, times: Array, controls: Array) -> Array:
        """The states at each of `times`, with a row of controls up to each. Fewer rows mean that the solver failed."""
        found, edges, scaled = np.empty((len(times), len(x))), np.append(start, times), x / self.scales
        for first, end, even in _stretches(np.diff(edges), controls):
            stretch = edges[first : end + 1]
            adams = self._suits_adams(scaled, stretch, controls[first])
            states = self._call(scaled, stretch, controls[first], even, adams)
            if adams and len(states) < end - first:
                states = self._call(scaled, stretch, controls[first], even, adams=False)
            np.multiply(states, self.scales, out=found[first : first + len(states)])
            if len(states) < end - first:
                return found[: first + len(states)]
            scaled = states[-1].copy()
        return found

    def _suits_adams(self, scaled: Array, edges: Array, controls: Array) -> bool:
        """Judged by the quickest time constant at the start of a stretch, which power iteration estimates."""
        if not self.dynamics.limited_states:
            return False
        constants, count, nudge = self._constants[: -len(scaled)], len(self.dynamics.system.states), 1e-9

        def rates(states: Array) -> Array:
            return self.dynamics.rates.once(states * self.scales, controls, constants, edges[0]) / self.scales

        at_start, direction, gains = rates(scaled), np.cos(np.arange(len(scaled))), []
        direction[count:] = 0.0
        for _ in range(12):
            direction[:count] = (rates(scaled + nudge * direction) - at_start)[:count] / nudge
            gains.append(np.linalg.norm(direction) + 1e-100)
            direction /= gains[-1]
        quickest_rate = np.exp(np.log(gains[6:]).mean())
        return bool(quickest_rate * (edges[-1] - edges[0]) < ADAMS_STEPS_A_STATE * self.dynamics.limited_states)

    def _size_for(self, count: int) -> int:
        """Left-over intervals cost time and change no result, so a count that keeps coming gets its own integrator."""
        uses = self.dynamics.uses
        if uses[count] >= USES_WORTH_A_SIZE:
            return count
        uses[count] += len(self.dynamics.integrators) < MOST_INTEGRATORS / 2
        return next(size for size in self._sizes if size >= count)

    def _call(self, scaled: Array, edges: Array, controls: Array, even: bool, adams: bool) -> Array:
        count = len(edges) - 1
        if even:
            if (size := self._size_for(count), adams) not in self._bound:
                self._bound[size, adams] = self._bind(tuple(range(1, size + 1)), adams)
            bound, first, inputs, states = self._bound[size, adams]
        else:
            bound, first, inputs, states = self._bind(tuple((edges[1:] - edges[0]).tolist()), adams)
        first[:-1], first[-1] = scaled, edges[0]
        inputs[:count, 0], inputs[count:, 0] = (edges[-1] - edges[0]) / count if even else 1.0, 0.0
        inputs[:, 1:] = controls
        states[:count, -1] = np.nan
        bound.run()
        good = np.isfinite(states[:count] @ np.ones(len(first)))
        return states[: count if good.all() else int(np.argmin(good)), :-1]
