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
from pharmaflow.flowsheet.solve.steady_flows import settled, steady_flows
from pharmaflow.parameters import Measure, Parameters, Period
from pharmaflow.quantities import Quantity, show
from pharmaflow.rtd.base import RTD
from pharmaflow.rtd.disturbances import longest_upset, peak_density
from pharmaflow.rtd.flow_paths import way
from pharmaflow.rtd.plug import Plug
from pharmaflow.rtd.tanks import Tanks
from pharmaflow.scenarios.rtd_design.feeders import Record, record
from pharmaflow.units.diverter import Diverter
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


class Stage(NamedTuple):
    """One unit that holds material."""

    rtd: RTD
    flow: float

    @property
    def holdup(self) -> float:
        return self.flow * self.rtd.mean


@dataclass(frozen=True)
class Path:
    """One feeder's material on its way to the product."""

    feeder: str
    rtd: RTD
    rate: float
    of_flow: float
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

        A relative change y makes the potency (1 + y·of_component)/(1 + y·of_flow), since the whole flow changes too.
        """
        changes = (
            sign * (limit - 1) / slope for limit in self.limits if (slope := self.of_component - limit * self.of_flow)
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
        return longest_upset(self.rtd, self.margin(1 if change > 0 else -1) / abs(change))

    def longest_in_potency(self, size: float) -> float:
        """How long the component can be fed this share too high or too low at constant throughput, as in a funnel."""
        if not self.of_component:
            return math.nan
        return longest_upset(self.rtd, min(1 - self.limits[0], self.limits[1] - 1) / (size * self.of_component))


@dataclass(frozen=True)
class Design:
    options: DesignOptions
    product: str
    component: str
    spec: tuple[float, float]
    potency: float
    """At the start, as a share of the target."""
    stages: dict[str, Stage]
    paths: list[Path]
    """The judged component's largest source first."""
    records: dict[str, Record]
    """For the feeders that fluctuate."""
    warnings: list[str]


def design(scenario: Scenario, options: DesignOptions) -> Design:
    product = _product(scenario, options.at)
    scenario = settled(scenario)
    plant = scenario.plant
    nominal_rtds = {name: context.nominal_rtd for name, context in scenario.contexts.items() if context.nominal_rtd}
    stages = {name: Stage(p.rtd, plant.flows[name]) for name, p in nominal_rtds.items() if not p.stopped}
    vessels = _as_stirred_tanks(scenario)
    stages = {name: stage for name in plant.order if (stage := (stages | vessels).get(name))}
    streams = [(link.source, link.target, share) for link, share in plant.running_links.items() if link.target]
    # A feeder's own distribution is its hopper's, which an upset of its rate does not pass.
    rtds = {
        name: stages[name].rtd if name in stages and unit.inlets else Plug(0.0) for name, unit in plant.units.items()
    }
    ways = {name: found for name, rate in plant.feeds.items() if rate and (found := way(rtds, streams, name, product))}
    if not ways:
        cause = f"nothing flows through {quoted(product)} at the start; give the feeders' running rates with --set"
        raise InputError(cause)
    on_the_way = [n for n in plant.order if plant.flows[n] > 0 and (n == product or way(rtds, streams, n, product))]
    for name in on_the_way:
        if name in nominal_rtds and nominal_rtds[name].stopped:
            raise InputError("stands still at the start; give its running conditions with --set", where=plant.key(name))

    # A filter or a dryer sends each component its own way.
    flows = steady_flows(scenario)
    brought = {
        name: {
            key: (found.rtd, found.gain * fed)
            for key, fed in flows[name, plant.units[name].outlets[0]].items()
            if fed and (found := way(rtds, _streams_of(plant, flows, key), name, product))
        }
        for name in ways
    }
    brought = {name: own for name, own in brought.items() if own}
    component = _component(scenario, options.component, [key for own in brought.values() for key in own])
    arriving = {name: sum(flow for _, flow in own.values()) for name, own in brought.items()}
    carried = {name: own[component][1] if component in own else 0.0 for name, own in brought.items()}
    flow, dose = sum(arriving.values()), sum(carried.values())
    target, (lower, upper) = _specification(scenario, component) or (dose / flow, USUAL_SPEC)
    spec = (float(lower if options.lower is None else options.lower), float(options.upper or upper))
    potency = dose / flow / target
    if not spec[0] < potency < spec[1]:
        raise InputError(
            f"{quoted(component)} starts at {show(potency, '%')} of its target, outside {show(spec[0], '%')} to "
            f"{show(spec[1], '%')}, so there is no room for an upset; change the rates with --set, or the limits"
        )
    limits = (spec[0] / potency, spec[1] / potency)
    main = {
        name: (own.get(component) or max(own.values(), key=lambda pair: pair[1]))[0] for name, own in brought.items()
    }
    shared = {rtd: rtd for rtd in main.values()}
    paths = [
        Path(name, shared[rtd], plant.flows[name], arriving[name] / flow, carried[name] / dose, limits)
        for name, rtd in main.items()
    ]
    paths.sort(key=lambda path: -path.of_component)
    warnings = list(_cautions(scenario, list(vessels), paths, product))
    records = {path.feeder: fed for path in paths if (fed := record(scenario, path.feeder, path.rtd))}
    return Design(options, product, component, spec, potency, stages, paths, records, warnings)


def _streams_of(
    plant: Plant, flows: Mapping[tuple[str, str], Mapping[str, float]], component: str
) -> list[tuple[str, str, float]]:
    """Each stream's share of one component, of all that enters its source."""
    entering = {name: sum(flows[link[:2]][component] for link in links) for name, links in plant.arriving.items()}
    return [
        (link.source, link.target, min(flow / (entering[link.source] or flow), 1.0))
        for link in plant.links
        if link.target and (flow := flows[link[:2]][component])
    ]


def _as_stirred_tanks(scenario: Scenario) -> dict[str, Stage]:
    """The units that hold material but state no distribution, such as tanks."""
    flowing = [name for name, context in scenario.contexts.items() if context.unit.inlets and context.inflow > 0]
    names = [
        name for name in flowing if scenario.contexts[name].unit.has_holdup and not scenario.contexts[name].nominal_rtd
    ]
    if not names:
        return {}
    steady = replace(scenario, duration=min(scenario.duration, 1.0), start="steady", events=())
    start, flows = solve(steady, [0.0], [f"{name}.holdup" for name in names]), scenario.plant.flows
    holdups = {name: float(start[f"{name}.holdup"][0]) for name in names}
    return {name: Stage(Tanks(held / flows[name]), flows[name]) for name, held in holdups.items() if held > 0}


def _product(scenario: Scenario, given: str | None) -> str:
    takers = [name for name, unit in scenario.plant.units.items() if unit.inlets]
    if given is not None and given not in takers:
        raise InputError(f"no unit {quoted(given)} takes a stream{suggest(given, takers)}", where="--at")
    if not (found := given or next(iter(scenario.plant.products), None)) or found not in takers:
        raise InputError("no feeder leads to another unit, so there is no residence time to show")
    return found


def _component(scenario: Scenario, given: str | None, fed: list[str]) -> str:
    """The one that was asked for, or a diverter's, or one named like an API, or else the first that is fed."""
    if given is not None and given not in fed:
        cause = f"no feeder brings {quoted(given)} to the product{suggest(given, dict.fromkeys(fed))}"
        raise InputError([Problem("--component", cause)])
    judged = [name for name in fed if _specification(scenario, name)]
    return given or next(iter([*judged, *(name for name in fed if name.lower().startswith("api")), *fed]))


def _specification(scenario: Scenario, component: str) -> tuple[float, tuple[float, float]] | None:
    """The target and the limits of the first diverter, or else tablet press, that watches a component."""
    units = scenario.plant.units.values()
    for gate in units:
        if isinstance(gate, Diverter) and gate.component == component:
            return gate.target, gate.spec
    for press in units:
        if isinstance(press, TabletPress) and press.component == component:
            return press.label_claim / press.tablet_mass, press.spec or USUAL_SPEC
    return None


def _cautions(scenario: Scenario, vessels: list[str], paths: list[Path], product: str) -> Iterator[str]:
    plant = scenario.plant
    if vessels:
        yield (
            f"With no rtd of their own, {', '.join(map(quoted, vessels))} are each taken as one stirred tank with its "
            "starting hold-up and flow. Each component's yield is held at its starting value."
        )
    if left := [name for name in plant.feeds if name not in {path.feeder for path in paths}]:
        yield f"Nothing from {', '.join(map(quoted, left))} reaches {quoted(product)} at the start, so it is left out."
    if scenario.drivers:
        yield "The controllers are left out: these are the line's own responses, with every setting held."
    if any(path.unmixed for path in paths):
        yield f"Some material passes unmixed, so a lump's effect is averaged over {LUMP_WINDOW:g} s of product."
