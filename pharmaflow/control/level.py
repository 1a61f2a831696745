"""What the level controllers share: a vessel's volume in, and its pump's setting out."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pyomo.core import Constraint, Var
from pyomo.dae import DerivativeVar

from pharmaflow.control.loop import Loop
from pharmaflow.errors import Problem, quoted, suggest
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import choose, maximum, minimum
from pharmaflow.flowsheet.model.builder import Rule, UnitBuilder
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Review
from pharmaflow.parameters import Measure, Period
from pharmaflow.quantities import Quantity, show, show_time
from pharmaflow.units.balances.vessel import Vessel, VolumeFlow

Volume = Annotated[Quantity, Measure("L", least=0)]
Gain = Annotated[Quantity, Measure("1/s", least=0)]
Bias = Annotated[Quantity, Measure("L/h")]


def states(block: Any, sheet: UnitBuilder, rates: Mapping[str, Rule]) -> None:
    """Inside `build`: add a variable of each name, with its rate of change. The rates may use them all."""
    for name in rates:
        block.add_component(name, Var(sheet.time, initialize=0.0))
        block.add_component(f"{name}_change", DerivativeVar(block.component(name), wrt=sheet.time))
    block.add_component(
        f"{'_'.join(rates)}_law",
        Constraint(list(rates), sheet.time, rule=lambda b, name, t: b.component(f"{name}_change")[t] == rates[name](t)),
    )


class LevelController(Loop):
    """The outflow rises with the volume, between `min_outflow` and `max_outflow`."""

    tank: str
    """The tank or crystalliser whose pump it sets."""
    setpoint: Volume
    """The volume wanted."""
    range: tuple[Volume, Volume] | None = None
    """The lowest and highest volume allowed. Leaving it is a warning."""
    integral_time: Annotated[Quantity, Measure("s", above=0)] | None = None
    """Without it, there is no integral."""
    min_outflow: VolumeFlow = Quantity(0.0, "L/h")
    """The pump's lowest setting."""
    max_outflow: Annotated[Quantity, Measure("L/h", above=0)] | None = None
    """The pump's highest setting. The integral does not wind up beyond it."""
    measure: str | None = None
    """The tag that gives the volume, such as a sensor's. By default, the vessel's own."""
    sample_time: Period | None = None
    """The pump's setting is updated this often, and held between. By default, it is continuous."""

    @property
    def settles_level(self) -> bool:
        """Whether the law has one steady level. If not, the vessel starts at its `volume`."""
        raise NotImplementedError

    def resting_level(self) -> tuple[float, float]:
        """If it has, a and b of that level, a + b·inflow, which is where the search for the start begins."""
        return float(self.setpoint), 0.0

    def measured(self) -> str:
        return self.measure or f"{self.tank}.volume"

    def manipulated(self) -> str:
        return f"{self.tank}.outflow"

    def reads(self) -> dict[str, str]:
        return {"measure" if self.measure else "tank": self.measured()}

    def drives(self) -> dict[str, str]:
        return {"tank": self.manipulated()}

    def sampling_period(self, context: UnitContext) -> float | None:
        return self.sample_time

    def limited(self, demand: Any, t: float) -> Any:
        setting = maximum(demand, self.min_outflow[t])
        return setting if self.max_outflow is None else minimum(setting, self.max_outflow[t])

    def pump(self, sheet: UnitBuilder, demand: Rule) -> None:
        """Inside `build`: set the pump to the demand, within its limits."""
        now = sheet.now

        def setting(t: float) -> Any:
            return self.limited(demand(t), t)

        def saturated(t: float) -> Any:
            return choose(abs(setting(t) - demand(t)) > 1e-6 * sheet.derived["flow"], 1.0, 0.0)

        if self.sample_time is None:
            self.close(sheet, setting, saturated)
            return
        held = sheet.held("held_setting")
        sheet.every(self.sample_time[now], [(held[now], setting(now))])
        sheet.start(held[now], guess=setting(now), steady=setting(now) - held[now], scale=sheet.derived["flow"])
        self.close(sheet, lambda t: held[t], saturated)

    def vessel(self, context: UnitContext) -> tuple[Vessel, UnitContext]:
        place = context.scenario.contexts[self.tank]
        assert isinstance(place.unit, Vessel)
        return place.unit, place

    def structure(self, context: UnitContext) -> bool:
        """Whether the vessel starts at its `volume`, so that the controller must start by passing the inflow."""
        vessel, place = self.vessel(context)
        return vessel.starts_at_volume(place)

    def derived(self, context: UnitContext) -> Mapping[str, float]:
        vessel, place = self.vessel(context)
        own = vessel.derived(place)
        flow = place.inflow / own["density"] or own["size"] / context.scenario.duration
        return {**super().derived(context), "flow": flow}

    def allowed(self, setpoint: Array) -> tuple[Array, Array] | None:
        if self.range and not {"action_range", "action_limit"} & self.model_fields_set:
            return np.full_like(setpoint, self.range[0]), np.full_like(setpoint, self.range[1])
        return super().allowed(setpoint)

    def check_parameters(self) -> Iterator[Problem]:
        if self.max_outflow is not None and self.min_outflow >= self.max_outflow:
            yield Problem("min_outflow", "must be below max_outflow")
        if self.range and self.range[0] >= self.range[1]:
            yield Problem("range", "give the lower volume first")
        elif self.range and not self.range[0] <= self.setpoint <= self.range[1]:
            setpoint, low, high = (show(one, self.setpoint.unit) for one in (self.setpoint, *self.range))
            yield Problem("setpoint", f"{setpoint} is outside the range, {low} to {high}")

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        vessels = {name: unit for name, unit in context.scenario.plant.units.items() if isinstance(unit, Vessel)}
        if self.tank not in vessels:
            yield Problem("tank", f"no tank or crystalliser {quoted(self.tank)}{suggest(self.tank, vessels)}")
            return
        yield from super().check_in_plant(context)
        capacity, unit = vessels[self.tank].capacity, self.setpoint.unit
        for key, volume in (("setpoint", max(self.setpoints(context))), ("range", self.range[1] if self.range else 0)):
            if capacity is not None and volume > capacity:
                held = f"{quoted(self.tank)} holds, {show(capacity, unit)}"
                yield Problem(key, f"{show(volume, unit)} is more than {held}")

    def review(self, trajectory: Trajectory, context: UnitContext) -> Review:
        review = super().review(trajectory, context)
        return replace(review, warnings=(*review.warnings, *self._excursions(trajectory, context)))

    def _excursions(self, trajectory: Trajectory, context: UnitContext) -> Iterator[str]:
        if not self.range:
            return
        time, volume, unit = trajectory.time, trajectory[f"{self.tank}.volume"], self.setpoint.unit
        low, high = (trajectory[f"{context.name}.range.{end}"] for end in (0, 1))
        beyond = np.maximum(low - volume, volume - high)
        outside = beyond > 1e-6 * (high - low)
        if not outside.any():
            return
        first, worst = int(np.argmax(outside)), int(np.argmax(beyond))
        if first == 0:
            cause = ", since it starts there"
        elif trajectory[f"{self.tank}.blocked"][first - 1 : first + 1].any():
            cause = ", since its outlet is blocked"
        else:
            cause = ", since its pump is at a limit" if trajectory[f"{context.name}.saturation"][first] else ""
        yield (
            f"{context.name}: the volume of {self.tank} is outside its range by {show_time(time[first])}{cause}. "
            f"It is furthest out at {show_time(time[worst])}, with {show(volume[worst], unit)}."
        )
