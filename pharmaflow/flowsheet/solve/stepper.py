"""CVODES over any list of instants, from a few integrators that are made once.

A CasADi integrator has a fixed grid. Here its grid is 1, 2, 3... and a control gives each interval's length in
seconds, which is zero for those left over. CVODES restarts wherever a control changes, so it steps over no event.
"""

import threading

import casadi as ca
import numpy as np

from pharmaflow.flowsheet.signals import TICK, Array
from pharmaflow.flowsheet.solve.batch import Bound
from pharmaflow.flowsheet.solve.dynamics import Dynamics

SIZES = (1, 8, 64, 512, 4096)
MOST_NUMBERS = 4_000_000
MOST_STEPS = 50_000
MOST_INTEGRATORS = 40
RESTARTS_WORTH_A_GRID = 30
"""Times as uneven as a measurement's get an integrator of their own."""
OPTIONS = {
    "linear_solver": "csparse",
    "max_num_steps": MOST_STEPS,
    # The fifth order is unstable for the plug elements' oscillating modes, which keeps steps short at steady state.
    "max_multistep_order": 4,
    "disable_internal_warnings": True,
    "show_eval_warnings": False,
}
_SCRATCH = threading.local()


def _scratch(rows: int, width: int) -> Array:
    """Room for one call's states. It is kept, since fresh pages of memory cost a tenth of a repeat solve."""
    if len(getattr(_SCRATCH, "room", ())) < rows * width:
        _SCRATCH.room = np.empty(rows * width)
    return _SCRATCH.room[: rows * width].reshape(rows, width)


def _evened(lengths: Array, controls: Array) -> tuple[Array, int]:
    """Lengths that differ only by rounding made equal, and how many restarts the other differences would add."""
    if len(lengths) == 1:
        return lengths, 0
    uneven, changed = np.abs(np.diff(lengths)) > 3 * TICK, (controls[1:] != controls[:-1]).any(axis=1)
    run = np.concatenate([[0], np.cumsum(uneven | changed)])
    return (np.bincount(run, lengths) / np.bincount(run))[run], int(np.sum(uneven & ~changed))


class Stepper:
    def __init__(self, dynamics: Dynamics, constants: Array, scales: Array, tolerance: float) -> None:
        self.dynamics, self.scales, self.tolerance = dynamics, scales, tolerance
        self._constants = np.concatenate([constants, scales])
        self._sizes = [size for size in SIZES if size <= SIZES[1] or size * len(scales) <= MOST_NUMBERS]
        self.longest = self._sizes[-1]
        self._bound: dict[int, tuple[Bound, Array, Array, Array]] = {}

    def _integrator(self, grid: tuple[float, ...]) -> ca.Function:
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
        if (grid, self.tolerance) not in made:
            if len(made) > MOST_INTEGRATORS:
                made.popitem()
            options = OPTIONS | {"reltol": self.tolerance, "abstol": self.tolerance / 10}
            made[grid, self.tolerance] = ca.integrator("run", "cvodes", made["equations"], 0.0, grid, options)
        return made[grid, self.tolerance]

    def _bind(self, grid: tuple[float, ...]) -> tuple[Bound, Array, Array, Array]:
        integrator, width = self._integrator(grid), len(self.scales) + 1
        first, states = np.empty(width), _scratch(len(grid), width)
        inputs = np.empty((len(grid), 1 + self.dynamics.w.numel()))
        given = {"x0": first, "u": inputs, "p": self._constants}
        return Bound(integrator, {integrator.index_in(k): v for k, v in given.items()}, states), first, inputs, states

    def advance(self, x: Array, start: float, times: Array, controls: Array) -> Array:
        """The states at each of `times`, with a row of controls up to each. Fewer rows mean that the solver failed."""
        count = len(times)
        lengths, restarts = _evened(np.diff(times, prepend=start), controls)
        if restarts > RESTARTS_WORTH_A_GRID:
            bound, first, inputs, states = self._bind(tuple((times - start).tolist()))
            lengths = np.ones(count)
        else:
            size = next(size for size in self._sizes if size >= count)
            if size not in self._bound:
                self._bound[size] = self._bind(tuple(range(1, size + 1)))
            bound, first, inputs, states = self._bound[size]
        first[:-1], first[-1] = x / self.scales, start
        inputs[:count, 0], inputs[count:, 0] = lengths, 0.0
        inputs[:count, 1:], inputs[count:, 1:] = controls, controls[-1]
        states[:count, -1] = np.nan
        bound.run()
        good = np.isfinite(states[:count] @ np.ones(len(first)))
        return states[: count if good.all() else int(np.argmin(good)), :-1] * self.scales
