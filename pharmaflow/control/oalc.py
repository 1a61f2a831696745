"""Optimal averaging level control."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

from pharmaflow.control.level import Gain, LevelController, Volume, add_states
from pharmaflow.errors import InputError, Problem, collect_problems, quoted, suggest
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock, PyomoComponent
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import clipped, maximum, minimum
from pharmaflow.flowsheet.model.builder import Rule, UnitBuilder
from pharmaflow.flowsheet.unit import Reading
from pharmaflow.parameters import Period
from pharmaflow.quantities import Quantity, scale

MARGIN = 2.5e-4
"""The ramp aims for this fraction of the range inside it."""
LEAST_ROOM = 1 / 16
"""The floor under the divisor of Eq. 5, as a fraction of that margin."""
DEFAULT_FILTER = 5e-4
"""The lag of an inferred inflow, as a fraction of the time that the flow takes to cross the range."""
SIDES = (1, -1)
"""The top and the bottom of the range, each as the sign of a change of volume towards it."""


class Oalc(LevelController):
    """Optimal averaging level control: the gentlest ramp of the outflow that keeps the volume V in its range.

    From Lakerveld 2013, Eqs. 4 and 5:

        outflow    = ramp + gain·(V − setpoint) + (gain/integral_time)·∫(V − setpoint) dt
        d(ramp)/dt = (inflow − ramp)² / (2·(V_limit − V))

    V_limit is the top of `range` while the vessel fills, and the bottom while it drains. After a step in the inflow,
    the ramp is a straight line that meets the new inflow just as V reaches V_limit. The PI term is tuned to be slow,
    and brings V back to the setpoint for the next disturbance.

    Eq. 5 is 0/0 where the ramp ends, so the ramp aims for a small margin inside the range. Beyond that margin, a
    further proportional term brings the volume back.

    >>> import pharmaflow as pf
    >>> loop = pf.Oalc(tank="buffer", setpoint="3 L", range=["2 L", "4 L"], gain="3.3e-6 1/s", integral_time="1.4e6 s")
    """

    type_name = "oalc"
    readings: ClassVar[Mapping[str, Reading]] = {"inflow_estimate": Reading("L/h", "The inflow as the law has it")}

    range: tuple[Volume, Volume]
    """The lowest and highest volume allowed."""
    gain: Gain = Quantity(0.0, "1/s")
    """Brings the volume back to the setpoint. Without it, the volume stays where a disturbance leaves it."""
    inflow: str = "measured"
    """Either "measured", "inferred" from the volume and the pump's setting, or the tag of a flow."""
    inflow_filter: Period | None = None
    """The lag with which an inferred inflow follows the true one. The default suits a level without noise."""

    def build(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        error, inflow = self.error(sheet), self._add_inflow(block, sheet)
        flow_scale = sheet.derived["flow"]
        buffer = _Buffer(self.read_measurement(sheet), *self.range, flow_scale, sheet.derived["lateness"])

        def pi_term(t: float) -> Expr:
            # The error is setpoint − volume, and `reset` is the integral term.
            return -self.gain[t] * error(t) + (0.0 if self.integral_time is None else block.reset[t])

        def outflow(t: float) -> Expr:
            # Eq. 4.
            return block.ramp[t] + pi_term(t) + buffer.recovery_flow(t)

        def ramp_slope(side: int, t: float) -> Expr:
            # Eq. 5, imbalance²/(2·room), for one end of the range. It is zero while the volume moves away from it.
            # Near the end, the ramp also makes up for a PI term that pushes the wrong way.
            adverse_pi = buffer.nearness(side, t) * maximum(0.0, -side * pi_term(t))
            imbalance = maximum(0.0, side * (inflow(t) - block.ramp[t]) + adverse_pi)
            # Deep in the margin, the ramp follows the inflow at once. Elsewhere this term is zero.
            catch_up = (flow_scale + abs(inflow(t))) * buffer.depth_in_margin(side, t)
            slope = imbalance * (imbalance / 2 + catch_up) / buffer.positive_room(side, t)
            return buffer.soften_outside(slope, imbalance, side, t) if self.inflow == "inferred" else slope

        def reset_rate(t: float) -> Expr:
            integral_time: PyomoComponent = self.integral_time
            return (self.anti_windup(outflow(t), t) - self.gain[t] * error(t)) / integral_time[t]

        rates: dict[str, Rule] = {"ramp": lambda t: sum(side * ramp_slope(side, t) for side in SIDES)}
        add_states(block, sheet, rates if self.integral_time is None else rates | {"reset": reset_rate})
        self._initialise(block, sheet, inflow, pi_term)
        sheet.report("inflow_estimate", inflow)
        self.drive_pump(sheet, outflow)

    def _add_inflow(self, block: PyomoBlock, sheet: UnitBuilder) -> Rule:
        """The inflow of Eq. 5: a measurement, or else the estimate of an observer."""
        measured_inflow = sheet.read(self.inflow if "." in self.inflow else f"{self.tank}.inflow")
        if self.inflow != "inferred":
            return lambda t: measured_inflow[t]
        now, filter_time = sheet.now, sheet.derived["lag"]
        volume, pump_setting = self.read_measurement(sheet), sheet.read(f"{self.tank}.outflow_setting")

        def inferred_inflow(t: float) -> Expr:
            # This is d(volume)/dt + pump_setting after a first-order lag, with no derivative taken.
            return (volume[t] - block.expected_volume[t]) / filter_time

        add_states(block, sheet, {"expected_volume": lambda t: inferred_inflow(t) - pump_setting[t]})
        # The observer starts at the true inflow.
        state, initial = block.expected_volume[now], volume[now] - filter_time * measured_inflow[now]
        sheet.start(
            state, guess=initial, steady=state - initial, always=True, scale=filter_time * sheet.derived["flow"]
        )
        return inferred_inflow

    # Initialisation

    def _initialise(self, block: PyomoBlock, sheet: UnitBuilder, inflow: Rule, pi_term: Rule) -> None:
        """Eq. 5 has no slope at rest, so Newton's method needs the steady state stated: the outflow is the inflow."""
        now, flow_scale, starts_at_volume = sheet.now, sheet.derived["flow"], sheet.structure.starts_at_level
        imbalance = block.ramp[now] + (pi_term(now) if starts_at_volume else 0.0) - inflow(now)
        sheet.start(block.ramp[now], guess=inflow(now), steady=imbalance, scale=flow_scale)
        if self.integral_time is not None:
            reset = block.reset[now]
            sheet.start(reset, guess=0.0, steady=reset if starts_at_volume else None, scale=flow_scale)

    @property
    def settles_level(self) -> bool:
        return self.gain > 0

    def removes_offset(self, context: UnitContext) -> bool:
        return self.settles_level

    def reads(self) -> dict[str, str]:
        return super().reads() | ({} if self.inflow in ("measured", "inferred") else {"inflow": self.inflow})

    def results(self, context: UnitContext) -> Mapping[str, Reading]:
        by_mass = {key: replace(reading, unit="kg/h") for key, reading in self.readings.items() if self.by_mass}
        return {**super().results(context), **by_mass}

    def derived(self, context: UnitContext) -> Mapping[str, float]:
        constants = super().derived(context)
        filter_time = float(self.inflow_filter or DEFAULT_FILTER * (self.range[1] - self.range[0]) / constants["flow"])
        reaction_time = (filter_time if self.inflow == "inferred" else 0.0) + (self.sample_time or 0.0)
        return {**constants, "lag": filter_time, "lateness": reaction_time}

    # Checks

    def check_parameters(self) -> Iterator[Problem]:
        yield from super().check_parameters()
        if self.inflow_filter is not None and self.inflow != "inferred":
            yield Problem("inflow_filter", 'is only for inflow = "inferred"')
        if self.inflow == "inferred" and self.measure and self.inflow_filter is None:
            yield Problem("inflow_filter", "is missing; an inflow inferred from a sensor needs several of its periods")
        if "." not in self.inflow and self.inflow not in ("measured", "inferred"):
            yield Problem(
                "inflow", f"{quoted(self.inflow)} is not allowed{suggest(self.inflow, ['measured', 'inferred'])}"
            )

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        yield from super().check_in_plant(context)
        problems: list[Problem] = []
        with collect_problems(problems, "inflow"):
            flow = scale("kg/h" if self.by_mass else "L/h").dimension
            if "inflow" in self.reads() and scale(context.scenario.reading(self.inflow).unit).dimension != flow:
                raise InputError(f"{quoted(self.inflow)} is not {flow}")
        yield from problems


@dataclass(frozen=True)
class _Buffer:
    """Where the volume is in its range, and the terms that keep Eq. 5 well behaved at the ends."""

    volume: PyomoComponent
    low: PyomoComponent
    high: PyomoComponent
    flow_scale: Expr
    reaction_time: Expr
    """How late the controller learns of a change in the inflow."""

    def width(self, t: float) -> Expr:
        return self.high[t] - self.low[t]

    def margin(self, t: float) -> Expr:
        """How far inside the range the ramp aims. It includes what flows in before the controller can react."""
        return MARGIN * self.width(t) + minimum(self.reaction_time * self.flow_scale, self.width(t) / 4)

    def room(self, side: int, t: float) -> Expr:
        """|V_limit − V| of Eq. 5, less the margin. It is negative once the volume is in the margin."""
        limit = self.high if side > 0 else self.low
        return side * (limit[t] - self.volume[t]) - self.margin(t)

    def positive_room(self, side: int, t: float) -> Expr:
        return maximum(self.room(side, t), LEAST_ROOM * MARGIN * self.width(t))

    def nearness(self, side: int, t: float) -> Expr:
        """Rises from 0 in the middle of the range to 1 at the margin."""
        return clipped(1 - 2 * self.room(side, t) / self.width(t), 0.0, 1.0)

    def depth_in_margin(self, side: int, t: float) -> Expr:
        """Rises from 0 to 0.5 as the volume goes from half of `MARGIN` past its aim to the whole of it."""
        return clipped(-self.room(side, t) / (MARGIN * self.width(t)) - 0.5, 0.0, 0.5)

    def recovery_flow(self, t: float) -> Expr:
        """The outflow that brings back a volume that is out of range, as after a blockage. Eq. 5 does not."""
        excess = sum(side * maximum(0.0, -self.room(side, t)) for side in SIDES)
        return excess * 2 * self.flow_scale / self.width(t)

    def soften_outside(self, slope: Expr, imbalance: Expr, side: int, t: float) -> Expr:
        """Outside the range, replace the slope of Eq. 5 by a first-order approach to the inflow.

        To an observer, a blocked outlet looks like an inflow that no setting of the pump can match.
        """
        inside = clipped(2 + self.room(side, t) / self.margin(t), 0.0, 1.0)
        return inside * slope + (1 - inside) * imbalance * 2 * self.flow_scale / self.width(t)
