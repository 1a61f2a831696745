"""The ways by which material reaches one place in a plant, and how each unit on them passes a tracer on."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.compile.evaluator import Evaluator, silenced
from pharmaflow.flowsheet.solve.compile.system import compile_system
from pharmaflow.flowsheet.solve.initialisation import initialise
from pharmaflow.flowsheet.solve.routes import select_route
from pharmaflow.flowsheet.streams import mass_keys
from pharmaflow.flowsheet.trajectory import Route, Trajectory
from pharmaflow.scenarios.tracking.compartment_passage import CompartmentPassage
from pharmaflow.scenarios.tracking.compartments import compartments_of
from pharmaflow.scenarios.tracking.rtd_passage import FirstInFirstOut, RtdPassage
from pharmaflow.scenarios.tracking.stretch import Stretch, divide
from pharmaflow.scenarios.tracking.unit_equations import column
from pharmaflow.units.diverter import Diverter
from pharmaflow.units.splitter import Splitter

MOST_INTERVALS = 8192
MOST_UNKNOWNS = 500_000
"""These limit a stretch, and a unit's balances over it."""


class FlowPaths:
    """The units whose material can reach the main outlet of the unit `at`, from upstream to downstream.

    A unit that only delays or divides what it receives is passed by its RTD and its split, and any other by its own
    equations. If there is such a unit, a tracer has a channel for each component and phase, and otherwise one for all.
    """

    def __init__(self, scenario: Scenario, route: Route, at: str) -> None:
        self.scenario, self.plant, self.at = scenario, scenario.plant, at
        route = select_route(scenario, "integrate" if route == "collocate" else route)
        self._spec = ModelSpec(scenario, convolved=route == "convolve")
        self._system = system = compile_system(self._spec)
        upstream, contexts = self.plant.upstream_of(at), scenario.contexts
        self.units = [name for name in self.plant.order if name in upstream]
        self.sources = [name for name in self.plant.units if name in upstream and not self.plant.units[name].inlets]
        self.outlets = {name: tuple(self.plant.units[name].destinations()) for name in self.units}
        self.keys = {name: mass_keys(contexts[name].keys) for name in self.units}
        self.queues = [name for name in self.units if getattr(contexts[name].unit, "first_in_first_out", False)]
        """The units that are first in, first out. What leaves by an outlet but the first has not been inside."""
        self.rtds: dict[str, RtdPassage | FirstInFirstOut] = {
            name: (FirstInFirstOut if name in self.queues else RtdPassage)(contexts[name])
            for name in self.units
            if name in self.queues or self._has_rtd(name)
        }
        networks = {name: compartments_of(system, contexts[name]) for name in self.units if not self._is_uniform(name)}
        start = self.start_values([tag for network in networks.values() for tag in network.tags])
        self.compartments = {
            name: CompartmentPassage(name, network, self._spec.numbers, start) for name, network in networks.items()
        }
        every_key = tuple(dict.fromkeys(key for keys in self.keys.values() for key in keys))
        self.channel = {key: index if networks else 0 for index, key in enumerate(every_key)}
        self.channel_count = len(every_key) if networks else 1

    def _has_rtd(self, name: str) -> bool:
        return self._system.builders[name].declared.transport is not None

    def rtd_holdup_tags(self, name: str) -> dict[str, str]:
        """Return by key the tags of what a unit holds in its RTD."""
        if transport := self._system.builders[name].declared.transport:
            return {key: f"{name}:rtd.held.{key}" for key in mass_keys(transport.keys)}
        return {key: f"{name}:held.{key}" for key in self.keys[name]}

    def _is_uniform(self, name: str) -> bool:
        """Return whether a unit is known to treat all components alike, and to hold none outside its RTD."""
        unit, accounts = self.plant.units[name], self._system.builders[name].declared.accounts
        if "held" in accounts and not self._has_rtd(name):
            return name in self.queues
        if not (unit.inlets and self.outlets[name]):
            return True
        if not unit.is_built_in():
            return False
        if isinstance(unit, Splitter | Diverter):
            return not (isinstance(unit, Splitter) and unit.by_component)
        context = self.scenario.contexts[name]
        arriving = {key for port in unit.inlets for key in mass_keys(context.inlet_keys(port))}
        keeps_keys = arriving == {*mass_keys(context.outlet_keys(self.outlets[name][0]))}
        return len(self.outlets[name]) == 1 and accounts.keys() <= {"held"} and keeps_keys

    @cached_property
    def _start(self) -> Array:
        with silenced():
            return initialise(self._system, self._spec).states

    def start_values(self, tags: Sequence[str]) -> Mapping[str, float]:
        """Return some tags as they are before anything happens at 0 s."""
        if not tags:
            return {}
        system, inputs = self._system, [self.scenario.signals[name].first for name in self._system.inputs]
        evaluate = system.cached(("start", *tags), lambda: Evaluator(system.function(column(map(system.tag, tags)))))
        values = evaluate.once(self._start, np.array(inputs), system.constants_of(self._spec), 0.0)
        return dict(zip(tags, values.tolist(), strict=True))

    @cached_property
    def tags(self) -> list[str]:
        """What a stretch must hold for a tracer to be followed through it."""
        tags = [tag for passage in (*self.rtds.values(), *self.compartments.values()) for tag in passage.tags]
        return [*tags, *(tag for name in self.units for tag in self.split_tags(name))]

    def split_tags(self, name: str) -> list[str]:
        """Return the tags of the flows that a uniform unit's split follows from: its inflow, and its side streams."""
        if len(self.outlets[name]) < 2 or name in self.compartments or isinstance(self.plant.units[name], Diverter):
            return []
        return [f"{name}:in", *(f"{name}.{outlet}.flow" for outlet in self.outlets[name][1:])]

    def flow_tags(self, name: str, *, fed: bool = False) -> dict[str, int]:
        """Return the tags of what leaves by a unit's main outlet, or of what a source takes in, with their channels."""
        if not self.compartments:
            return {f"{name}.flow": 0}
        context, outlet = self.scenario.contexts[name], self.plant.units[name].main_outlet()
        if fed and "fed" in self._system.builders[name].declared.accounts:
            return {f"{name}:fed.{key}": self.channel[key] for key in self.keys[name]}
        keys = context.outlet_keys(outlet) if outlet else context.inlet_keys(context.unit.inlets[0])
        return {f"{name}:{f'out.{outlet}' if outlet else 'in'}.{key}": self.channel[key] for key in mass_keys(keys)}

    def flows(self, stretch: Stretch, tags: Mapping[str, int]) -> Array:
        """Return the flow in each channel at each point."""
        flows = np.zeros((self.channel_count, len(stretch.time)))
        for tag, channel in tags.items():
            flows[channel] = np.maximum(stretch[tag], 0.0)
        return flows

    def stretches(self, trajectory: Trajectory, first: int = 0, last: int | None = None) -> Iterator[Stretch]:
        places = max((len(passage.network.places) for passage in self.compartments.values()), default=1)
        return divide(trajectory, max(min(MOST_INTERVALS, MOST_UNKNOWNS // places), 16), first, last)

    @cached_property
    def washout_time(self) -> float:
        """About how long the units with an RTD take to lose a tracer while the line runs."""
        times = [passage.washout_time for name, passage in self.rtds.items() if name not in self.sources]
        return sum(times) + 64 * self.scenario.resolution()
