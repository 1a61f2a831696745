"""What tanks and crystallisers share: a mixed volume that is pumped or drains, runs dry and overflows."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar, cast

from pyomo.core import Expression, Var
from pyomo.dae import DerivativeVar

from pharmaflow.errors import Problem, quoted
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import choose, maximum, minimum
from pharmaflow.flowsheet.model.builder import KeyRule, Rule, UnitBuilder
from pharmaflow.flowsheet.model.transport import STOPPED
from pharmaflow.flowsheet.reactions import Reaction
from pharmaflow.flowsheet.sizes import size_keys, typical_amount
from pharmaflow.flowsheet.streams import AMBIENT, TEMPERATURE_FLOW, component_of, components_in, mass_keys
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Metric, Reading, Review, Unit
from pharmaflow.parameters import Measure, Parameters, Switch, Temperature
from pharmaflow.quantities import Quantity, show
from pharmaflow.units.balances.energy import HEATING, arriving_feeds, heat_capacity_of, mixed_temperature, warming_rate
from pharmaflow.units.balances.jacket import TEMPERATURE_SCALE, Jacket
from pharmaflow.units.balances.reaction_network import is_extent
from pharmaflow.units.balances.size_tags import check_sizes
from pharmaflow.units.balances.vessel_start import (
    FixedVolume,
    VesselInitial,
    VesselStart,
    add_expressions,
    controllers_of,
    declared_keys,
    setpoints_of,
    streamed_keys,
)
from pharmaflow.units.balances.vessel_warnings import warn_of_overflow, warn_of_running_dry, warn_of_start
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


class Vessel(Unit):
    """A CSTR of variable volume. For each amount that a stream carries:

        d(content)/dt = inflow + generation − (dilution_rate + overflow_rate)·content
        volume = Σ mass/density
        dilution_rate = outflow/volume,   overflow_rate = overflow/volume

    The Pyomo block has the two rates under the names `turnover` and `spillage`. A subclass's `build` calls
    `add_holdup`, adds its temperature and its own kinetics, and then calls `add_balances`.
    """

    outlets = ("outlet", "overflow")
    has_holdup = True
    convolvable = False
    reports_sizes: ClassVar[bool] = True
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
    """The pump's setting, unless a controller sets it. A vessel with `initial` and no `to` needs none."""
    drain: Drain | None = None
    """In place of a pump, an outlet that drains by gravity."""
    blocked: Annotated[bool, Switch()] = False
    """While true, nothing passes the outlet, though `outflow_setting` still shows."""
    temperature: Temperature | None = None
    """Holds the contents at this temperature."""
    jacket: Jacket | None = None
    """In place of `temperature`. An energy balance then gives the temperature."""
    initial: VesselInitial | None = None
    """What it holds at the start, if not the steady contents. With it, the vessel needs no feed."""

    # The equations

    def add_holdup(self, block: PyomoBlock, sheet: UnitBuilder, keys: tuple[str, ...]) -> None:
        """Inside `build`: add the states, `content` by key, with the mass, volume and flows that follow from them."""
        time, heel = sheet.time, HEEL * sheet.derived["size"]

        def outflow_setting(_: PyomoBlock, t: float) -> Expr:
            if drain := self.drain:
                return drain.outflow[t] * (block.wetted[t] / drain.at[t]) ** drain.exponent[t]
            return 0.0 if self.outflow is None else maximum(self.outflow[t], 0.0)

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

    def add_temperature(self, block: PyomoBlock, sheet: UnitBuilder) -> Rule:
        """Inside `build`: add the temperature that is held, or else the state for `add_energy_balance`."""
        if (held := self.temperature) is None:
            block.temperature = Var(sheet.time, initialize=AMBIENT)
        else:
            block.temperature = Expression(sheet.time, rule=lambda _, t: held[t])
        sheet.report("temperature", lambda t: block.temperature[t], where=lambda t: block.mass[t])
        return lambda t: block.temperature[t]

    def feed_temperature(self, sheet: UnitBuilder, keys: tuple[str, ...]) -> Rule:
        """Inside `build`: the temperature of contents that only mix, which they do by mass."""
        block, floor = sheet.block, self.mass_floor(sheet)
        if TEMPERATURE_FLOW not in keys:
            return lambda t: AMBIENT
        return lambda t: choose(
            block.mass[t] > floor, block.content[TEMPERATURE_FLOW, t] / maximum(block.mass[t], floor), AMBIENT
        )

    def add_energy_balance(self, block: PyomoBlock, sheet: UnitBuilder, keys: tuple[str, ...], released: Rule) -> None:
        """Inside `build`: add the balance for `block.temperature`, given the heat that is released inside."""
        now, jacket = sheet.now, self.jacket
        wall = jacket and jacket.add_balance(block, sheet, lambda t: block.temperature[t])

        def heating(t: float) -> Expr:
            return jacket.conductance[t] * (wall(t) - block.temperature[t]) if jacket and wall else 0.0

        def warming(heat: Expr, t: float) -> Expr:
            heat_capacity, floor = (
                heat_capacity_of(sheet, self.contents(block, keys, t), t),
                1e3 * self.mass_floor(sheet),
            )
            return warming_rate(block.temperature[t], heat_capacity, arriving_feeds(sheet, t), heat, floor)

        block.warming = DerivativeVar(block.temperature, wrt=sheet.time)

        @block.Constraint(sheet.time)
        def energy_balance(_: PyomoBlock, t: float) -> Expr:
            return block.warming[t] == warming(released(t) + heating(t), t)

        guess = sheet.derived["held_at"] if "held_at" in sheet.derived else mixed_temperature(sheet, jacket)
        # Nothing has happened to a batch yet, so it has released no heat.
        steady = warming(heating(now), now) if cast(VesselStart, sheet.structure).is_batch else None
        sheet.start(block.temperature[now], guess=guess, steady=steady, scale=TEMPERATURE_SCALE, positive=True)
        if self.initial and self.initial.temperature is not None:
            sheet.initially(block.temperature[now], self.initial.temperature[now])
        sheet.report("heating", heating)

    def add_balances(
        self, block: PyomoBlock, sheet: UnitBuilder, keys: tuple[str, ...], source: KeyRule, content: KeyRule
    ) -> None:
        """Inside `build`: add a balance for each key, the outlets, the initial condition and the tags.

        `source` is all that flows in or is made, and `content` is the amount inside under any key of the outlet.
        """

        @block.Constraint(keys, sheet.time)
        def balances(_: PyomoBlock, key: str, t: float) -> Expr:
            dilution_rate, overflow_rate = block.turnover[t], block.spillage[t]
            outflow = (dilution_rate + overflow_rate) * block.content[key, t]
            return block.accumulation[key, t] == source(key, t) - outflow

        sheet.send(lambda key, t: block.turnover[t] * content(key, t))
        sheet.send(lambda key, t: block.spillage[t] * content(key, t), "overflow")
        sheet.holds(content)
        self._add_initial_condition(block, sheet, keys, source)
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

    def has_energy_balance(self, reactions: Mapping[str, Reaction]) -> bool:
        """`reactions` are all those of the case."""
        return self.temperature is None

    def made_keys(self, context: UnitContext) -> tuple[str, ...]:
        """The keys that the vessel's own kinetics can make."""
        return ()

    def carries(self, port: str, arriving: tuple[str, ...], site: UnitContext) -> tuple[str, ...]:
        keys = (*arriving, *self.made_keys(site))
        if self.temperature is not None or self.has_energy_balance(site.scenario.plant.reactions):
            keys += (TEMPERATURE_FLOW,)
        return (*keys, *self.initial.added_keys(keys, site.scenario)) if self.initial else keys

    def needs_feed(self) -> bool:
        return self.initial is None

    def results(self, context: UnitContext) -> Mapping[str, Reading]:
        return {**self.readings, **(HEATING if self.has_energy_balance(context.scenario.plant.reactions) else {})}

    # The initial condition

    def _feed_contents(self, block: PyomoBlock, sheet: UnitBuilder, keys: tuple[str, ...]) -> dict[str, Expr]:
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

    def steady_guess(self, block: PyomoBlock, sheet: UnitBuilder, feed: Mapping[str, Expr]) -> Mapping[str, Expr]:
        """Inside `build`: where the search for the steady contents begins, given those if nothing were made."""
        return feed

    def _add_initial_condition(
        self, block: PyomoBlock, sheet: UnitBuilder, keys: tuple[str, ...], source: KeyRule
    ) -> None:
        now, start = sheet.now, cast(VesselStart, sheet.structure)
        feed, states = self._feed_contents(block, sheet, keys), self.contents(block, keys, now)
        if start.is_batch:
            initial = guess = self.initial_content(sheet, feed, feed)
            residuals = {key: initial[key] - states[key] for key in keys}
        else:
            guess = self.steady_guess(block, sheet, feed)
            initial = self.initial_content(sheet, feed if start.is_charged else states, states) if self.initial else {}
            # Where the level is free, the composition is the steady one of a vessel that is kept at the given volume.
            flushing = add_expressions(
                sheet, "flushing", {"rate": block.inflow[now] / self._start_volume(block, sheet)}
            )
            # Nothing else determines the extent of a reaction in contents that stand still.
            rates = {
                key: maximum(flushing["rate"], 1 / STOPPED) if is_extent(key) else flushing["rate"] for key in keys
            }
            residuals = {key: source(key, now) - rates[key] * states[key] for key in keys if start.at_volume}
        for key, state in states.items():
            scale, positive = self.scale_of(sheet, key), not is_extent(key)
            sheet.start(state, guess=guess[key], steady=residuals.get(key), empty=0.0, scale=scale, positive=positive)
        for key, amount in initial.items():
            sheet.initially(states[key], amount)

    def _start_volume(self, block: PyomoBlock, sheet: UnitBuilder) -> Expr:
        """`volume`, moved so that a vessel that starts empty or full already passes on what it cannot hold."""
        now, heel, given = sheet.now, HEEL * sheet.derived["size"], sheet.derived["start_volume"]
        inflow, outflow = block.inflow[now], (1 - self.blocked[now]) * block.setting[now]  # type: ignore[index]
        dry_volume = heel * maximum(choose(inflow < outflow, inflow / outflow, 1.0), 1e-4)
        if self.capacity is None:
            return maximum(given, dry_volume)
        overflowing_volume = given + sheet.derived["spill_time"] * maximum(inflow - outflow, 0.0)
        return choose(given < self.capacity[now], maximum(given, dry_volume), overflowing_volume)

    def initial_content(
        self, sheet: UnitBuilder, basis: Mapping[str, Expr], usual: Mapping[str, Expr]
    ) -> Mapping[str, Expr]:
        """Inside `build`: the contents that the table `initial` asks for. See `VesselInitial.fill`."""
        return self.initial.fill(sheet, basis, usual) if self.initial else usual

    def scale_of(self, sheet: UnitBuilder, key: str) -> Expr:
        """Inside `build`: a state's typical size, for tolerances."""
        mass = 0.01 * sheet.derived["size"] * sheet.derived["density"]
        if size_keys([key]):
            return mass * typical_amount(key)
        return mass * AMBIENT if key == TEMPERATURE_FLOW else mass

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
        scenario, streamed, at_volume = context.scenario, streamed_keys(context), self.starts_at_volume(context)
        default_keys = declared_keys(components_in(streamed), streamed, scenario)
        if not self.initial:
            return VesselStart(at_volume, default_keys, (), is_charged=False, is_batch=False)
        charge_keys = declared_keys(self.initial.fraction, context.keys, scenario)
        flows_through = bool(context.inflow) and self._has_outflow(context)
        is_charged = scenario.start == "empty" or not flows_through or self.initial.describes_charge(streamed)
        is_batch = at_volume and not flows_through
        return VesselStart(at_volume, default_keys or charge_keys, charge_keys, is_charged, is_batch)

    def _has_outflow(self, context: UnitContext) -> bool:
        """Whether anything can leave at the start, as it can by the overflow of a vessel that starts full."""
        volumes = self._given_volumes(context)
        starts_full = bool(self.capacity and volumes and volumes[0] >= self.capacity)
        return bool(self.outflow or self.drain or context.is_driven("outflow") or starts_full)

    def supplied_keys(self, context: UnitContext) -> tuple[str, ...]:
        """The keys that are fed or charged."""
        return (*context.inlet_keys("inlet"), *self.structure(context).charge_keys)

    def has_known_temperature(self, context: UnitContext) -> bool:
        stated = (self.temperature, self.jacket, self.initial and self.initial.temperature)
        return any(value is not None for value in stated) or TEMPERATURE_FLOW in context.inlet_keys("inlet")

    def derived(self, context: UnitContext) -> Mapping[str, float]:
        """`size` is the working volume. A level controller settles at resting_volume + resting_slope·inflow.

        `held_at` is a temperature controller's setpoint.
        """
        density, levels = typical_density(context), self._given_volumes(context)
        flow = max(context.flow_scale / density, self.outflow or 0.0)
        if self.initial and self.initial.holdup is not None and not levels:
            levels = [min(self.initial.holdup / density, self.capacity or math.inf)]
        volumes = [volume for volume in (*levels, self.capacity, self.drain and self.drain.at) if volume]
        # A start from next to nothing says little about the volume at which the vessel works.
        size = float(max(min(volumes), 1e-3 * max(volumes))) if volumes else flow * TYPICAL_FILLING_TIME
        at_volume = self.starts_at_volume(context)
        default_volume = 0.0 if at_volume else size
        start_volume = levels[0] if levels else default_volume
        controllers = [] if at_volume else controllers_of(context, "volume")
        steady_levels = (one.resting_level() for one in controllers if hasattr(one, "resting_level"))
        resting_volume, resting_slope = next(steady_levels, (start_volume, 0.0))
        setpoints = setpoints_of(controllers_of(context, "temperature"), "K")
        return {
            **({"held_at": float(setpoints[0])} if setpoints else {}),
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
        if self.jacket and self.temperature is not None:
            yield Problem("jacket", "give a temperature to hold or a jacket, not both")
        if self.temperature is not None and self.initial and self.initial.temperature is not None:
            yield Problem("initial.temperature", "has no effect, since the contents are held at `temperature`")
        for key, volume in (("volume", self.volume), ("initial.volume", self.initial and self.initial.volume)):
            if volume and self.capacity and volume > self.capacity:
                unit = volume.unit
                yield Problem(key, f"{show(volume, unit)} is more than the capacity, {show(self.capacity, unit)}")

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        yield from check_property(context, "density", context.keys)
        if self.has_energy_balance(context.scenario.plant.reactions):
            yield from check_property(context, "heat_capacity", context.keys)
        yield from check_sizes(context)
        driver = context.scenario.drivers.get(f"{context.name}.outflow")
        volume_given = self._given_volumes(context) or (self.initial and self.initial.holdup is not None)
        if self.drain and driver:
            yield Problem("drain", f"{quoted(driver)} sets the outflow, which needs a pump; remove one of the two")
        is_closed = self.initial and self.destinations()["outlet"] is None
        if not (self.drain or driver or is_closed) and self.outflow is None:
            advice = "give it, or a drain, or a level controller for this vessel"
            yield Problem("outflow", f"is missing; {advice}" + ("" if self.to else ", or `initial` for a batch"))
        elif context.scenario.start == "steady" and self.starts_at_volume(context) and not volume_given:
            yield Problem("volume", "is missing; nothing determines a steady level, so say where it starts")
        if self.initial:
            yield from self.initial.check_in_plant(context)

    def review(self, trajectory: Trajectory, context: UnitContext) -> Review:
        derived = self.derived(context)
        heel = HEEL * derived["size"]
        warnings = (
            *warn_of_overflow(self, trajectory, context.name, heel * derived["density"], derived["size"]),
            *warn_of_running_dry(self, trajectory, context.name, heel),
            *warn_of_start(self, trajectory, context),
        )
        overflowed = float(trajectory[f"{context.name}.overflowed"][-1])
        return Review({"overflowed": Metric(overflowed, "kg")}, warnings=warnings)
