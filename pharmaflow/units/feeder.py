"""The loss-in-weight feeder."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, Any

from pyomo.core import sin

from pharmaflow.errors import InputError, Problem, collecting
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import maximum
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.signals import Signal
from pharmaflow.flowsheet.streams import TEMPERATURE_FLOW, Phase, component_of, key_of
from pharmaflow.flowsheet.unit import MaterialSource, NominalRtd
from pharmaflow.parameters import Label, MassFlow, Share, Temperature
from pharmaflow.quantities import Quantity
from pharmaflow.units.tables.composition import name_mistakes, require_whole, resolved, share_mistakes
from pharmaflow.units.tables.disturbances import Deviation, Lump, Noise, Refill, Sine
from pharmaflow.units.tables.residence import Residence
from pharmaflow.units.tables.residence_laws import STANDSTILL


class FeederBase(MaterialSource):
    """What every feeder has, whatever sets its rate."""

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
    Its hold-up is constant: `holdup`, or `mean` times the starting rate."""

    def set_rate(self, t: float) -> Any:
        """Inside `build`: the mass flow before any upset."""
        raise NotImplementedError

    def build(self, block: Any, sheet: UnitBuilder) -> None:
        @block.Expression(sheet.time)
        def delivered(_: Any, t: float) -> Any:
            upset = sum(one.amplitude[t] * sin(2 * math.pi * sheet.elapsed[t] / one.period[t]) for one in self.sines)
            if self.noise:
                upset += self.noise.sd[t] * sheet.signals["noise"][t]
            if self.refill:
                upset += self.refill.deviation[t] * sheet.signals["refill"][t]
            return self.set_rate(t) * (1 + self.calibration_error[t]) * maximum(1 + upset, 0.0)

        def share(key: str, t: float) -> Any:
            if key == TEMPERATURE_FLOW and self.temperature is not None:
                return self.temperature[t]
            return resolved(self.composition, lambda one: one[t])[component_of(key)] if self.composition else 1.0

        def feed(key: str, t: float) -> Any:
            return share(key, t) * block.delivered[t]

        sheet.feeds(feed)
        if self.composition:
            require_whole(sheet, "composition", self.composition)
        if not self.rtd:
            sheet.send(feed)
            return
        holdup = sheet.derived["holdup"]
        hopper = sheet.transport(
            sheet.outlet().keys,
            feed,
            # What a stopped hopper lets out must be nothing even to a stopped unit downstream.
            lambda t: holdup / maximum(block.delivered[t], STANDSTILL**2),
            content=lambda key: holdup * share(key, sheet.now),
        )
        sheet.send(lambda key, t: hopper.outflow[key, t])

    def check_parameters(self) -> Iterator[Problem]:
        if self.component is None and self.composition is None:
            yield Problem("component", "is missing; give it, or a composition for a pre-blend")
        elif self.composition is None:
            yield from name_mistakes("component", [self.component])
        elif self.component is not None:
            yield Problem("composition", "give component or composition, not both")
        else:
            yield from name_mistakes("composition", self.composition)
            yield from share_mistakes("composition", self.composition)
        if self.rtd and self.rtd.law:
            yield Problem("rtd.mean", "a feeder's hopper takes a holdup or a mean, not a law")

    def _keys(self, context: UnitContext) -> dict[str, float]:
        shares = resolved(self.composition) if self.composition else {self.component or "": 1.0}
        return {key_of(name, self.phase or context.scenario.phase_of(name)): share for name, share in shares.items()}

    def carries(self, port: str, arriving: tuple[str, ...], site: UnitContext) -> tuple[str, ...]:
        return (*self._keys(site), *([] if self.temperature is None else [TEMPERATURE_FLOW]))

    def shape_follows_flow(self) -> bool:
        return bool(self.rtd and (not self.rtd.holdup or self.rtd.sd or self.rtd.delay))

    def nominal_rtd(self, context: UnitContext) -> NominalRtd | None:
        if not self.rtd:
            return None
        if not self.rtd.holdup and not context.inflow:
            raise InputError("the feeder starts at no rate, so its hopper needs a holdup in place of a mean")
        return self.rtd.nominal_rtd(self.rtd.holdup / max(context.inflow, STANDSTILL) if self.rtd.holdup else None)

    def derived(self, context: UnitContext) -> Mapping[str, float]:
        if not (self.rtd and context.nominal_rtd):
            return {}
        active = self.rtd.holdup and self.rtd.holdup * (1 - (self.rtd.dead_volume or 0))
        return {"holdup": active or context.nominal_rtd.rtd.mean * context.inflow}

    def signals(self, context: UnitContext) -> Mapping[str, Signal]:
        duration = context.scenario.duration
        noise = {"noise": self.noise.signal(context.name, duration)} if self.noise else {}
        return noise | ({"refill": self.refill.signal(duration)} if self.refill else {})

    def impulses(self, context: UnitContext) -> list[tuple[float, str, float]]:
        return [(lump.at, key, share * lump.mass) for lump in self.lumps for key, share in self._keys(context).items()]

    def time_scale(self, context: UnitContext) -> float | None:
        return min((sine.period / 4 for sine in self.sines), default=super().time_scale(context))

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        problems: list[Problem] = []
        with collecting(problems, "rtd"):
            self.nominal_rtd(context)
        with collecting(problems):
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


class Feeder(FeederBase):
    """A loss-in-weight feeder. It delivers rate·(1 + calibration_error)·(1 + noise + sines + refill), never below 0."""

    type_name = "feeder"

    rate: MassFlow
    """The mass flow that it is set to."""

    def set_rate(self, t: float) -> Any:
        return self.rate[t]

    def feed_rate(self) -> float:
        return self.rate
