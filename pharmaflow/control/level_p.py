"""Proportional level control."""

from collections.abc import Iterator

from pharmaflow.control.level import Bias, Gain, LevelController, add_states
from pharmaflow.errors import Problem
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.model.builder import UnitBuilder


class LevelP(LevelController):
    """Proportional control of a vessel's volume V by its outflow, with integral action if `integral_time` is given.

        outflow = bias + gain·(V − setpoint) + (gain/integral_time)·∫(V − setpoint) dt

    The outflow stays between `min_outflow` and `max_outflow`. The P controllers of Lakerveld 2013, Table 1, have no
    integral and a bias of zero, so their volume rests above the setpoint by inflow/gain.

    >>> import pharmaflow as pf
    >>> loop = pf.LevelP(tank="buffer", setpoint="3 L", gain="1.7e-3 1/s", bias="0 L/h")
    """

    type_name = "level-p"

    gain: Gain
    """The outflow for each unit of volume above the setpoint."""
    bias: Bias | None = None
    """The outflow at the setpoint, before any integral. By default, whatever starts the loop without a bump."""

    def build(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        error, inflow, now = self.error(sheet), sheet.read(f"{self.tank}.inflow"), sheet.now

        def bias(t: float) -> Expr:
            return 0.0 if self.bias is None else self.bias[t]

        def proportional_outflow(t: float) -> Expr:
            # The error is setpoint − volume.
            gain, _ = self.gain_and_integral_time(t)
            return bias(t) - gain * error(t)

        if self.bias is not None and not self.has_integral:
            self.drive_pump(sheet, proportional_outflow)
            return

        def outflow(t: float) -> Expr:
            # `reset` is the integral term. Without integral action, it is the constant that gives a bumpless start.
            return proportional_outflow(t) + block.reset[t]

        def reset_rate(t: float) -> Expr:
            gain, integral_time = self.gain_and_integral_time(t)
            return (self.anti_windup(outflow(t), t) - gain * error(t)) / integral_time

        add_states(block, sheet, {"reset": reset_rate if self.has_integral else lambda t: 0.0})
        starts_bumpless = sheet.structure.starts_at_level or not self.has_integral
        sheet.start(
            block.reset[now],
            guess=inflow[now] - bias(now),
            steady=outflow(now) - inflow[now] if starts_bumpless else None,
            empty=None if self.bias is None else 0.0,
            scale=sheet.derived["flow"],
        )
        self.drive_pump(sheet, outflow)

    def gain_and_integral_time(self, t: float) -> tuple[Expr, Expr | None]:
        """The tuning, inside `build`."""
        return self.gain[t], None if self.integral_time is None else self.integral_time[t]

    @property
    def has_integral(self) -> bool:
        return self.integral_time is not None

    @property
    def settles_level(self) -> bool:
        return self.gain != 0 and (self.has_integral or self.bias is not None)

    def resting_level(self) -> tuple[float, float]:
        if self.has_integral or self.bias is None or not self.gain:
            return super().resting_level()
        return self.setpoint - self.bias / self.gain, 1 / self.gain

    def removes_offset(self, context: UnitContext) -> bool:
        return self.has_integral

    def check_parameters(self) -> Iterator[Problem]:
        yield from super().check_parameters()
        if self.gain == 0 and self.integral_time is not None:
            yield Problem("gain", "is zero, so the integral does nothing; give a gain, or remove integral_time")
