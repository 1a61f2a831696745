"""Optimal averaging level control."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

from pharmaflow.control.level import Gain, LevelController, Volume, states
from pharmaflow.errors import InputError, Problem, collecting, quoted, suggest
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import clipped, maximum, minimum
from pharmaflow.flowsheet.model.builder import Rule, UnitBuilder
from pharmaflow.flowsheet.unit import Reading
from pharmaflow.parameters import Period
from pharmaflow.quantities import Quantity, scale

MARGIN = 2.5e-4
"""Of the range. The ramp aims so far inside it, since Eq. 5 is 0/0 where it ends."""
LEAST_ROOM = 1 / 16
"""Of that margin: the floor under the divisor of Eq. 5."""
QUICK = 5e-4
"""Of the time that the flow takes to cross the range: the lag of an inferred inflow, unless one is given."""


class Oalc(LevelController):
    """The gentlest ramp that keeps the volume in range, and a slow PI term (Lakerveld 2013, Eqs. 4 and 5).

    outflow = ramp + gain·(e + ∫e dt/integral_time), with e = volume − setpoint, and
    d(ramp)/dt = (inflow − ramp)²/(2·(limit − volume)), where the limit is the end of the range that the volume nears.
    """

    type_name = "oalc"
    readings: ClassVar[Mapping[str, Reading]] = {"inflow_estimate": Reading("L/h", "The inflow as the law has it")}

    range: tuple[Volume, Volume]
    """The lowest and highest volume allowed."""
    gain: Gain = Quantity(0.0, "1/s")
    """Brings the volume back to the setpoint. Without it, the volume stays where an upset leaves it."""
    inflow: str = "measured"
    """Either "measured", "inferred" from the volume and the pump's setting, or the tag of a volume flow."""
    inflow_filter: Period | None = None
    """The lag with which an inferred inflow follows the true one. The default suits a level without noise."""

    @property
    def settles_level(self) -> bool:
        return self.gain > 0

    def removes_offset(self, context: UnitContext) -> bool:
        return self.settles_level

    def build(self, block: Any, sheet: UnitBuilder) -> None:
        now, flow = sheet.now, sheet.derived["flow"]
        error, volume, inflow = self.error(sheet), sheet.read(self.measured()), self._inflow(block, sheet)
        low, high = self.range
        ends = ((1, high), (-1, low))

        def width(t: float) -> Any:
            return high[t] - low[t]

        def margin(t: float) -> Any:
            return MARGIN * width(t) + minimum(sheet.derived["lateness"] * flow, width(t) / 4)

        def room(sign: int, limit: Any, t: float) -> Any:
            return sign * (limit[t] - volume[t]) - margin(t)

        def trim(t: float) -> Any:
            return -self.gain[t] * error(t) + (0.0 if self.integral_time is None else block.reset[t])

        def demand(t: float) -> Any:
            # Eq. 5 does nothing for a volume that is already out of range, as after a blockage.
            back = sum(sign * maximum(0.0, -room(sign, limit, t)) for sign, limit in ends) * 2 * flow / width(t)
            return block.ramp[t] + trim(t) + back

        def steepness(sign: int, limit: Any, t: float) -> Any:
            least, left = LEAST_ROOM * MARGIN * width(t), room(sign, limit, t)
            # Towards a limit, the ramp also makes up for an integral that pushes the wrong way.
            nearness = clipped(1 - 2 * left / width(t), 0.0, 1.0)
            imbalance = maximum(0.0, sign * (inflow(t) - block.ramp[t]) + nearness * maximum(0.0, -sign * trim(t)))
            # Deep in the margin, the ramp follows the inflow at once.
            depth = clipped(-left / (MARGIN * width(t)) - 0.5, 0.0, 0.5)
            rate = imbalance * (imbalance / 2 + (flow + abs(inflow(t))) * depth) / maximum(left, least)
            if self.inflow != "inferred":
                return rate
            # To an inference, a blocked outlet looks like an inflow that no setting can match.
            inside = clipped(2 + left / margin(t), 0.0, 1.0)
            return inside * rate + (1 - inside) * imbalance * 2 * flow / width(t)

        def resetting(t: float) -> Any:
            held_back = self.limited(demand(t), t) - demand(t)
            return (held_back - self.gain[t] * error(t)) / self.integral_time[t]  # type: ignore[index]

        rates = {"ramp": lambda t: sum(sign * steepness(sign, limit, t) for sign, limit in ends)}
        states(block, sheet, rates if self.integral_time is None else rates | {"reset": resetting})
        # Eq. 5 has no slope at rest, so the steady state is stated for it.
        bump = trim(now) if sheet.structure else 0.0
        sheet.start(block.ramp[now], guess=inflow(now), steady=block.ramp[now] + bump - inflow(now), scale=flow)
        if self.integral_time is not None:
            sheet.start(block.reset[now], guess=0.0, steady=block.reset[now] if sheet.structure else None, scale=flow)
        sheet.report("inflow_estimate", inflow)
        self.pump(sheet, demand)

    def _inflow(self, block: Any, sheet: UnitBuilder) -> Rule:
        given = sheet.read(self.reads().get("inflow", f"{self.tank}.inflow"))
        if self.inflow != "inferred":
            return lambda t: given[t]
        now, lag, flow = sheet.now, sheet.derived["lag"], sheet.derived["flow"]
        volume, setting = sheet.read(self.measured()), sheet.read(f"{self.tank}.outflow_setting")

        # An observer: this is d(volume)/dt + setting after a first-order lag, with no derivative taken.
        def inferred(t: float) -> Any:
            return (volume[t] - block.expected_volume[t]) / lag

        states(block, sheet, {"expected_volume": lambda t: inferred(t) - setting[t]})
        expected, matching = block.expected_volume[now], volume[now] - lag * given[now]
        sheet.start(expected, guess=matching, steady=expected - matching, always=True, scale=lag * flow)
        return inferred

    def reads(self) -> dict[str, str]:
        return super().reads() | ({} if self.inflow in ("measured", "inferred") else {"inflow": self.inflow})

    def derived(self, context: UnitContext) -> Mapping[str, float]:
        own = super().derived(context)
        lag = float(self.inflow_filter or QUICK * (self.range[1] - self.range[0]) / own["flow"])
        return {**own, "lag": lag, "lateness": (lag if self.inflow == "inferred" else 0.0) + (self.sample_time or 0.0)}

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
        with collecting(problems, "inflow"):
            if "inflow" in self.reads() and scale(context.scenario.reading(self.inflow).unit).dimension.si != "m^3/s":
                raise InputError(f"{quoted(self.inflow)} is not a volume flow")
        yield from problems
