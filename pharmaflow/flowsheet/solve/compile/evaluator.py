"""Calling CasADi functions on NumPy arrays without the cost of converting them."""

import contextlib
import io
import math
import threading
from typing import Any

import numpy as np

from pharmaflow.flowsheet.aliases import CasadiFunction
from pharmaflow.flowsheet.signals import Array

MOST_NUMBERS_A_CALL = 1_000_000
CALL_COST = 4000
"""A call from Python takes about as long as this many instructions."""
FEW_ROWS = 6
"""So few are quicker one by one than bound to a mapped function."""


class silenced(contextlib.redirect_stderr[io.StringIO]):
    """Hides what CasADi and SUNDIALS print on failing, and raises what is no failure of the model as what it is.

    CVODES takes Ctrl-C for a failed right-hand side, and only prints the cause.
    """

    def __init__(self) -> None:
        self._printed = io.StringIO()
        super().__init__(self._printed)

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        super().__exit__(kind, error, traceback)
        if isinstance(error, RuntimeError | SystemError) or (error is None and self._printed.tell()):
            said = f"{self._printed.getvalue()} {error} {error and error.__cause__!r}"
            if "KeyboardInterrupt" in said:
                raise KeyboardInterrupt from None
            if "bad_alloc" in said or "bad allocation" in said:
                raise MemoryError from None


class Bound:
    """A function with fixed arrays for its arguments and its first result. `run` evaluates it in place."""

    def __init__(self, function: CasadiFunction, arguments: dict[int, Array], result: Array) -> None:
        self._arrays = arguments, result
        self._buffer, self._evaluate = function.buffer()
        for index, array in arguments.items():
            if array.size:
                self._buffer.set_arg(index, memoryview(array))  # type: ignore[arg-type]
        if result.size:
            self._buffer.set_res(0, memoryview(result))  # type: ignore[arg-type]

    def run(self) -> bool:
        """False if the evaluation failed, as an integrator or an inner Newton's method can."""
        try:
            with silenced():
                self._evaluate()
        except RuntimeError:
            return False
        return self._buffer.ret() == 0


class Evaluator:
    """A function of (x, u, p, t) with one result, evaluated for many rows of x, u and t at once."""

    def __init__(self, function: CasadiFunction) -> None:
        self.function = function
        self._widths = [function.nnz_in(index) for index in range(4)]
        self.width = function.nnz_out(0)
        largest = int(np.clip(MOST_NUMBERS_A_CALL // (sum(self._widths) + self.width), 16, 1024))
        self._sizes = (1, 16, 128, largest) if largest > 128 else (1, 16, largest)
        self._row_cost = function.n_instructions()
        self._maps: dict[int, Any] = {1: function}
        self._single = threading.local()

    def __call__(self, x: Array, u: Array, p: Array, t: Array) -> Array:
        rows = len(t)
        result = np.empty((rows, self.width))
        if not result.size:
            return result
        if rows <= FEW_ROWS:
            for row in range(rows):
                result[row] = self.once(x[row], u[row], p, t[row])
            return result
        # The last call is padded, so a larger size makes fewer calls but wastes more rows.
        size = min(self._sizes[1:], key=lambda size: math.ceil(rows / size) * (CALL_COST + size * self._row_cost))
        if size not in self._maps:
            self._maps[size] = self._maps[1].map(size, [False, False, True, False], [False])
        xs, us, ts, out = (np.empty((size, width)) for width in (*self._widths[:2], 1, self.width))
        bound = Bound(self._maps[size], {0: xs, 1: us, 2: np.ascontiguousarray(p), 3: ts}, out)
        for first in range(0, rows, size):
            count = min(size, rows - first)
            for array, given in ((xs, x), (us, u), (ts, t[:, None])):
                array[:count] = given[first : first + count]
                array[count:] = array[0]
            out[:] = np.nan
            bound.run()
            result[first : first + count] = out[:count]
        return result

    def once(self, x: Array, u: Array, p: Array, t: float) -> Array:
        # Binding costs more than most evaluations, and a sampled loop asks at every sample.
        if not hasattr(self._single, "bound"):
            arguments, result = [np.empty(width) for width in self._widths], np.empty(self.width)
            self._single.bound = arguments, result, Bound(self.function, dict(enumerate(arguments)), result)
        arguments, result, bound = self._single.bound
        for array, given in zip(arguments, (x, u, p, t), strict=True):
            array[:] = given
        result[:] = np.nan
        bound.run()
        return result.copy()
