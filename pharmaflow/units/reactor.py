"""The tubular reactor. The balances of its zones are in balances/zones.py."""

from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar

import numpy as np

from pharmaflow.errors import Problem, quoted, suggest
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import maximum
from pharmaflow.flowsheet.model.builder import Rule, UnitBuilder
from pharmaflow.flowsheet.model.transport import STOPPED
from pharmaflow.flowsheet.signals import Array, amount_while_positive
from pharmaflow.flowsheet.streams import TEMPERATURE_FLOW, component_of, components_in, key_of, mass_keys
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Metric, NominalRtd, Reading, Review, TransportUnit
from pharmaflow.parameters import Measure
from pharmaflow.quantities import Quantity, show
from pharmaflow.rtd.tanks import Tanks
from pharmaflow.units.balances.volumes import check_property, typical_density, volume_inflow
from pharmaflow.units.balances.zones import ZoneCount, add_zones
from pharmaflow.units.tables.composition import check_names

RateConstant = Annotated[Quantity, Measure("1/min", least=0)]
Limit = Annotated[Quantity, Measure("%", least=0, most=1, constant=True)]


class Reactor(TransportUnit):
    """A tubular reactor, as `n` CSTRs in series, in which reactant A → product B → impurity C.

    Each step is of first order and keeps its mass. For the masses in zone i, with k₁ the `rate_constant`, k₂ the
    `impurity_rate_constant` and τ = volume/inflow:

        dAᵢ/dt = (n/τ)·(Aᵢ₋₁ − Aᵢ) − k₁·Aᵢ
        dBᵢ/dt = (n/τ)·(Bᵢ₋₁ − Bᵢ) + k₁·Aᵢ − k₂·Bᵢ
        dCᵢ/dt = (n/τ)·(Cᵢ₋₁ − Cᵢ) + k₂·Bᵢ

    Too fast a flow leaves reactant unconverted, and too slow a flow makes impurity. It neither heats nor cools what
    passes, and what leaves it carries no crystal sizes.

    >>> import pharmaflow as pf
    >>> tube = pf.Reactor(volume="0.5 L", reactant="intermediate", product="api", rate_constant="6 1/h")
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
    n: ZoneCount = Quantity(20.0)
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

    def build(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        inlet, outlet = sheet.inlet(), sheet.outlet()
        steps = [(self.reactant, self.product, self.rate_constant)]
        if self.impurity and self.impurity_rate_constant is not None:
            steps.append((self.product, self.impurity, self.impurity_rate_constant))

        def dilution_rate(t: float) -> Expr:
            return maximum(volume_inflow(sheet, t), 0.0) / self.volume[t]

        def reactions(masses: Mapping[str, Expr], t: float) -> dict[str, Expr]:
            made = dict.fromkeys(masses, 0.0)
            for reactant, product, rate_constant in steps:
                product_key = key_of(product, "liquid")
                for key in (key for key in masses if component_of(key) == reactant):
                    rate = rate_constant[t] * masses[key]
                    made[key] = made[key] - rate
                    made[product_key] = made[product_key] + rate
            return made

        add_zones(block, sheet, inlet.get, dilution_rate, reactions)
        sheet.send(lambda key, t: block.outflow[key, t])
        sheet.makes(lambda key, t: block.made[key, t] if key in outlet.keys else 0.0)
        self._report(sheet, dilution_rate)

    def _report(self, sheet: UnitBuilder, dilution_rate: Rule) -> None:
        outlet = sheet.outlet()

        def flow(names: tuple[str | None, ...], t: float) -> Expr:
            return sum(outlet.component(name, t) for name in names if name)

        def reacting_flow(t: float) -> Expr:
            return flow((self.reactant, self.product, self.impurity), t)

        def share(*names: str | None) -> Rule:
            return lambda t: flow(names, t) / maximum(reacting_flow(t), outlet.flow_floor)

        sheet.report("conversion", share(self.product, self.impurity), where=reacting_flow)
        sheet.report("impurity_level", share(self.impurity), where=reacting_flow)
        sheet.report("mean_residence_time", lambda t: 1 / maximum(dilution_rate(t), 1 / STOPPED), where=dilution_rate)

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
        yield from check_names("product", [self.product])
        yield from check_names("impurity", [self.impurity] if self.impurity is not None else [])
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
        yield from check_property(context, "density", arriving)

    def review(self, trajectory: Trajectory, context: UnitContext) -> Review:
        name, time = context.name, trajectory.time
        flow, conversion, impurity = (trajectory[f"{name}.{key}"] for key in ("flow", "conversion", "impurity_level"))
        if np.isnan(conversion).all():
            return Review(findings=(f"No {self.reactant} passed through {name}.",))

        def span(values: Array) -> str:
            return " to ".join(dict.fromkeys(show(end(values), "%") for end in (np.nanmin, np.nanmax)))

        finding = f"{name} converts {span(conversion)} of {self.reactant}"
        finding += f", with {span(impurity)} as {self.impurity}." if self.impurity else "."
        excesses = [] if self.min_conversion is None else [self.min_conversion - conversion]
        excesses += [] if self.max_impurity is None else [impurity - self.max_impurity]
        if not excesses:
            return Review(findings=(finding,))
        # Solvent with no product in it is off specification too.
        excess = np.nan_to_num(np.max(excesses, axis=0), nan=1.0) - 1e-9
        mass, total = amount_while_positive(excess, flow, time), float(np.trapezoid(flow, time))
        metrics = {"off_spec": Metric(mass, "kg"), "off_spec_share": Metric(mass / total, "%")}
        amount = f"{show(mass, 'kg', 3)} ({show(mass / total, '%', 3)})" if mass else "None"
        return Review(metrics, (f"{finding} {amount} of what leaves it is off specification.",))
