"""What the level controllers share: a vessel's volume in, and its pump's setting out.

For a surge hopper, a mass stands for each volume, and the press that draws from it for the pump.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Annotated, NamedTuple

import numpy as np
from pyomo.core import Constraint, Var
from pyomo.dae import DerivativeVar

from pharmaflow.control.loop import Loop
from pharmaflow.control.performance import LoopPerformance
from pharmaflow.errors import Problem, quoted, suggest
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock, PyomoComponent
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.dimensions import mismatch
from pharmaflow.flowsheet.functions import choose, maximum, minimum
from pharmaflow.flowsheet.model.builder import Rule, UnitBuilder
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Review
from pharmaflow.parameters import Measure, Period
from pharmaflow.quantities import Quantity, show, show_time
from pharmaflow.units.balances.charges import BatchStep
from pharmaflow.units.balances.vessel import TYPICAL_FILLING_TIME, Vessel
from pharmaflow.units.surge_hopper import SurgeHopper

Volume = Annotated[Quantity, Measure(None, least=0)]
"""Or a mass, for a surge hopper."""
Gain = Annotated[Quantity, Measure("1/s", least=0)]
Bias = Annotated[Quantity, Measure(None)]


class LevelStructure(NamedTuple):
    """What decides which equations a level controller has."""

    measured: str
    starts_at_level: bool
    """Whether the vessel starts at a stated level, so that the controller must start by passing the inflow."""


def add_states(block: PyomoBlock, sheet: UnitBuilder, rates: Mapping[str, Rule]) -> None:
    """Inside `build`: add a variable of each name, with its rate of change. The rates may use them all."""
    for name in rates:
        block.add_component(name, Var(sheet.time, initialize=0.0))
        block.add_component(f"{name}_change", DerivativeVar(block.component(name), wrt=sheet.time))

    def ode(_: PyomoBlock, name: str, t: float) -> Expr:
        return block.component(f"{name}_change")[t] == rates[name](t)

    block.add_component(f"{'_'.join(rates)}_law", Constraint(list(rates), sheet.time, rule=ode))


class LevelController(Loop):
    """The base of the level controllers. A subclass's `build` writes its law and ends with `drive_pump`."""

    tank: str
    """The tank or crystalliser whose pump it sets, or the surge hopper whose outflow or press it sets."""
    setpoint: Volume
    """The volume wanted. For a surge hopper, this and every other volume is a mass."""
    range: tuple[Volume, Volume] | None = None
    """The lowest and highest volume allowed. Leaving it is a warning."""
    integral_time: Annotated[Quantity, Measure("s", above=0)] | None = None
    """Without it, there is no integral."""
    min_outflow: Annotated[Quantity, Measure(None, least=0)] = Quantity(0.0, "L/h")
    """The pump's lowest setting."""
    max_outflow: Annotated[Quantity, Measure(None, above=0)] | None = None
    """The pump's highest setting. The integral does not wind up beyond it."""
    measure: str | None = None
    """The tag that gives the volume, such as a sensor's. By default, the vessel's own."""
    sample_time: Period | None = None
    """The pump's setting is updated this often, and held between. By default, it is continuous."""

    # The equations, for a subclass's `build`

    def read_measurement(self, sheet: UnitBuilder) -> PyomoComponent:
        return sheet.read(sheet.structure.measured)

    def apply_limits(self, demand: Expr, t: float) -> Expr:
        setting = maximum(demand, self.min_outflow[t])
        return setting if self.max_outflow is None else minimum(setting, self.max_outflow[t])

    def anti_windup(self, demand: Expr, t: float) -> Expr:
        """What the limits add to the demand. Fed back to the integral, it brings that to rest at a limit."""
        return self.apply_limits(demand, t) - demand

    def drive_pump(self, sheet: UnitBuilder, demand: Rule) -> None:
        """Set the pump to the demand, within its limits, and hold it between samples."""
        now, flow_scale = sheet.now, sheet.derived["flow"]

        def setting(t: float) -> Expr:
            return self.apply_limits(demand(t), t)

        def saturation(t: float) -> Expr:
            return choose(abs(setting(t) - demand(t)) > 1e-6 * flow_scale, 1.0, 0.0)

        if self.sample_time is None:
            self.drive_output(sheet, setting, saturation)
            return
        held_setting = sheet.held("held_setting")
        sheet.every(self.sample_time[now], [(held_setting[now], setting(now))])
        sheet.start(held_setting[now], guess=setting(now), steady=setting(now) - held_setting[now], scale=flow_scale)
        self.drive_output(sheet, lambda t: held_setting[t], saturation)

    # The controller's place in the plant

    @property
    def settles_level(self) -> bool:
        """Whether the law has one steady level. If not, the vessel starts at its `volume`."""
        raise NotImplementedError

    def resting_level(self) -> tuple[float, float]:
        """The steady volume as a + b·inflow, given as (a, b). The search for the start begins there."""
        return float(self.setpoint), 0.0

    @property
    def by_mass(self) -> bool:
        return self.setpoint.dimension.si == "kg"

    def level_tag(self) -> str:
        return f"{self.tank}.holdup" if self.by_mass else f"{self.tank}.volume"

    def measured(self) -> str:
        return self.measure or self.level_tag()

    def manipulated_path(self) -> str:
        return f"{self.tank}.outflow"

    def reads(self) -> dict[str, str]:
        return {"measure" if self.measure else "tank": self.measured()}

    def drives(self) -> dict[str, str]:
        return {"tank": self.manipulated_path()}

    def sampling_period(self, context: UnitContext) -> float | None:
        return self.sample_time

    def structure(self, context: UnitContext) -> LevelStructure:
        tank = context.scenario.contexts[self.tank]
        return LevelStructure(self.measured(), not isinstance(tank.unit, Vessel) or tank.unit.starts_at_volume(tank))

    def derived(self, context: UnitContext) -> Mapping[str, float]:
        tank = context.scenario.contexts[self.tank]
        flow_scale = tank.flow_scale
        if isinstance(tank.unit, Vessel):
            constants = tank.unit.derived(tank)
            flow_scale = tank.inflow / constants["density"] or constants["size"] / TYPICAL_FILLING_TIME
        return {**super().derived(context), "flow": flow_scale}

    # Checks

    def check_parameters(self) -> Iterator[Problem]:
        if problems := list(self._check_dimensions()):
            yield from problems
            return
        if self.max_outflow is not None and self.min_outflow >= self.max_outflow:
            yield Problem("min_outflow", "must be below max_outflow")
        if self.range and self.range[0] >= self.range[1]:
            yield Problem("range", "give the lower volume first")
        elif self.range and not self.range[0] <= self.setpoint <= self.range[1]:
            setpoint, low, high = (show(volume, self.setpoint.unit) for volume in (self.setpoint, *self.range))
            yield Problem("setpoint", f"{setpoint} is outside the range, {low} to {high}")

    def _check_dimensions(self) -> Iterator[Problem]:
        if not self.by_mass and (problems := list(mismatch("setpoint", self.setpoint, "L", "a level"))):
            yield Problem("setpoint", f'{problems[0].cause}, or "kg" for a surge hopper')
            return
        amount, what = ("kg", "a setpoint by mass") if self.by_mass else ("L", "a setpoint by volume")
        for index, end in enumerate(self.range or ()):
            yield from mismatch(f"range.{index}", end, amount, what)
        for key in ("min_outflow", "max_outflow", "bias"):
            if key in self.model_fields_set:
                yield from mismatch(key, getattr(self, key), f"{amount}/h", what)

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        units = context.scenario.plant.units
        vessels = {name: unit for name, unit in units.items() if isinstance(unit, Vessel | SurgeHopper)}
        if self.tank not in vessels:
            kind = "surge hopper" if self.by_mass else "tank or crystalliser"
            cause = f"no {kind} {quoted(self.tank)}{suggest(self.tank, vessels)}"
            yield Problem("tank", cause)
            return
        if (is_hopper := isinstance(vessels[self.tank], SurgeHopper)) != self.by_mass:
            yield from mismatch("setpoint", self.setpoint, "kg" if is_hopper else "L", quoted(self.tank))
            return
        yield from super().check_in_plant(context)
        capacity, unit = vessels[self.tank].capacity, self.setpoint.unit
        for key, volume in (("setpoint", max(self.setpoints(context))), ("range", self.range[1] if self.range else 0)):
            if capacity is not None and volume > capacity:
                held = f"{quoted(self.tank)} holds, {show(capacity, unit)}"
                yield Problem(key, f"{show(volume, unit)} is more than {held}")

    # Findings

    def allowed(self, setpoint: Array) -> tuple[Array, Array] | None:
        if self.range and not {"action_range", "action_limit"} & self.model_fields_set:
            return np.full_like(setpoint, self.range[0]), np.full_like(setpoint, self.range[1])
        return super().allowed(setpoint)

    def measure_performance(self, trajectory: Trajectory, context: UnitContext) -> LoopPerformance:
        """Behind a batch step, the level rises and falls with each charge, which is no fault of the tuning."""
        performance, plant = super().measure_performance(trajectory, context), context.scenario.plant
        is_cyclic = any(isinstance(plant.units[name], BatchStep) for name in plant.upstream_of(self.tank))
        return performance._replace(oscillation=None) if is_cyclic else performance

    def review(self, trajectory: Trajectory, context: UnitContext) -> Review:
        review = super().review(trajectory, context)
        return replace(review, warnings=(*review.warnings, *self._warn_of_excursion(trajectory, context)))

    def _warn_of_excursion(self, trajectory: Trajectory, context: UnitContext) -> Iterator[str]:
        if not self.range:
            return
        time, volume, unit = trajectory.time, trajectory[self.level_tag()], self.setpoint.unit
        low, high = (trajectory[f"{context.name}.range.{end}"] for end in (0, 1))
        excess = np.maximum(low - volume, volume - high)
        outside = excess > 1e-6 * (high - low)
        if not outside.any():
            return
        first, worst = int(np.argmax(outside)), int(np.argmax(excess))
        tank = context.scenario.contexts[self.tank]
        press = tank.unit.drawing_press(tank) if isinstance(tank.unit, SurgeHopper) else None
        if first == 0:
            cause = ", since it starts there"
        elif press and trajectory[f"{press}.stopped"][first - 1 : first + 1].any():
            cause = f", since {press} is stopped"
        elif not self.by_mass and trajectory[f"{self.tank}.blocked"][first - 1 : first + 1].any():
            cause = ", since its outlet is blocked"
        else:
            limited = f", since its {'outflow' if self.by_mass else 'pump'} is at a limit"
            cause = limited if trajectory[f"{context.name}.saturation"][first] else ""
        level = "hold-up" if self.by_mass else "volume"
        yield (
            f"{context.name}: the {level} of {self.tank} is outside its range by {show_time(time[first])}{cause}. "
            f"It is furthest out at {show_time(time[worst])}, with {show(volume[worst], unit)}."
        )
