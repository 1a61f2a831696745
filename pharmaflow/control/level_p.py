"""Proportional level control."""

from collections.abc import Iterator
from typing import Any

from pharmaflow.control.level import Bias, Gain, LevelController, states
from pharmaflow.errors import Problem
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.model.builder import UnitBuilder


class LevelP(LevelController):
    """outflow = bias + gain·(e + ∫e dt/integral_time), with e = volume − setpoint."""

    type_name = "level-p"

    gain: Gain
    """The outflow for each unit of volume above the setpoint."""
    bias: Bias | None = None
    """The outflow at the setpoint, before any integral. By default, whatever starts the loop without a bump."""

    def tuning(self, t: float) -> tuple[Any, Any]:
        """Inside `build`: the gain, and the integral time or None."""
        return self.gain[t], None if self.integral_time is None else self.integral_time[t]

    @property
    def integrates(self) -> bool:
        return self.integral_time is not None

    @property
    def settles_level(self) -> bool:
        return self.gain != 0 and (self.integrates or self.bias is not None)

    def resting_level(self) -> tuple[float, float]:
        if self.integrates or self.bias is None or not self.gain:
            return super().resting_level()
        return self.setpoint - self.bias / self.gain, 1 / self.gain

    def removes_offset(self, context: UnitContext) -> bool:
        return self.integrates

    def build(self, block: Any, sheet: UnitBuilder) -> None:
        error, inflow, now = self.error(sheet), sheet.read(f"{self.tank}.inflow"), sheet.now

        def without_reset(t: float) -> Any:
            return (0.0 if self.bias is None else self.bias[t]) - self.tuning(t)[0] * error(t)

        if self.bias is not None and not self.integrates:
            self.pump(sheet, without_reset)
            return

        def demand(t: float) -> Any:
            return without_reset(t) + block.reset[t]

        def resetting(t: float) -> Any:
            # Off the limits this is gain·e/integral_time; at one, the reset comes to rest and does not wind up.
            held_back = self.limited(demand(t), t) - demand(t)
            return (held_back - self.tuning(t)[0] * error(t)) / self.tuning(t)[1]

        states(block, sheet, {"reset": resetting if self.integrates else lambda t: 0.0})
        guess = inflow[now] - (0.0 if self.bias is None else self.bias[now])
        bumpless = demand(now) - inflow[now] if sheet.structure or not self.integrates else None
        empty = None if self.bias is None else 0.0
        sheet.start(block.reset[now], guess=guess, steady=bumpless, empty=empty, scale=sheet.derived["flow"])
        self.pump(sheet, demand)

    def check_parameters(self) -> Iterator[Problem]:
        yield from super().check_parameters()
        if self.gain == 0 and self.integral_time is not None:
            yield Problem("gain", "is zero, so the integral does nothing; give a gain, or remove integral_time")
