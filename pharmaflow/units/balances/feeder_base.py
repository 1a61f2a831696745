"""What every feeder shares: its composition, its disturbances and its hopper."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, cast

from pyomo.core import Var, sin
from pyomo.dae import DerivativeVar

from pharmaflow.errors import InputError, Problem, collect_problems
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import maximum
from pharmaflow.flowsheet.model.builder import KeyRule, UnitBuilder
from pharmaflow.flowsheet.model.switching import in_phase, reached
from pharmaflow.flowsheet.signals import Signal
from pharmaflow.flowsheet.streams import TEMPERATURE_FLOW, Phase, component_of, key_of
from pharmaflow.flowsheet.unit import Idealisation, MaterialSource, NominalRtd, Reading
from pharmaflow.parameters import Label, Share, Temperature
from pharmaflow.quantities import Quantity
from pharmaflow.units.balances.bulk import start_at
from pharmaflow.units.tables.composition import check_names, check_shares, require_sum_of_one, resolve_shares
from pharmaflow.units.tables.disturbances import Deviation, Lump, Noise, Refill, Sine
from pharmaflow.units.tables.residence import Residence
from pharmaflow.units.tables.residence_laws import STANDSTILL

REFILL_STARTS = "refill starts"
WEIGHED_READINGS = {
    "holdup": Reading("kg", "The net weight", default=True, least=0),
    "refilling": Reading("", "1 during a refill, and otherwise 0"),
}


class FeederBase(MaterialSource):
    """A source of material, whatever sets its rate.

        delivered = rate_setting·(1 + calibration_error)·max(1 + noise + sines + refill, 0)
        outflow of a component = delivered·its mass fraction

    With an `rtd`, the mass fractions first pass through a hopper whose mean residence time is holdup/delivered.
    With a refill by weight, they pass through a mixed hopper whose net weight W falls:

        dW/dt = refill_flow − delivered,   refill_flow = (up_to − below)/duration during a refill, and otherwise 0
        d(mass of a component)/dt = refill_flow·its mass fraction − delivered·mass/W
    """

    component: str | None = None
    """What it feeds."""
    composition: dict[str, Share] | None = None
    """In place of `component`, for a pre-blend or a solution: mass fractions that sum to one. One may be "rest"."""
    phase: Phase | None = None
    """The phase of all that it feeds. By default, each component's own, or else solid."""
    temperature: Temperature | None = None
    """The temperature of the feed, where that matters."""
    lot: Annotated[str, Label()] | None = None
    """The name of the raw-material lot."""
    calibration_error: Deviation = Quantity(0.0, "%")
    """What is delivered beyond the rate, as a share of it."""
    noise: Noise | None = None
    """Random fluctuation."""
    sines: tuple[Sine, ...] = ()
    """Periodic fluctuations."""
    refill: Refill | None = None
    """Deviations while the hopper is refilled."""
    lumps: tuple[Lump, ...] = ()
    """Lumps that fall into the next unit."""
    rtd: Residence | None = None
    """The hopper's distribution, which a change of lot or composition passes, and a change of rate does not.
    Its hold-up is constant: `holdup`, or `mean` times the starting rate (the running rate, if it starts idle)."""

    def rate_setting(self, t: float) -> Expr:
        """Inside `build`: the mass flow before any disturbance."""
        raise NotImplementedError

    def build(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        by_weight = self.refill if self.refill and self.refill.by_weight else None
        refilling = sheet.held("refilling") if by_weight else sheet.signals.get("refill")

        @block.Expression(sheet.time)
        def delivered(_: PyomoBlock, t: float) -> Expr:
            disturbance = sum(
                sine.amplitude[t] * sin(2 * math.pi * sheet.elapsed[t] / sine.period[t]) for sine in self.sines
            )
            if self.noise:
                disturbance += self.noise.sd[t] * sheet.signals["noise"][t]
            if self.refill:
                disturbance += self.refill.deviation[t] * refilling[t]  # type: ignore[index]
            return self.rate_setting(t) * (1 + self.calibration_error[t]) * maximum(1 + disturbance, 0.0)

        def per_unit_mass(key: str, t: float) -> Expr:
            """A mass fraction, or the temperature."""
            if key == TEMPERATURE_FLOW and self.temperature is not None:
                return self.temperature[t]
            return (
                resolve_shares(self.composition, lambda share: share[t])[component_of(key)] if self.composition else 1.0
            )

        def feed(key: str, t: float) -> Expr:
            return per_unit_mass(key, t) * block.delivered[t]

        if self.composition:
            require_sum_of_one(sheet, "composition", self.composition)
        if by_weight:
            _add_weighed_hopper(block, sheet, by_weight, per_unit_mass)
            return
        sheet.feeds(feed)
        if not self.rtd:
            sheet.send(feed)
            return
        holdup = sheet.derived["holdup"]
        hopper = sheet.transport(
            sheet.outlet().keys,
            feed,
            # The floor is squared so that a stopped hopper's outflow is negligible even to a stopped unit downstream.
            lambda t: holdup / maximum(block.delivered[t], STANDSTILL**2),
            content=lambda key: holdup * per_unit_mass(key, sheet.now),
        )
        sheet.send(lambda key, t: hopper.outflow[key, t])

    def check_parameters(self) -> Iterator[Problem]:
        if self.component is not None and self.composition is not None:
            yield Problem("composition", "give component or composition, not both")
        elif self.component is not None:
            yield from check_names("component", [self.component])
        elif self.composition is not None:
            yield from check_names("composition", self.composition)
            yield from check_shares("composition", self.composition)
        else:
            yield Problem("component", "is missing; give it, or a composition for a pre-blend")
        if self.rtd and self.rtd.law:
            yield Problem("rtd.mean", "a feeder's hopper takes a holdup or a mean, not a law")
        if self.rtd and self.refill and self.refill.by_weight:
            yield Problem("rtd", "a hopper that is refilled by weight is well mixed; remove rtd, or refill by time")

    def results(self, context: UnitContext) -> Mapping[str, Reading]:
        return {**self.readings, **(WEIGHED_READINGS if self.refill and self.refill.by_weight else {})}

    def idealise(self) -> Idealisation | None:
        if self.refill and self.refill.by_weight:
            return Idealisation({"refill": None}, "is never refilled, and has no net weight")
        return None

    def components(self) -> frozenset[str]:
        return frozenset(self.composition or [self.component or ""])

    def _mass_fractions(self, context: UnitContext) -> dict[str, float]:
        shares = resolve_shares(self.composition) if self.composition else {self.component or "": 1.0}
        return {key_of(name, self.phase or context.scenario.phase_of(name)): share for name, share in shares.items()}

    def carries(self, port: str, arriving: tuple[str, ...], site: UnitContext) -> tuple[str, ...]:
        return (*self._mass_fractions(site), *([] if self.temperature is None else [TEMPERATURE_FLOW]))

    def shape_follows_flow(self) -> bool:
        return bool(self.rtd and (not self.rtd.holdup or self.rtd.sd or self.rtd.delay))

    def nominal_rtd(self, context: UnitContext) -> NominalRtd | None:
        if not self.rtd:
            return None
        if not self.rtd.holdup and not context.running_flow:
            raise InputError("the feeder has no rate, so its hopper needs a holdup in place of a mean")
        return self.rtd.nominal_rtd(
            self.rtd.holdup / max(self._design_rate(context), STANDSTILL) if self.rtd.holdup else None
        )

    def _design_rate(self, context: UnitContext) -> float:
        """The rate at which the hopper has its stated mean: that at the start, unless the feeder is idle then."""
        is_idle = context.inflow <= context.scenario.operation.idle_below[context.name]
        return context.running_flow if is_idle else context.inflow

    def derived(self, context: UnitContext) -> Mapping[str, float]:
        if not (self.rtd and context.nominal_rtd):
            return {}
        active_holdup = self.rtd.holdup and self.rtd.holdup * (1 - (self.rtd.dead_volume or 0))
        return {"holdup": active_holdup or context.nominal_rtd.rtd.mean * self._design_rate(context)}

    def signals(self, context: UnitContext) -> Mapping[str, Signal]:
        since, duration = context.scenario.since, context.scenario.duration
        noise = {"noise": self.noise.signal(context.name, since, duration)} if self.noise else {}
        timed = self.refill if self.refill and not self.refill.by_weight else None
        return noise | ({"refill": timed.signal(since, duration)} if timed else {})

    def impulses(self, context: UnitContext) -> list[tuple[float, str, float]]:
        return [
            (lump.at, key, share * lump.mass)
            for lump in self.lumps
            for key, share in self._mass_fractions(context).items()
        ]

    def time_scale(self, context: UnitContext) -> float | None:
        return min((sine.period / 4 for sine in self.sines), default=super().time_scale(context))

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        problems: list[Problem] = []
        with collect_problems(problems, "rtd"):
            self.nominal_rtd(context)
        with collect_problems(problems):
            self.signals(context)
        yield from problems
        if self.lumps and self.to is None:
            yield Problem("lumps", "there is no unit for them to fall into; give the feeder a `to`")
        if context.pulsed_keys:
            yield Problem(
                "", "a pulse cannot drop into a feeder; give it `lumps`, or send the pulse into the next unit"
            )
        for key in ("rtd.mean", "rtd.holdup", "rtd.delay"):
            if context.changes(key):
                yield Problem(key, "cannot change during a run; a feeder's hopper has a constant hold-up")


def _add_weighed_hopper(block: PyomoBlock, sheet: UnitBuilder, refill: Refill, per_unit_mass: KeyRule) -> None:
    """Inside `build`: a mixed hopper that starts full, and is refilled whenever its weight falls to the heel."""
    time, now, keys = sheet.time, sheet.now, sheet.outlet().mass_keys
    below, up_to = cast(Quantity, refill.below), cast(Quantity, refill.up_to)
    refilling, started = block.refilling, sheet.held("refill_started")
    block.content = Var(keys, time)
    block.accumulation = DerivativeVar(block.content, wrt=time)

    def weight(t: float) -> Expr:
        return sum(block.content[key, t] for key in keys)

    def refill_flow(key: str, t: float) -> Expr:
        return refilling[t] * (up_to[t] - below[t]) / refill.duration[t] * per_unit_mass(key, t)

    def outflow(key: str, t: float) -> Expr:
        share = block.content[key, t] / maximum(weight(t), 1e-6 * below[t]) if key in keys else per_unit_mass(key, t)
        return share * block.delivered[t]

    @block.Constraint(keys, time)
    def balance(_: PyomoBlock, key: str, t: float) -> Expr:
        return block.accumulation[key, t] == refill_flow(key, t) - outflow(key, t)

    is_over, is_low = reached(sheet, started[now] + refill.duration[now]), below[now] - weight(now)
    sheet.when(in_phase(refilling[now], 1, is_over), [(refilling[now], 0.0)], "refill ends")
    begin = [(refilling[now], 1.0), (started[now], sheet.elapsed[now])]
    sheet.when(in_phase(refilling[now], 0, is_low), begin, REFILL_STARTS)
    for key in keys:
        start_at(sheet, block.content[key, now], up_to[now] * per_unit_mass(key, now), up_to[now], empty=None)
    sheet.send(outflow)
    sheet.feeds(refill_flow)
    sheet.holds(lambda key, t: block.content[key, t])
    sheet.report("refilling", lambda t: refilling[t])
    message = "is so long that the feeder runs empty during a refill"
    sheet.require(lambda t: weight(t) > 1e-3 * below[t], "refill.duration", message)
