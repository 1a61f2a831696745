"""The tubular reactor."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar

import numpy as np

from pharmaflow.errors import Problem, quoted, suggest
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import maximum
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.model.transport import STOPPED
from pharmaflow.flowsheet.signals import amount_while_positive
from pharmaflow.flowsheet.streams import TEMPERATURE_FLOW, component_of, components_in, key_of, mass_keys
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Metric, NominalRtd, Reading, Review, TransportUnit
from pharmaflow.parameters import Measure
from pharmaflow.quantities import Quantity, show
from pharmaflow.rtd.tanks import Tanks
from pharmaflow.units.balances.volumes import lacking, typical_density, volume_inflow
from pharmaflow.units.balances.zones import Count, add_zones
from pharmaflow.units.tables.composition import name_mistakes

RateConstant = Annotated[Quantity, Measure("1/min", least=0)]
Limit = Annotated[Quantity, Measure("%", least=0, most=1, constant=True)]


class Reactor(TransportUnit):
    """A tube in which reactant → product → impurity, each step of first order and keeping its mass.

    Too fast a flow leaves reactant unconverted, and too slow a flow makes impurity. The tube is `n` stirred zones.
    It neither heats nor cools what passes, and what leaves it carries no crystal sizes.
    """

    type_name = "reactor"
    has_holdup = True
    convolvable = False
    readings: ClassVar[Mapping[str, Reading]] = {
        "conversion": Reading("%", "Product and impurity at the outlet, as a share of all three", True, 0, 1),
        "impurity_level": Reading("%", "Impurity at the outlet, as a share of all three", True, 0, 1),
        "mean_residence_time": Reading("min", "The volume over the inflow at this instant"),
    }

    volume: Annotated[Quantity, Measure("L", above=0, constant=True)]
    """The tube's volume."""
    n: Count = Quantity(20.0)
    """The number of zones: about half the Péclet number. More come closer to plug flow."""
    reactant: str
    """What is converted, whether it arrives dissolved or suspended."""
    product: str
    """The name of what it becomes, in solution."""
    rate_constant: RateConstant
    """Of reactant → product."""
    impurity: str | None = None
    """The name of what the product becomes."""
    impurity_rate_constant: RateConstant | None = None
    """Of product → impurity."""
    min_conversion: Limit | None = None
    """What leaves with a lower conversion counts towards the metric `off_spec`."""
    max_impurity: Limit | None = None
    """What leaves with a higher `impurity_level` counts towards it too."""

    def build(self, block: Any, sheet: UnitBuilder) -> None:
        inlet, outlet = sheet.inlet(), sheet.outlet()
        steps = [(self.reactant, self.product, self.rate_constant)]
        if self.impurity and self.impurity_rate_constant is not None:
            steps.append((self.product, self.impurity, self.impurity_rate_constant))

        def turnover(t: float) -> Any:
            return maximum(volume_inflow(sheet, t), 0.0) / self.volume[t]

        def reactions(masses: Mapping[str, Any], t: float) -> dict[str, Any]:
            made = dict.fromkeys(masses, 0.0)
            for source, target, constant in steps:
                for key in (key for key in masses if component_of(key) == source):
                    made[key] = made[key] - constant[t] * masses[key]
                    made[key_of(target, "liquid")] = made[key_of(target, "liquid")] + constant[t] * masses[key]
            return made

        add_zones(block, sheet, inlet.get, turnover, reactions)
        sheet.send(lambda key, t: block.outflow[key, t])
        sheet.makes(lambda key, t: block.made[key, t] if key in outlet.keys else 0.0)

        def flow(names: tuple[str | None, ...], t: float) -> Any:
            return sum(outlet.component(name, t) for name in names if name)

        def reacting(t: float) -> Any:
            return flow((self.reactant, self.product, self.impurity), t)

        def share(*names: str | None) -> Any:
            return lambda t: flow(names, t) / maximum(reacting(t), outlet.flow_floor)

        sheet.report("conversion", share(self.product, self.impurity), where=reacting)
        sheet.report("impurity_level", share(self.impurity), where=reacting)
        sheet.report("mean_residence_time", lambda t: 1 / maximum(turnover(t), 1 / STOPPED), where=turnover)

    def carries(self, port: str, arriving: tuple[str, ...], site: UnitContext) -> tuple[str, ...]:
        made = [key_of(name, "liquid") for name in (self.product, self.impurity) if name]
        # Only a unit downstream has any use for the temperature, which costs a state in each zone.
        return (*mass_keys(arriving), *made, *([TEMPERATURE_FLOW] if TEMPERATURE_FLOW in arriving and self.to else []))

    def structure(self, context: UnitContext) -> int:
        return int(self.n)

    def nominal_rtd(self, context: UnitContext) -> NominalRtd:
        mean = self.volume * typical_density(context) / context.flow_scale
        return NominalRtd(Tanks(mean, float(self.n)), stopped=not context.inflow)

    def check_parameters(self) -> Iterator[Problem]:
        yield from name_mistakes("product", [self.product])
        yield from name_mistakes("impurity", [self.impurity] if self.impurity is not None else [])
        if (self.impurity is None) != (self.impurity_rate_constant is None):
            absent = "impurity" if self.impurity is None else "impurity_rate_constant"
            yield Problem(absent, "is missing; give impurity and impurity_rate_constant together")
        if self.max_impurity is not None and self.impurity is None:
            yield Problem("max_impurity", "no impurity is made; give impurity and impurity_rate_constant")
        if len({self.reactant, self.product, self.impurity}) < 3:
            yield Problem("product", "the reactant, the product and the impurity must have different names")

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        arriving = context.inlet_keys("inlet")
        if self.reactant not in (present := components_in(arriving)):
            cause = f"{quoted(self.reactant)} does not reach the reactor{suggest(self.reactant, present)}"
            yield Problem("reactant", cause)
        yield from lacking(context, "density", arriving)

    def review(self, trajectory: Trajectory, context: UnitContext) -> Review:
        name, time = context.name, trajectory.time
        flow, conversion, impurity = (trajectory[f"{name}.{key}"] for key in ("flow", "conversion", "impurity_level"))
        if np.isnan(conversion).all():
            return Review(findings=(f"No {self.reactant} passed through {name}.",))

        def span(values: Any) -> str:
            return " to ".join(dict.fromkeys(show(end(values), "%") for end in (np.nanmin, np.nanmax)))

        finding = f"{name} converts {span(conversion)} of {self.reactant}"
        finding += f", with {span(impurity)} as {self.impurity}." if self.impurity else "."
        excesses = [] if self.min_conversion is None else [self.min_conversion - conversion]
        excesses += [] if self.max_impurity is None else [impurity - self.max_impurity]
        if not excesses:
            return Review(findings=(finding,))
        # Solvent with no product in it is off specification too.
        excess = np.nan_to_num(np.max(excesses, axis=0), nan=1.0) - 1e-9
        mass, whole = amount_while_positive(excess, flow, time), float(np.trapezoid(flow, time))
        metrics = {"off_spec": Metric(mass, "kg"), "off_spec_share": Metric(mass / whole, "%")}
        amount = f"{show(mass, 'kg', 3)} ({show(mass / whole, '%', 3)})" if mass else "None"
        return Review(metrics, (f"{finding} {amount} of what leaves it is off specification.",))
