"""What a line's residence times mean for its product, at the conditions that a case starts from."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple

from pharmaflow.errors import InputError, Problem, quoted, suggest
from pharmaflow.flowsheet.plant import Plant
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.solve.routes import solve
from pharmaflow.flowsheet.solve.steady_flows import steady_flows, with_steady_flows
from pharmaflow.flowsheet.unit import Unit
from pharmaflow.parameters import Measure, Parameters, Period
from pharmaflow.quantities import Quantity, show
from pharmaflow.rtd.base import RTD
from pharmaflow.rtd.disturbances import longest_disturbance, peak_density
from pharmaflow.rtd.flow_paths import reduce_flow_graph
from pharmaflow.rtd.plug import Plug
from pharmaflow.rtd.tanks import Tanks
from pharmaflow.scenarios.rtd_design.feeders import FeederRecord, record_feeder
from pharmaflow.units.balances.charges import BatchStep
from pharmaflow.units.diverter import Diverter
from pharmaflow.units.surge_hopper import SurgeHopper
from pharmaflow.units.tablet_press import TabletPress

USUAL_SPEC = (0.85, 1.15)
LUMP_WINDOW = 1.0
"""Seconds of product over which a lump is averaged, where some of it would come through unmixed."""


class DesignOptions(Parameters):
    """The options of `rtd show`."""

    at: str | None = None
    """The unit whose outlet is the product."""
    component: str | None = None
    """The component whose potency is judged."""
    lower: Annotated[Quantity, Measure("%", least=0, below=1)] | None = None
    """The lowest potency in specification, as a share of the target."""
    upper: Annotated[Quantity, Measure("%", above=1)] | None = None
    """The highest potency in specification, as a share of the target."""
    upset: Annotated[Quantity, Measure("%", above=0, most=1)] = Quantity(0.3, "%")
    """The size of upset whose longest harmless duration is reported."""
    batch: Period = Quantity(900.0, "min")
    """The length of a batch, for the chance of detection."""


class UnitRtd(NamedTuple):
    """The RTD of one unit that holds material, and the flow through it."""

    rtd: RTD
    flow: float

    @property
    def holdup(self) -> float:
        return self.flow * self.rtd.mean


@dataclass(frozen=True)
class FeederPath:
    """One feeder's material on its way to the product."""

    feeder: str
    rtd: RTD
    rate: float
    flow_share: float
    """The feeder's share of the product's mass."""
    of_component: float
    """The feeder's share of the judged component in the product."""
    limits: tuple[float, float]
    """The specification, as shares of the starting potency."""

    @cached_property
    def unmixed(self) -> bool:
        """Whether E has no finite peak, as with plug flow or a bypass."""
        return math.isinf(peak_density(self.rtd))

    @cached_property
    def peak(self) -> float:
        return peak_density(self.rtd, LUMP_WINDOW if self.unmixed else 0.0)

    def margin(self, sign: int) -> float:
        """The rise (1) or fall (−1) of this feeder's share of the outflow that takes the potency to a limit.

        A relative change y makes the potency (1 + y·of_component)/(1 + y·flow_share), since the whole flow changes too.
        """
        changes = (
            sign * (limit - 1) / slope
            for limit in self.limits
            if (slope := self.of_component - limit * self.flow_share)
        )
        return min((change for change in changes if change > 0), default=math.inf)

    @property
    def largest_lump(self) -> float:
        """The mass that can drop in at once, on top of the flow, with the product staying in specification."""
        return self.rate * self.margin(1) / self.peak

    @property
    def largest_lump_displacing(self) -> float:
        """The same for a lump that takes the place of other material, as in Engisch and Muzzio 2016."""
        if not self.of_component:
            return math.nan
        return self.rate * (self.limits[1] - 1) / self.of_component / self.peak

    def longest(self, change: float) -> float:
        """How long the feeder's rate can be off by a share, with the others unchanged. −1 is a stoppage."""
        return longest_disturbance(self.rtd, self.margin(1 if change > 0 else -1) / abs(change))

    def longest_in_potency(self, size: float) -> float:
        """How long the component can be fed this share too high or too low at constant throughput, as in a funnel."""
        if not self.of_component:
            return math.nan
        return longest_disturbance(self.rtd, min(1 - self.limits[0], self.limits[1] - 1) / (size * self.of_component))


@dataclass(frozen=True)
class LineDesign:
    """A line's RTDs and its specification, from which the tolerable disturbances follow."""

    options: DesignOptions
    product: str
    component: str
    spec: tuple[float, float]
    potency: float
    """The potency at the start, as a share of the target."""
    stages: dict[str, UnitRtd]
    paths: list[FeederPath]
    """The judged component's largest source comes first."""
    records: dict[str, FeederRecord]
    """The flow of each feeder that fluctuates."""
    warnings: list[str]


class _Delivery(NamedTuple):
    """One component from one feeder, as it arrives at the product."""

    rtd: RTD
    flow: float


_Deliveries = Mapping[str, Mapping[str, _Delivery]]
"""By feeder, and then by component."""


def design_line(scenario: Scenario, options: DesignOptions) -> LineDesign:
    """Find each feeder's RTD to the product, and how much room the specification leaves for its disturbances."""
    product = _select_product(scenario, options.at)
    scenario = with_steady_flows(scenario)
    stirred_tanks = _as_stirred_tanks(scenario)
    unit_rtds = _unit_rtds(scenario, stirred_tanks)
    # A feeder's own distribution is its hopper's, which a disturbance of its rate does not pass.
    rtds = {
        name: unit_rtds[name].rtd if name in unit_rtds and unit.inlets else Plug(0.0)
        for name, unit in scenario.plant.units.items()
    }
    feeders = _running_feeders(scenario, rtds, product)
    deliveries = _deliveries(scenario, rtds, feeders, product)
    components_fed = [name for delivered in deliveries.values() for name in delivered]
    component = _select_component(scenario, options.component, components_fed)

    total_flows, component_flows = _delivered_flows(deliveries, component)
    total_flow, component_flow = sum(total_flows.values()), sum(component_flows.values())
    potency, spec = _potency_and_spec(scenario, options, component, component_flow / total_flow)
    limits = (spec[0] / potency, spec[1] / potency)
    paths = [
        FeederPath(
            feeder,
            rtd,
            rate=scenario.plant.flows[feeder],
            flow_share=total_flows[feeder] / total_flow,
            of_component=component_flows[feeder] / component_flow,
            limits=limits,
        )
        for feeder, rtd in _feeder_rtds(deliveries, component).items()
    ]
    paths.sort(key=lambda path: -path.of_component)
    warnings = list(_warnings(scenario, list(stirred_tanks), paths, product))
    records = {path.feeder: record for path in paths if (record := record_feeder(scenario, path.feeder, path.rtd))}
    return LineDesign(options, product, component, spec, potency, unit_rtds, paths, records, warnings)


def _unit_rtds(scenario: Scenario, stirred_tanks: Mapping[str, UnitRtd]) -> dict[str, UnitRtd]:
    """Return the RTD of each running unit that holds material, from upstream to downstream."""
    plant, unit_rtds = scenario.plant, dict(stirred_tanks)
    for name, context in scenario.contexts.items():
        if (nominal := context.nominal_rtd) and not nominal.stopped:
            unit_rtds[name] = UnitRtd(nominal.rtd, plant.flows[name])
    return {name: unit_rtds[name] for name in plant.order if name in unit_rtds}


def _running_feeders(scenario: Scenario, rtds: Mapping[str, RTD], product: str) -> list[str]:
    """Return the feeders whose material reaches the product at the start, and refuse a line that stands still."""
    plant = scenario.plant
    streams = [(link.source, link.target, share) for link, share in plant.running_links.items() if link.target]
    feeders = [name for name, rate in plant.feeds.items() if rate and reduce_flow_graph(rtds, streams, name, product)]
    if not feeders:
        cause = f"nothing flows through {quoted(product)} at the start; give the feeders' running rates with --set"
        raise InputError(cause)
    for name in plant.order:
        nominal = scenario.contexts[name].nominal_rtd
        is_blocked = nominal and nominal.stopped and plant.flows[name] > 0
        if is_blocked and (name == product or reduce_flow_graph(rtds, streams, name, product)):
            raise InputError("stands still at the start; give its running conditions with --set", where=plant.key(name))
    return feeders


def _deliveries(scenario: Scenario, rtds: Mapping[str, RTD], feeders: list[str], product: str) -> _Deliveries:
    """Follow each component to the product separately, since a filter or a dryer sends each its own way."""
    plant, flows = scenario.plant, steady_flows(scenario)
    deliveries: dict[str, dict[str, _Delivery]] = {}
    for feeder in feeders:
        for component, rate in flows[feeder, plant.units[feeder].outlets[0]].items():
            if rate and (path := reduce_flow_graph(rtds, _component_streams(plant, flows, component), feeder, product)):
                deliveries.setdefault(feeder, {})[component] = _Delivery(path.rtd, path.gain * rate)
    return deliveries


def _delivered_flows(deliveries: _Deliveries, component: str) -> tuple[dict[str, float], dict[str, float]]:
    """Return each feeder's flow into the product: in total, and of one component."""
    total_flows, component_flows = {}, {}
    for feeder, delivered in deliveries.items():
        total_flows[feeder] = sum(delivery.flow for delivery in delivered.values())
        component_flows[feeder] = delivered[component].flow if component in delivered else 0.0
    return total_flows, component_flows


def _feeder_rtds(deliveries: _Deliveries, component: str) -> dict[str, RTD]:
    """Return each feeder's RTD: that of the judged component, or else that of the component it delivers most of."""
    rtds: dict[str, RTD] = {}
    distinct: dict[RTD, RTD] = {}
    for feeder, delivered in deliveries.items():
        main = delivered.get(component) or max(delivered.values(), key=lambda delivery: delivery.flow)
        rtds[feeder] = distinct[main.rtd] = main.rtd
    # Equal RTDs become one object, so that its curves are computed only once.
    return {feeder: distinct[rtd] for feeder, rtd in rtds.items()}


def _potency_and_spec(
    scenario: Scenario, options: DesignOptions, component: str, mass_fraction: float
) -> tuple[float, tuple[float, float]]:
    """Return the starting potency and its limits as shares of the target, and refuse a start outside them."""
    target, (lower, upper) = _specification(scenario, component) or (mass_fraction, USUAL_SPEC)
    spec = (float(lower if options.lower is None else options.lower), float(options.upper or upper))
    potency = mass_fraction / target
    if not spec[0] < potency < spec[1]:
        raise InputError(
            f"{quoted(component)} starts at {show(potency, '%')} of its target, outside {show(spec[0], '%')} to "
            f"{show(spec[1], '%')}, so there is no room for an upset; change the rates with --set, or the limits"
        )
    return potency, spec


def _component_streams(
    plant: Plant, flows: Mapping[tuple[str, str], Mapping[str, float]], component: str
) -> list[tuple[str, str, float]]:
    """Return each stream as (source, target, share), with its share of all of one component that enters its source."""
    entering = {
        name: sum(flows[link.source, link.outlet][component] for link in links)
        for name, links in plant.arriving.items()
    }
    return [
        (link.source, link.target, min(flow / (entering[link.source] or flow), 1.0))
        for link in plant.links
        if link.target and (flow := flows[link.source, link.outlet][component])
    ]


def _as_stirred_tanks(scenario: Scenario) -> dict[str, UnitRtd]:
    """Take each unit that holds material but states no RTD, such as a tank, at its starting hold-up and flow."""
    names = [
        name
        for name, context in scenario.contexts.items()
        if context.unit.inlets and context.inflow > 0 and context.unit.has_holdup and not context.nominal_rtd
    ]
    if not names:
        return {}
    steady = replace(scenario, duration=min(scenario.duration, 1.0), start="steady", events=())
    start, flows = solve(steady, [0.0], [f"{name}.holdup" for name in names]), scenario.plant.flows
    holdups = {name: float(start[f"{name}.holdup"][0]) for name in names}
    return {
        name: UnitRtd(_equivalent_rtd(scenario.plant.units[name], held / flows[name]), flows[name])
        for name, held in holdups.items()
        if held > 0
    }


def _equivalent_rtd(unit: Unit, mean: float) -> RTD:
    """A batch step is given no credit for mixing, since none of it reaches from one charge to the next."""
    if isinstance(unit, SurgeHopper) and unit.n is not None:
        return Tanks(mean, float(unit.n))
    return Plug(mean) if isinstance(unit, SurgeHopper | BatchStep) else Tanks(mean)


def _select_product(scenario: Scenario, given: str | None) -> str:
    with_inlets = [name for name, unit in scenario.plant.units.items() if unit.inlets]
    if given is not None and given not in with_inlets:
        raise InputError(f"no unit {quoted(given)} takes a stream{suggest(given, with_inlets)}", where="--at")
    if not (found := given or next(iter(scenario.plant.products), None)) or found not in with_inlets:
        raise InputError("no feeder leads to another unit, so there is no residence time to show")
    return found


def _select_component(scenario: Scenario, given: str | None, fed: list[str]) -> str:
    """Return the component that was asked for, or a diverter's, or one named like an API, or else the first fed."""
    if given is not None and given not in fed:
        cause = f"no feeder brings {quoted(given)} to the product{suggest(given, dict.fromkeys(fed))}"
        raise InputError([Problem("--component", cause)])
    judged = [name for name in fed if _specification(scenario, name)]
    named_api = [name for name in fed if name.lower().startswith("api")]
    return given or next(iter([*judged, *named_api, *fed]))


def _specification(scenario: Scenario, component: str) -> tuple[float, tuple[float, float]] | None:
    """Return the target and the limits of the first diverter, or else tablet press, that watches a component."""
    units = scenario.plant.units.values()
    for gate in units:
        if isinstance(gate, Diverter) and gate.component == component:
            return gate.target, gate.spec
    for press in units:
        if isinstance(press, TabletPress) and press.component == component and press.tablet_mass:
            return press.label_claim / press.tablet_mass, press.spec or USUAL_SPEC
    return None


def _warnings(scenario: Scenario, stirred_tanks: list[str], paths: list[FeederPath], product: str) -> Iterator[str]:
    plant = scenario.plant
    if stirred_tanks:
        names = ", ".join(map(quoted, stirred_tanks))
        yield (
            f"With no rtd of their own, {names} are each taken as one stirred tank with its "
            "starting hold-up and flow. A surge hopper is taken as its zones instead, and as plug flow if it has none, "
            "as is a batch step. Each component's yield is held at its starting value."
        )
    if absent := [name for name in plant.feeds if name not in {path.feeder for path in paths}]:
        names = ", ".join(map(quoted, absent))
        yield f"Nothing from {names} reaches {quoted(product)} at the start, so it is left out."
    if scenario.drivers:
        yield "The controllers are left out: these are the line's own responses, with every setting held."
    if any(path.unmixed for path in paths):
        yield f"Some material passes unmixed, so a lump's effect is averaged over {LUMP_WINDOW:g} s of product."
