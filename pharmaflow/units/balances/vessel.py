"""What tanks and crystallisers share: a mixed volume that is pumped or drains, runs dry and overflows."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, NamedTuple

import numpy as np
from pyomo.core import Expression, Var
from pyomo.dae import DerivativeVar

from pharmaflow.errors import Problem, quoted
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import choose, maximum, minimum
from pharmaflow.flowsheet.model.builder import KeyRule, UnitBuilder
from pharmaflow.flowsheet.streams import AMBIENT, TEMPERATURE_FLOW, component_of, components_in, mass_keys
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Metric, Reading, Review, Unit
from pharmaflow.parameters import Measure, Parameters, Switch
from pharmaflow.quantities import Quantity, show, show_time
from pharmaflow.units.balances.vessel_start import Filling, FixedVolume, keepers, shared
from pharmaflow.units.balances.volumes import lacking, typical_density, volume_inflow, volume_of

VolumeFlow = Annotated[Quantity, Measure("L/h", least=0)]
HEEL = 1e-5
"""Of the working volume. The outflow fades over so much above empty, and the overflow builds up over about so much
above full. Switches there would do the same, but would leave the equations without derivatives."""


class Drain(Parameters):
    """Outflow by gravity: outflow·(volume/at)^exponent."""

    outflow: VolumeFlow
    """The flow when the vessel holds `at`."""
    at: Annotated[Quantity, Measure("L", above=0, constant=True)]
    """Any volume at which the flow is known."""
    exponent: Annotated[Quantity, Measure("", least=0.1, most=3, constant=True)] = Quantity(0.5)
    """0.5 for an orifice below upright walls (Torricelli), and 1 for laminar flow."""


class Beginning(NamedTuple):
    at_volume: bool
    """Nothing determines a steady level."""
    filler: tuple[str, ...]
    """What it holds, in equal masses, if nothing flows in to decide that."""


class Vessel(Unit):
    """d(content)/dt = inflow + made − (outflow + overflow)·content/volume, for all that a stream carries."""

    outlets = ("outlet", "overflow")
    has_holdup = True
    convolvable = False
    readings: ClassVar[Mapping[str, Reading]] = {
        "volume": Reading("L", "Volume inside", default=True, least=0),
        "inflow": Reading("L/h", "Volume flow in", least=0),
        "outflow": Reading("L/h", "Volume flow out, without any overflow", default=True, least=0),
        "outflow_setting": Reading("L/h", "What the pump is set to, or the open drain would pass", least=0),
        "overflowed": Reading("kg", "The mass that has overflowed so far", least=0),
    }

    volume: FixedVolume | None = None
    """Where it starts, if nothing determines a steady level. By default, its level controller's setpoint."""
    capacity: Annotated[Quantity, Measure("L", above=0, constant=True)] | None = None
    """Beyond this it overflows, by the outlet `overflow`. Without it, there is no limit."""
    outflow: VolumeFlow | None = None
    """The pump's setting, unless a controller sets it."""
    drain: Drain | None = None
    """In place of a pump, an outlet that drains by gravity."""
    blocked: Annotated[bool, Switch()] = False
    """While true, nothing passes the outlet, though `outflow_setting` still shows."""
    initial: Filling | None = None
    """What it holds at the start, if not the steady contents."""

    def hold(self, block: Any, sheet: UnitBuilder, keys: tuple[str, ...]) -> None:
        """Inside `build`: add `content` by key, with `mass`, `volume` and the flows that follow from it."""
        time, heel = sheet.time, HEEL * sheet.derived["size"]
        block.content = Var(keys, time)
        block.accumulation = DerivativeVar(block.content, wrt=time)
        block.mass = Expression(time, rule=lambda _, t: sum(block.content[key, t] for key in mass_keys(keys)))
        block.volume = Expression(time, rule=lambda _, t: volume_of(sheet, self.contents(block, keys, t), t))
        block.inflow = Expression(time, rule=lambda _, t: volume_inflow(sheet, t))
        block.wetted = Expression(time, rule=lambda _, t: maximum(block.volume[t], heel))

        @block.Expression(time)
        def setting(_: Any, t: float) -> Any:
            if drain := self.drain:
                return drain.outflow[t] * (block.wetted[t] / drain.at[t]) ** drain.exponent[t]
            return maximum(self.outflow[t], 0.0)  # type: ignore[index]

        @block.Expression(time)
        def turnover(_: Any, t: float) -> Any:
            return (1 - self.blocked[t]) * block.setting[t] / block.wetted[t]  # type: ignore[index]

        @block.Expression(time)
        def spillage(_: Any, t: float) -> Any:
            if self.capacity is None:
                return 0.0
            return maximum(0.0, block.volume[t] - self.capacity[t]) / (sheet.derived["spill_time"] * block.wetted[t])

    @staticmethod
    def contents(block: Any, keys: tuple[str, ...], t: float) -> dict[str, Any]:
        return {key: block.content[key, t] for key in keys}

    def balance(
        self, block: Any, sheet: UnitBuilder, guess: Mapping[str, Any], source: KeyRule, content: KeyRule
    ) -> None:
        """Inside `build`: the balances, with all that flows in or is made as `source`, and then the start and tags."""
        keys, now = tuple(guess), sheet.now

        @block.Constraint(keys, sheet.time)
        def balances(_: Any, key: str, t: float) -> Any:
            leaving = (block.turnover[t] + block.spillage[t]) * block.content[key, t]
            return block.accumulation[key, t] == source(key, t) - leaving

        sheet.send(lambda key, t: block.turnover[t] * content(key, t))
        sheet.send(lambda key, t: block.spillage[t] * content(key, t), "overflow")
        sheet.holds(content)

        flushing = shared(sheet, "flushing", {"rate": block.inflow[now] / self._given_volume(block, sheet)})["rate"]
        for key, amount in guess.items():
            state = block.content[key, now]
            steady = source(key, now) - flushing * state if sheet.structure.at_volume else None  # type: ignore[attr-defined]
            sheet.start(state, guess=amount, steady=steady, empty=0.0, scale=self.scale_of(sheet, key), positive=True)
        if self.initial:
            for key, amount in self.overridden(block, sheet, self.contents(block, keys, now)).items():
                sheet.initially(block.content[key, now], amount)
        self._report(block, sheet, keys)

    def _given_volume(self, block: Any, sheet: UnitBuilder) -> Any:
        """`volume`, moved so that a vessel that starts empty or full already passes on what it cannot hold."""
        now, heel, given = sheet.now, HEEL * sheet.derived["size"], sheet.derived["start_volume"]
        inflow, drawn = block.inflow[now], (1 - self.blocked[now]) * block.setting[now]  # type: ignore[index]
        least = heel * maximum(choose(inflow < drawn, inflow / drawn, 1.0), 1e-4)
        if self.capacity is None:
            return maximum(given, least)
        spilling = given + sheet.derived["spill_time"] * maximum(inflow - drawn, 0.0)
        return choose(given < self.capacity[now], maximum(given, least), spilling)

    def overridden(self, block: Any, sheet: UnitBuilder, steady: Mapping[str, Any]) -> Mapping[str, Any]:
        return self.initial.filled(sheet, steady) if self.initial else steady

    def scale_of(self, sheet: UnitBuilder, key: str) -> Any:
        mass = 0.01 * sheet.derived["size"] * sheet.derived["density"]
        return mass if mass_keys([key]) else mass * AMBIENT if key == TEMPERATURE_FLOW else None

    def speck(self, sheet: UnitBuilder) -> Any:
        """Inside `build`: a mass that keeps ratios finite in an empty vessel."""
        return 1e-4 * HEEL * sheet.derived["size"] * sheet.derived["density"]

    def flushed(self, block: Any, sheet: UnitBuilder, keys: tuple[str, ...]) -> dict[str, Any]:
        """Inside `build`: the steady contents, were nothing made."""
        now, inlet, start = sheet.now, sheet.inlet(), sheet.structure
        fed, inflow = inlet.total(now) > inlet.flow_floor, maximum(block.inflow[now], 0.0)
        resting = maximum(sheet.derived["resting_volume"] + sheet.derived["resting_slope"] * inflow, 0.0)
        volume = choose(fed, resting, sheet.derived["start_volume"])
        if self.drain and not start.at_volume:  # type: ignore[attr-defined]
            volume = self.drain.at[now] * (inflow / self.drain.outflow[now]) ** (1 / self.drain.exponent[now])
        if self.capacity is not None:
            volume = minimum(volume, self.capacity[now])
        filler = dict.fromkeys(start.filler, 1.0)  # type: ignore[attr-defined]
        filler[TEMPERATURE_FLOW] = AMBIENT * len(filler)
        room = volume_of(sheet, filler, now)
        each = {key: choose(fed, inlet.get(key, now) / inflow, filler.get(key, 0.0) / room) for key in keys}
        return shared(sheet, "flushed", {key: volume * amount for key, amount in each.items()})

    def _report(self, block: Any, sheet: UnitBuilder, keys: tuple[str, ...]) -> None:
        def volume(t: float) -> Any:
            return block.volume[t] if self.capacity is None else minimum(block.volume[t], self.capacity[t])

        def share(chosen: list[str]) -> Any:
            return lambda t: sum(block.content[key, t] for key in chosen) / maximum(block.mass[t], self.speck(sheet))

        def mass(t: float) -> Any:
            return block.mass[t]

        sheet.report("volume", volume)
        sheet.report("inflow", lambda t: block.inflow[t])
        sheet.report("outflow", lambda t: block.turnover[t] * block.volume[t])
        sheet.report(
            "outflow_setting", lambda t: block.setting[t] * (block.volume[t] / block.wetted[t] if self.drain else 1)
        )
        typical = sheet.derived["size"] * sheet.derived["density"]
        sheet.integral("overflowed", lambda t: block.spillage[t] * block.mass[t], scale=typical)
        # A probe in a stirred vessel reads its contents, whether or not they flow.
        for name in components_in(keys):
            sheet.report(f"fraction.{name}", share([k for k in mass_keys(keys) if component_of(k) == name]), where=mass)
        if TEMPERATURE_FLOW in keys:
            sheet.report("temperature", share([TEMPERATURE_FLOW]), where=mass)

    def starts_at_volume(self, context: UnitContext) -> bool:
        """Whether nothing determines a steady level."""
        if self.blocked:
            return True
        if self.drain:
            return not self.drain.outflow or (self.volume is not None and not context.inflow)
        return not any(getattr(keeper, "settles_level", True) for keeper in keepers(context, "volume", "holdup"))

    def _levels(self, context: UnitContext) -> list[float]:
        """The volumes that the case names, the one to start from first."""
        setpoints = [getattr(keeper, "setpoint", None) for keeper in keepers(context, "volume", "holdup")]
        named = [self.volume, *(one for one in setpoints if isinstance(one, Quantity) and one.dimension.si == "m^3")]
        return [float(one) for one in (*named, self.initial.volume if self.initial else None) if one is not None]

    def structure(self, context: UnitContext) -> Beginning:
        fed = [
            key
            for link in context.scenario.plant.arriving[context.name]
            for key in context.scenario.stream_keys[link[:2]]
        ]
        return Beginning(self.starts_at_volume(context), tuple(dict.fromkeys(mass_keys(fed))))

    def derived(self, context: UnitContext) -> Mapping[str, float]:
        density, levels, duration = typical_density(context), self._levels(context), context.scenario.duration
        flow = max(context.flow_scale / density, self.outflow or 0.0)
        # A start from next to nothing says little about the volume at which the vessel works.
        named = [one for one in (*levels, self.capacity, self.drain and self.drain.at) if one]
        size = float(max(min(named), 1e-3 * max(named))) if named else flow * duration
        pinned = self.starts_at_volume(context)
        start = levels[0] if levels else 0.0 if pinned else size
        laws = [] if pinned else [one for one in keepers(context, "volume") if hasattr(one, "resting_level")]
        resting, slope = laws[0].resting_level() if laws else (start, 0.0)  # type: ignore[attr-defined]
        return {
            "size": size,
            "density": density,
            "start_volume": start,
            "resting_volume": resting,
            "resting_slope": slope,
            "spill_time": HEEL * min((self.capacity or size) / flow, duration / 10),
        }

    def time_scale(self, context: UnitContext) -> float | None:
        own = self.derived(context)
        return (own["start_volume"] or own["size"]) * own["density"] / context.flow_scale / 2

    def check_parameters(self) -> Iterator[Problem]:
        if self.drain and self.outflow is not None:
            yield Problem("drain", "give outflow for a pump or drain for gravity, not both")
        for key, volume in (("volume", self.volume), ("initial.volume", self.initial and self.initial.volume)):
            if volume and self.capacity and volume > self.capacity:
                unit = volume.unit
                yield Problem(key, f"{show(volume, unit)} is more than the capacity, {show(self.capacity, unit)}")

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        yield from lacking(context, "density", context.keys)
        driver = context.scenario.drivers.get(f"{context.name}.outflow")
        stated = self._levels(context) or (self.initial and self.initial.holdup is not None)
        if self.drain and driver:
            yield Problem("drain", f"{quoted(driver)} sets the outflow, which needs a pump; remove one of the two")
        if not (self.drain or driver) and self.outflow is None:
            yield Problem("outflow", "is missing; give it, or a drain, or a level controller for this vessel")
        elif context.scenario.start == "steady" and self.starts_at_volume(context) and not stated:
            yield Problem("volume", "is missing; nothing determines a steady level, so say where it starts")
        if self.initial:
            yield from self.initial.check_in_plant(context)

    def review(self, trajectory: Trajectory, context: UnitContext) -> Review:
        name, time, own = context.name, trajectory.time, self.derived(context)
        volume, setting, spilt = (trajectory[f"{name}.{key}"] for key in ("volume", "outflow_setting", "overflowed"))
        heel, warnings = HEEL * own["size"], []
        if spilt[-1] > heel * own["density"]:
            first = time[np.argmax(spilt > 0.5 * heel * own["density"])]
            since = "from the start" if volume[0] >= own["size"] and spilt[1] > 0 else f"first by {show_time(first)}"
            fate = "leaves the plant" if self.destinations()["overflow"] is None else "goes on by its overflow"
            warnings.append(f"{name}: it overflows, {since}; {show(spilt[-1], 'kg', 3)} {fate}.")
        drawn = (np.maximum.accumulate(volume) > 2 * heel) | (not self.drain and setting > 0)
        if (dry := drawn & (volume < heel) & ((time > 0) | (setting > trajectory[f"{name}.inflow"]))).any():
            first, last = time[dry][[0, -1]]
            until = "still dry at the end" if dry[-1] else f"last dry at {show_time(last)}"
            warnings.append(f"{name}: it runs dry by {show_time(first)} ({until}), and passes on only what flows in.")
        warnings += self._doubts_about_start(trajectory, context)
        return Review({"overflowed": Metric(float(spilt[-1]), "kg")}, warnings=tuple(warnings))

    def _doubts_about_start(self, trajectory: Trajectory, context: UnitContext) -> Iterator[str]:
        name, filler = context.name, self.structure(context).filler
        volume, inflow = trajectory[f"{name}.volume"][0], trajectory[f"{name}.inflow"][0]
        described = (self.initial or Filling()).fixes_composition(filler)
        if volume > 0 and not (inflow > 0 or context.inflow or described):
            yield (
                f"{name}: nothing flows in at the start, so it is taken to hold equal masses of "
                f"{', '.join(components_in(filler))}; `initial.fraction` gives the composition."
            )
        steady = context.scenario.start == "steady" and not self.initial
        if self.drain and self.volume is not None and steady and abs(volume - self.volume) > 0.01 * volume:
            yield (
                f"{name}: it starts at {show(volume, self.volume.unit)}, where its drain passes the inflow, and not at "
                "its `volume`; `initial.volume` starts it elsewhere."
            )
