"""What tanks and crystallisers share: a mixed volume that is pumped or drains, runs dry and overflows."""

from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar, NamedTuple, cast

import numpy as np
from pyomo.core import Expression, Var
from pyomo.dae import DerivativeVar

from pharmaflow.errors import Problem, quoted
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import choose, maximum, minimum
from pharmaflow.flowsheet.model.builder import KeyRule, Rule, UnitBuilder
from pharmaflow.flowsheet.streams import AMBIENT, TEMPERATURE_FLOW, component_of, components_in, mass_keys
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Metric, Reading, Review, Unit
from pharmaflow.parameters import Measure, Parameters, Switch
from pharmaflow.quantities import Quantity, show, show_time
from pharmaflow.units.balances.vessel_start import (
    FixedVolume,
    VesselInitial,
    add_expressions,
    controllers_of,
    setpoints_of,
)
from pharmaflow.units.balances.volumes import check_property, typical_density, volume_inflow, volume_of

VolumeFlow = Annotated[Quantity, Measure("L/h", least=0)]
HEEL = 1e-5
"""A share of the working volume. The outflow fades over this much above empty, and the overflow builds up over about
this much above full. Switches would do the same, but would leave the equations without derivatives."""
TYPICAL_FILLING_TIME = 3600.0
"""In seconds. It relates a typical volume to a typical flow, where the case gives only one of them."""


class Drain(Parameters):
    """Outflow by gravity: outflow·(volume/at)^exponent."""

    outflow: VolumeFlow
    """The flow when the vessel holds `at`."""
    at: Annotated[Quantity, Measure("L", above=0, constant=True)]
    """Any volume at which the flow is known."""
    exponent: Annotated[Quantity, Measure("", least=0.1, most=3, constant=True)] = Quantity(0.5)
    """0.5 for an orifice below upright walls (Torricelli), and 1 for laminar flow."""


class VesselStart(NamedTuple):
    """The choices about the start that decide which equations a vessel has."""

    at_volume: bool
    """Whether it starts at its `volume`, because nothing determines a steady level."""
    default_keys: tuple[str, ...]
    """What it holds, in equal masses, if nothing flows in to decide that."""


class Vessel(Unit):
    """A CSTR of variable volume. For each amount that a stream carries:

        d(content)/dt = inflow + generation − (dilution_rate + overflow_rate)·content
        volume = Σ mass/density
        dilution_rate = outflow/volume,   overflow_rate = overflow/volume

    The Pyomo block has the two rates under the names `turnover` and `spillage`. A subclass's `build` calls
    `add_holdup`, adds its own kinetics, and then calls `add_balances`.
    """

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
    initial: VesselInitial | None = None
    """What it holds at the start, if not the steady contents."""

    # The equations

    def add_holdup(self, block: PyomoBlock, sheet: UnitBuilder, keys: tuple[str, ...]) -> None:
        """Inside `build`: add the states, `content` by key, with the mass, volume and flows that follow from them."""
        time, heel = sheet.time, HEEL * sheet.derived["size"]

        def outflow_setting(_: PyomoBlock, t: float) -> Expr:
            if drain := self.drain:
                return drain.outflow[t] * (block.wetted[t] / drain.at[t]) ** drain.exponent[t]
            return maximum(self.outflow[t], 0.0)  # type: ignore[index]

        def dilution_rate(_: PyomoBlock, t: float) -> Expr:
            return (1 - self.blocked[t]) * block.setting[t] / block.wetted[t]  # type: ignore[index]

        def overflow_rate(_: PyomoBlock, t: float) -> Expr:
            if self.capacity is None:
                return 0.0
            excess = maximum(0.0, block.volume[t] - self.capacity[t])
            return excess / (sheet.derived["spill_time"] * block.wetted[t])

        block.content = Var(keys, time)
        block.accumulation = DerivativeVar(block.content, wrt=time)
        block.mass = Expression(time, rule=lambda _, t: sum(block.content[key, t] for key in mass_keys(keys)))
        block.volume = Expression(time, rule=lambda _, t: volume_of(sheet, self.contents(block, keys, t), t))
        block.inflow = Expression(time, rule=lambda _, t: volume_inflow(sheet, t))
        # This volume is never less than the heel, so it is safe to divide by.
        block.wetted = Expression(time, rule=lambda _, t: maximum(block.volume[t], heel))
        block.setting = Expression(time, rule=outflow_setting)
        block.turnover = Expression(time, rule=dilution_rate)
        block.spillage = Expression(time, rule=overflow_rate)

    def add_balances(
        self, block: PyomoBlock, sheet: UnitBuilder, guess: Mapping[str, Expr], source: KeyRule, content: KeyRule
    ) -> None:
        """Inside `build`: add a balance for each key of `guess`, the outlets, the initial condition and the tags.

        `source` is all that flows in or is made, and `content` is the amount inside under any key of the outlet.
        """
        keys = tuple(guess)

        @block.Constraint(keys, sheet.time)
        def balances(_: PyomoBlock, key: str, t: float) -> Expr:
            dilution_rate, overflow_rate = block.turnover[t], block.spillage[t]
            outflow = (dilution_rate + overflow_rate) * block.content[key, t]
            return block.accumulation[key, t] == source(key, t) - outflow

        sheet.send(lambda key, t: block.turnover[t] * content(key, t))
        sheet.send(lambda key, t: block.spillage[t] * content(key, t), "overflow")
        sheet.holds(content)
        self._add_initial_condition(block, sheet, guess, source)
        self._report(block, sheet, keys)

    @staticmethod
    def contents(block: PyomoBlock, keys: tuple[str, ...], t: float) -> dict[str, Expr]:
        return {key: block.content[key, t] for key in keys}

    def mass_floor(self, sheet: UnitBuilder) -> Expr:
        """Inside `build`: a mass too small to matter, which keeps ratios finite in an empty vessel."""
        return 1e-4 * HEEL * sheet.derived["size"] * sheet.derived["density"]

    def _report(self, block: PyomoBlock, sheet: UnitBuilder, keys: tuple[str, ...]) -> None:
        def volume(t: float) -> Expr:
            return block.volume[t] if self.capacity is None else minimum(block.volume[t], self.capacity[t])

        def per_unit_mass(chosen: list[str]) -> Rule:
            return lambda t: (
                sum(block.content[key, t] for key in chosen) / maximum(block.mass[t], self.mass_floor(sheet))
            )

        def mass(t: float) -> Expr:
            return block.mass[t]

        sheet.report("volume", volume)
        sheet.report("inflow", lambda t: block.inflow[t])
        sheet.report("outflow", lambda t: block.turnover[t] * block.volume[t])
        sheet.report(
            "outflow_setting", lambda t: block.setting[t] * (block.volume[t] / block.wetted[t] if self.drain else 1)
        )
        typical_mass = sheet.derived["size"] * sheet.derived["density"]
        sheet.integral("overflowed", lambda t: block.spillage[t] * block.mass[t], scale=typical_mass)
        # A probe in a stirred vessel reads its contents, whether or not they flow.
        for name in components_in(keys):
            phases = [key for key in mass_keys(keys) if component_of(key) == name]
            sheet.report(f"fraction.{name}", per_unit_mass(phases), where=mass)
        if TEMPERATURE_FLOW in keys:
            sheet.report("temperature", per_unit_mass([TEMPERATURE_FLOW]), where=mass)

    # The initial condition

    def steady_guess(self, block: PyomoBlock, sheet: UnitBuilder, keys: tuple[str, ...]) -> dict[str, Expr]:
        """Inside `build`: the steady contents if nothing were made, which have the feed's composition."""
        now, inlet, start = sheet.now, sheet.inlet(), cast(VesselStart, sheet.structure)
        is_fed, inflow = inlet.total(now) > inlet.flow_floor, maximum(block.inflow[now], 0.0)
        controlled_volume = maximum(sheet.derived["resting_volume"] + sheet.derived["resting_slope"] * inflow, 0.0)
        volume = choose(is_fed, controlled_volume, sheet.derived["start_volume"])
        if self.drain and not start.at_volume:
            volume = self.drain.at[now] * (inflow / self.drain.outflow[now]) ** (1 / self.drain.exponent[now])
        if self.capacity is not None:
            volume = minimum(volume, self.capacity[now])
        default = dict.fromkeys(start.default_keys, 1.0)
        default[TEMPERATURE_FLOW] = AMBIENT * len(default)
        default_volume = volume_of(sheet, default, now)
        concentrations = {
            key: choose(is_fed, inlet.get(key, now) / inflow, default.get(key, 0.0) / default_volume) for key in keys
        }
        return add_expressions(
            sheet, "flushed", {key: volume * concentration for key, concentration in concentrations.items()}
        )

    def _add_initial_condition(
        self, block: PyomoBlock, sheet: UnitBuilder, guess: Mapping[str, Expr], source: KeyRule
    ) -> None:
        now, start = sheet.now, cast(VesselStart, sheet.structure)
        # Where the level is free, the composition is the steady one of a vessel that is kept at the given volume.
        dilution_rate = add_expressions(
            sheet, "flushing", {"rate": block.inflow[now] / self._start_volume(block, sheet)}
        )["rate"]
        for key, amount in guess.items():
            state = block.content[key, now]
            steady = source(key, now) - dilution_rate * state if start.at_volume else None
            sheet.start(state, guess=amount, steady=steady, empty=0.0, scale=self.scale_of(sheet, key), positive=True)
        if self.initial:
            for key, amount in self.initial_content(sheet, self.contents(block, tuple(guess), now)).items():
                sheet.initially(block.content[key, now], amount)

    def _start_volume(self, block: PyomoBlock, sheet: UnitBuilder) -> Expr:
        """`volume`, moved so that a vessel that starts empty or full already passes on what it cannot hold."""
        now, heel, given = sheet.now, HEEL * sheet.derived["size"], sheet.derived["start_volume"]
        inflow, outflow = block.inflow[now], (1 - self.blocked[now]) * block.setting[now]  # type: ignore[index]
        dry_volume = heel * maximum(choose(inflow < outflow, inflow / outflow, 1.0), 1e-4)
        if self.capacity is None:
            return maximum(given, dry_volume)
        overflowing_volume = given + sheet.derived["spill_time"] * maximum(inflow - outflow, 0.0)
        return choose(given < self.capacity[now], maximum(given, dry_volume), overflowing_volume)

    def initial_content(self, sheet: UnitBuilder, steady: Mapping[str, Expr]) -> Mapping[str, Expr]:
        """Inside `build`: the steady contents, changed as the table `initial` asks."""
        return self.initial.fill(sheet, steady) if self.initial else steady

    def scale_of(self, sheet: UnitBuilder, key: str) -> Expr:
        """Inside `build`: a state's typical size, for tolerances, or None to leave it to the solver."""
        mass = 0.01 * sheet.derived["size"] * sheet.derived["density"]
        if mass_keys([key]):
            return mass
        return mass * AMBIENT if key == TEMPERATURE_FLOW else None

    def starts_at_volume(self, context: UnitContext) -> bool:
        """Whether nothing determines a steady level."""
        if self.blocked:
            return True
        if self.drain:
            return not self.drain.outflow or (self.volume is not None and not context.inflow)
        controllers = controllers_of(context, "volume", "holdup")
        return not any(getattr(controller, "settles_level", True) for controller in controllers)

    def _given_volumes(self, context: UnitContext) -> list[float]:
        """The volumes that the case names, with the one to start from first."""
        setpoints = setpoints_of(controllers_of(context, "volume", "holdup"), "m^3")
        volumes = [self.volume, *setpoints, self.initial.volume if self.initial else None]
        return [float(volume) for volume in volumes if volume is not None]

    def structure(self, context: UnitContext) -> VesselStart:
        links = context.scenario.plant.arriving[context.name]
        arriving = [key for link in links for key in context.scenario.stream_keys[link.source, link.outlet]]
        return VesselStart(self.starts_at_volume(context), tuple(dict.fromkeys(mass_keys(arriving))))

    def derived(self, context: UnitContext) -> Mapping[str, float]:
        """`size` is the working volume. A level controller settles at resting_volume + resting_slope·inflow."""
        density, levels = typical_density(context), self._given_volumes(context)
        flow = max(context.flow_scale / density, self.outflow or 0.0)
        volumes = [volume for volume in (*levels, self.capacity, self.drain and self.drain.at) if volume]
        # A start from next to nothing says little about the volume at which the vessel works.
        size = float(max(min(volumes), 1e-3 * max(volumes))) if volumes else flow * TYPICAL_FILLING_TIME
        at_volume = self.starts_at_volume(context)
        default_volume = 0.0 if at_volume else size
        start_volume = levels[0] if levels else default_volume
        controllers = [] if at_volume else controllers_of(context, "volume")
        steady_levels = (one.resting_level() for one in controllers if hasattr(one, "resting_level"))
        resting_volume, resting_slope = next(steady_levels, (start_volume, 0.0))
        return {
            "size": size,
            "density": density,
            "start_volume": start_volume,
            "resting_volume": resting_volume,
            "resting_slope": resting_slope,
            "spill_time": HEEL * min((self.capacity or size) / flow, TYPICAL_FILLING_TIME),
        }

    @staticmethod
    def typical_residence_time(derived: Mapping[str, float], context: UnitContext) -> float:
        return (derived["start_volume"] or derived["size"]) * derived["density"] / context.flow_scale

    def time_scale(self, context: UnitContext) -> float | None:
        return self.typical_residence_time(self.derived(context), context) / 2

    # Checks and findings

    def check_parameters(self) -> Iterator[Problem]:
        if self.drain and self.outflow is not None:
            yield Problem("drain", "give outflow for a pump or drain for gravity, not both")
        for key, volume in (("volume", self.volume), ("initial.volume", self.initial and self.initial.volume)):
            if volume and self.capacity and volume > self.capacity:
                unit = volume.unit
                yield Problem(key, f"{show(volume, unit)} is more than the capacity, {show(self.capacity, unit)}")

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        yield from check_property(context, "density", context.keys)
        driver = context.scenario.drivers.get(f"{context.name}.outflow")
        volume_given = self._given_volumes(context) or (self.initial and self.initial.holdup is not None)
        if self.drain and driver:
            yield Problem("drain", f"{quoted(driver)} sets the outflow, which needs a pump; remove one of the two")
        if not (self.drain or driver) and self.outflow is None:
            yield Problem("outflow", "is missing; give it, or a drain, or a level controller for this vessel")
        elif context.scenario.start == "steady" and self.starts_at_volume(context) and not volume_given:
            yield Problem("volume", "is missing; nothing determines a steady level, so say where it starts")
        if self.initial:
            yield from self.initial.check_in_plant(context)

    def review(self, trajectory: Trajectory, context: UnitContext) -> Review:
        derived = self.derived(context)
        warnings = (
            *self._warn_of_overflow(trajectory, context.name, derived),
            *self._warn_of_running_dry(trajectory, context.name, derived),
            *self._warn_of_start(trajectory, context),
        )
        overflowed = float(trajectory[f"{context.name}.overflowed"][-1])
        return Review({"overflowed": Metric(overflowed, "kg")}, warnings=warnings)

    def _warn_of_overflow(self, trajectory: Trajectory, name: str, derived: Mapping[str, float]) -> Iterator[str]:
        volume, overflowed = trajectory[f"{name}.volume"], trajectory[f"{name}.overflowed"]
        heel_mass = HEEL * derived["size"] * derived["density"]
        if overflowed[-1] > heel_mass:
            first = trajectory.time[np.argmax(overflowed > 0.5 * heel_mass)]
            starts_full = volume[0] >= derived["size"] and overflowed[1] > 0
            since = "from the start" if starts_full else f"first by {show_time(first)}"
            fate = "leaves the plant" if self.destinations()["overflow"] is None else "goes on by its overflow"
            yield f"{name}: it overflows, {since}; {show(overflowed[-1], 'kg', 3)} {fate}."

    def _warn_of_running_dry(self, trajectory: Trajectory, name: str, derived: Mapping[str, float]) -> Iterator[str]:
        time, heel = trajectory.time, HEEL * derived["size"]
        volume, setting, inflow = (trajectory[f"{name}.{key}"] for key in ("volume", "outflow_setting", "inflow"))
        was_filled = np.maximum.accumulate(volume) > 2 * heel
        is_pumped = not self.drain and setting > 0
        # A vessel that is empty only at the first instant, and filling, has not run dry.
        is_empty = (volume < heel) & ((time > 0) | (setting > inflow))
        dry = (was_filled | is_pumped) & is_empty
        if dry.any():
            first, last = time[dry][[0, -1]]
            until = "still dry at the end" if dry[-1] else f"last dry at {show_time(last)}"
            yield f"{name}: it runs dry by {show_time(first)} ({until}), and passes on only what flows in."

    def _warn_of_start(self, trajectory: Trajectory, context: UnitContext) -> Iterator[str]:
        name, default_keys = context.name, self.structure(context).default_keys
        volume, inflow = trajectory[f"{name}.volume"][0], trajectory[f"{name}.inflow"][0]
        composition_given = (self.initial or VesselInitial()).fixes_composition(default_keys)
        if volume > 0 and not (inflow > 0 or context.inflow or composition_given):
            yield (
                f"{name}: nothing flows in at the start, so it is taken to hold equal masses of "
                f"{', '.join(components_in(default_keys))}; `initial.fraction` gives the composition."
            )
        steady = context.scenario.start == "steady" and not self.initial
        if self.drain and self.volume is not None and steady and abs(volume - self.volume) > 0.01 * volume:
            yield (
                f"{name}: it starts at {show(volume, self.volume.unit)}, where its drain passes the inflow, and not at "
                "its `volume`; `initial.volume` starts it elsewhere."
            )
