"""PI level control, tuned to average the flow."""

from collections.abc import Iterator
from dataclasses import replace

from pharmaflow.control.level import Gain
from pharmaflow.control.level_p import LevelP
from pharmaflow.errors import Problem
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Review
from pharmaflow.quantities import show, show_time

CRITICAL_DAMPING = 4
"""gain·integral_time at which the level returns soonest without overshoot."""


class PiAlc(LevelP):
    """PI averaging level control: a PI controller that is tuned to let the volume V absorb changes in the inflow.

    Without a `gain`, it is tuned by Lakerveld 2013, Eqs. 1 to 3, here in consistent units:

        outflow       = bias + gain·(V − setpoint) + (gain/integral_time)·∫(V − setpoint) dt
        gain          = max_outflow/(top of range − setpoint)
        integral_time = 4/gain

    The proportional term then spans the pump's whole capacity between the setpoint and the top of the range, and the
    level is critically damped.

    >>> import pharmaflow as pf
    >>> loop = pf.PiAlc(tank="buffer", setpoint="3 L", range=["2 L", "4 L"], max_outflow="1.2 L/h")
    """

    type_name = "pi-alc"

    gain: Gain | None = None  # type: ignore[assignment]
    """The outflow for each unit of volume above the setpoint. Without it, `range` and `max_outflow` give the tuning."""

    def gain_and_integral_time(self, t: float) -> tuple[Expr, Expr | None]:
        if self.gain is not None:
            return super().gain_and_integral_time(t)
        gain = self.max_outflow[t] / (self.range[1][t] - self.setpoint[t])  # type: ignore[index]
        return gain, CRITICAL_DAMPING / gain if self.integral_time is None else self.integral_time[t]

    def build(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        super().build(block, sheet)
        if self.gain is None and self.range:
            top = self.range[1]
            sheet.require(lambda t: self.setpoint[t] < top[t], "setpoint", "reaches the top of the range")

    @property
    def has_integral(self) -> bool:
        return self.gain is None or self.integral_time is not None

    def check_parameters(self) -> Iterator[Problem]:
        yield from super().check_parameters()
        if self.gain is not None:
            return
        if self.range is None or self.max_outflow is None:
            yield Problem("gain", "is missing; give it, or both range and max_outflow for the averaging rule")
        elif self.setpoint == self.range[1]:
            yield Problem("setpoint", "must be below the top of the range, for the averaging rule")

    def review(self, trajectory: Trajectory, context: UnitContext) -> Review:
        review = super().review(trajectory, context)
        if self.gain is not None or not (self.range and self.max_outflow):
            return review
        gain = self.max_outflow / (self.range[1] - self.setpoint)
        tuning = f"a gain of {show(gain, '1/h')} and an integral time of "
        tuning += show_time(self.integral_time or CRITICAL_DAMPING / gain)
        return replace(review, findings=(*review.findings, f"The averaging rule starts {context.name} with {tuning}."))
