"""The paths that material takes through a solved plant: how each unit mixes it, and how each splits its outflow."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.model.tank_network import FOLDED
from pharmaflow.flowsheet.model.transport import STOPPED
from pharmaflow.flowsheet.periods import coverage
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array, interval_integrals, running_total
from pharmaflow.flowsheet.solve.compile.system import compile_system
from pharmaflow.flowsheet.solve.convolve.kernel import Kernel, kernel_of
from pharmaflow.flowsheet.solve.routes import Route, select_route, solve
from pharmaflow.flowsheet.streams import PHASES, component_of, components_in, kind_of, mass_keys
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.rtd.plug import Plug
from pharmaflow.rtd.tanks import Tanks
from pharmaflow.scenarios.tracking.holdups import cstr_outflow, rtd_outflow
from pharmaflow.units.diverter import Diverter
from pharmaflow.units.splitter import Splitter

REMOVED = ":removed"
"""The name that stands for an outlet where material leaves the plant by none, as vapour does."""
Carrier = tuple[str, ...]
"""The components with which a tracer travels."""
START_DURATION = 1e-3
"""The length in seconds of the short run that finds the initial hold-ups."""


class HoldupKinds:
    """The units of a plant sorted by their kind of hold-up, which decides the tags that tracing needs."""

    def __init__(self, scenario: Scenario, route: Route) -> None:
        self.scenario = scenario
        self.route = select_route(scenario, "integrate" if route == "collocate" else route)
        builders = compile_system(ModelSpec(scenario, convolved=self.route == "convolve")).builders
        declared = {name: builder.declared for name, builder in builders.items()}
        units = {name: context.unit for name, context in scenario.contexts.items()}

        self.with_rtd = {name for name in declared if declared[name].transport}
        """The units that a tracer passes by convolution with their RTD."""
        self.mixed = {name for name in declared if "held" in declared[name].accounts} - self.with_rtd
        """The other units that hold material. A tracer passes each as a CSTR."""
        self.zones = {name: len(declared[name].zones) for name in declared if declared[name].zones}
        """The number of zones of each unit that has them, such as a dryer."""

        self.outlets = {
            name: (*unit.destinations(), *([REMOVED] if "left" in declared[name].accounts else []))
            for name, unit in units.items()
        }
        self.sources = [name for name, unit in units.items() if not unit.inlets and self.outlets[name]]
        branching = {name for name, outlets in self.outlets.items() if len(outlets) > 1}
        splitters = {name for name, unit in units.items() if isinstance(unit, Splitter | Diverter)}
        self.selective = self.mixed | (branching - splitters)
        """The units that may treat components differently."""

        self.filters = {name: list(declared[name].kept) for name in declared if declared[name].kept}
        self.solutes = {name: solutes[0] for name in declared if (solutes := declared[name].crystallising)}
        self.phase_count = len(PHASES) if self.filters or self.solutes else 1
        """The number of phases in which a tracer is followed."""
        converting = {name for name in declared if declared[name].zones or "made" in declared[name].accounts}
        user_units = {name for name, unit in units.items() if not unit.is_built_in()}
        self.transforming = {*self.sources, *converting, *user_units} if self.phase_count > 1 else set()
        """The units past which a tracer's phase is known only from its carrier's."""

    def needs_component_flows(self, name: str) -> bool:
        """Return whether a unit's outflow is needed for each component, and not only in total."""
        return name in self.selective or (bool(self.selective) and name in self.sources)

    def flow_tags(self, name: str, outlet: str, carrier: Carrier) -> list[str]:
        """Return the tags of the carrier's flows through one outlet."""
        context = self.scenario.contexts[name]
        present = components_in(context.keys if outlet == REMOVED else context.outlet_keys(outlet))
        stream = "left" if outlet == REMOVED else f"out.{outlet}"
        return [f"{name}:{stream}.{component}" for component in present if component in carrier]

    def outflow_tags(self, name: str, carrier: Carrier) -> list[str]:
        """Return the tags of the carrier's flows through all of a unit's outlets."""
        return [tag for outlet in self.outlets[name] for tag in self.flow_tags(name, outlet, carrier)]

    def phase_tags(self, name: str, outlet: str, carrier: Carrier, phase: str) -> list[str]:
        """Return the tags of the carrier's flows in one phase through one outlet."""
        keys = () if outlet == REMOVED else self.scenario.contexts[name].outlet_keys(outlet)
        return [f"{name}:out.{outlet}.{key}" for key in keys if component_of(key) in carrier and kind_of(key) == phase]

    def held_tags(self, name: str, carrier: Carrier, phase: str | None = None) -> list[str]:
        """Return the tags of the carrier's hold-up, in one phase or in all."""
        keys = [key for key in mass_keys(self.scenario.contexts[name].keys) if component_of(key) in carrier]
        parts = [key for key in keys if kind_of(key) == phase] if phase else components_in(keys)
        return [f"{name}:held.{part}" for part in parts]

    def _phase_tracking_tags(self, name: str) -> list[str]:
        components = self.scenario.components
        tags = [f"{name}:kept.{port}.{phase}" for port, phase in self.filters.get(name, ())]
        if name in self.solutes:
            tags.append(f"{name}:crystallising")
            tags += [tag for phase in PHASES for tag in self.held_tags(name, components, phase)]
        for outlet in self.outlets[name] if name in self.transforming else ():
            solid, liquid = (self.phase_tags(name, outlet, components, phase) for phase in PHASES)
            tags += solid + liquid if solid and liquid else []
        return tags

    def zone_tags(self, name: str, zone: int, kind: str, carrier: Carrier) -> list[str]:
        """Return the tags of the carrier's hold-up in a zone (`kind` "held") or of its loss from it ("shed")."""
        present = components_in(self.scenario.contexts[name].outlet_keys(self.outlets[name][0]))
        return [f"{name}:zone{zone}.{kind}.{component}" for component in present if component in carrier]

    def tags(self) -> list[str]:
        """Return every tag that a run must solve for if tracers are to be followed through it."""
        components, tags = self.scenario.components, [f"{name}:mean" for name in sorted(self.with_rtd)]
        for name, outlets in self.outlets.items():
            if self.needs_component_flows(name):
                tags += self.outflow_tags(name, components)
            elif len(outlets) > 1:
                tags += [f"{name}.{outlet}.flow" for outlet in outlets]
            tags += self.held_tags(name, components) if name in self.mixed else []
            for zone, kind in product(range(self.zones.get(name, 0)), ("held", "shed")):
                tags += self.zone_tags(name, zone, kind, components)
            tags += self._phase_tracking_tags(name)
            tags += [f"{name}.flow"] if outlets else []
        return tags + list(self.scenario.drivers)


class RtdSection(NamedTuple):
    """A part of a unit's RTD that keeps its shape when the flow changes."""

    kernel: Kernel
    clock: Array
    """The dimensionless time ∫dt/mean at each point."""
    holdup_share: float
    """Its share of the unit's initial hold-up."""


class FlowPaths:
    """The flows and hold-ups of a solved run, through which any number of tracers can be followed.

    `rejected` gives the periods in which each diverter rejects, where the trajectory's points do not mark them.
    """

    def __init__(self, kinds: HoldupKinds, trajectory: Trajectory, rejected: Mapping[str, Array] | None = None) -> None:
        self.holdup_kinds, self.trajectory, self.rejected = kinds, trajectory, rejected or {}
        self.scenario, self.time = kinds.scenario, trajectory.time
        self.rtd_sections = {name: self._rtd_sections(name) for name in kinds.with_rtd}

    def _rtd_sections(self, name: str) -> list[RtdSection]:
        """Split a unit's RTD into sections in series. Tanks and their dead time may each follow their own clock."""
        nominal_rtd, mean = self.scenario.contexts[name].nominal_rtd, self.trajectory.series[f"{name}:mean"]
        assert nominal_rtd is not None

        def clock(residence: Array) -> Array:
            return running_total(self.time, np.where(mean >= STOPPED, 0.0, 1 / residence))

        if nominal_rtd.fixed_shape or not isinstance(nominal_rtd.rtd, Tanks):
            return [RtdSection(kernel_of(nominal_rtd.rtd), clock(mean), 1.0)]
        path = f"{name}.rtd.delay"
        delay = np.maximum(self.trajectory[path] if path in self.scenario.numbers else nominal_rtd.rtd.delay, FOLDED)
        in_plug = nominal_rtd.rtd.delay / nominal_rtd.rtd.mean
        tanks = kernel_of(Tanks(1.0, nominal_rtd.rtd.n))
        return [
            RtdSection(tanks, clock(mean - delay), 1 - in_plug),
            RtdSection(kernel_of(Plug(1.0)), clock(delay), in_plug),
        ]

    def washout_time(self, names: Sequence[str]) -> float:
        """Return a first guess at how long these units take to lose a tracer."""
        nominal_rtds = [self.scenario.contexts[name].nominal_rtd for name in names if name in self.rtd_sections]
        rtds = [nominal.rtd for nominal in nominal_rtds if nominal]
        return sum(rtd.mean * (1 + kernel_of(rtd).reach) for rtd in rtds) + 64 * self.scenario.resolution()

    def sum_tags(self, tags: Sequence[str], points: slice) -> Array:
        return sum((self.trajectory.series[tag][points] for tag in tags), np.zeros(len(self.time[points])))

    def carrier_outflow(self, name: str, carrier: Carrier, points: slice) -> Array:
        """Return the mass of the carrier that leaves in each interval, with a row for each outlet."""
        kinds, outlets = self.holdup_kinds, self.holdup_kinds.outlets[name]
        if kinds.needs_component_flows(name):
            tags = [kinds.flow_tags(name, outlet, carrier) for outlet in outlets]
        else:
            tags = [[f"{name}.{outlet}.flow" if len(outlets) > 1 else f"{name}.flow"] for outlet in outlets]
        flows = [self.sum_tags(outlet_tags, points) for outlet_tags in tags]
        return np.array([np.maximum(interval_integrals(self.time[points], flow), 0.0) for flow in flows])

    def split_fractions(self, name: str, carrier: Carrier, points: slice) -> Array:
        """Return each outlet's share of the carrier's outflow in each interval. An idle unit has its nominal split."""
        outlets = self.holdup_kinds.outlets[name]
        if len(outlets) == 1:
            return np.ones((1, 1))
        if name in self.rejected:
            share = coverage(self.rejected[name], self.time[points])
            return np.array([1 - share, share])
        nominal = self.scenario.plant.units[name].shares()
        outflow = self.carrier_outflow(name, carrier, points)
        idle = outflow.sum(axis=0) <= 0
        outflow[:, idle] = np.array([[nominal.get(outlet, 0.0) + 1e-30] for outlet in outlets])
        return outflow / outflow.sum(axis=0)

    def tracer_outflow(
        self, name: str, carrier: Carrier, points: slice, inflow: Array, initial: float, split: Array
    ) -> Array:
        """Return the mass of tracer that leaves a unit in each interval, with a row for each outlet."""
        if name in self.holdup_kinds.zones and self.holdup_kinds.flow_tags(
            name, self.holdup_kinds.outlets[name][1], carrier
        ):
            return self._zone_outflow(name, carrier, points, inflow, initial)
        if name in self.holdup_kinds.mixed:
            holdup = self.sum_tags(self.holdup_kinds.held_tags(name, carrier), points)
            carrier_outflow = self.carrier_outflow(name, carrier, points).sum(axis=0)
            return split * cstr_outflow(holdup, carrier_outflow, inflow, initial)
        for kernel, clock, holdup_share in self.rtd_sections.get(name, ()):
            inflow = rtd_outflow(kernel, clock[points], inflow, holdup_share * initial)
        return split * inflow

    def _zone_outflow(self, name: str, carrier: Carrier, points: slice, inflow: Array, initial: float) -> Array:
        """Pass a tracer through a unit's zones, each a CSTR, and return what goes onward and what evaporates.

        What evaporates on the way does not follow the RTD: the longer it stays, the less of it is left.
        """
        time, count = self.time[points], self.holdup_kinds.zones[name]
        dilution_rate, evaporated = count / self.trajectory.series[f"{name}:mean"][points], np.zeros(len(inflow))
        holdups = [
            self.sum_tags(self.holdup_kinds.zone_tags(name, zone, "held", carrier), points) for zone in range(count)
        ]
        total_holdup = sum(holdup[0] for holdup in holdups) or 1.0
        for zone, holdup in enumerate(holdups):
            evaporation = self.sum_tags(self.holdup_kinds.zone_tags(name, zone, "shed", carrier), points)
            onward, lost = (
                np.maximum(interval_integrals(time, flow), 0.0) for flow in (dilution_rate * holdup, evaporation)
            )
            outflow = cstr_outflow(holdup, onward + lost, inflow, initial * holdup[0] / total_holdup)
            inflow = outflow * np.divide(onward, onward + lost, out=np.ones(len(lost)), where=lost > 0)
            evaporated += outflow - inflow
        return np.array([inflow, evaporated])

    @cached_property
    def reacting(self) -> Carrier:
        """The components that are made or consumed. A tracer passes from one to another, so they are one carrier."""
        balances = self.trajectory.balances
        return tuple(name for name, balance in balances.items() if abs(balance.made) > 1e-9 * balance.supplied)

    def carriers(self, name: str) -> list[Carrier]:
        """Return the carriers of what a source feeds."""
        fed = components_in(self.scenario.contexts[name].keys)
        return list(dict.fromkeys(self.reacting if component in self.reacting else (component,) for component in fed))

    @cached_property
    def initial_values(self) -> Mapping[str, float]:
        """The hold-ups and feeds of each component at 0 s. A short run finds them, so that the long one need not."""
        kinds, components = self.holdup_kinds, self.scenario.components
        holdups = product(sorted(kinds.with_rtd | kinds.mixed), PHASES if kinds.phase_count > 1 else [None])
        tags = [tag for name, phase in holdups for tag in kinds.held_tags(name, components, phase)]
        tags += [tag for name in kinds.sources for tag in kinds.outflow_tags(name, components)]
        series = solve(replace(self.scenario, duration=START_DURATION), [0.0, START_DURATION], tags, kinds.route).series
        initial = {tag: float(values[0]) for tag, values in series.items()}
        for impulse in self.scenario.pulses:
            if impulse.at == 0:
                key = impulse.key if kinds.phase_count > 1 else component_of(impulse.key)
                initial[f"{impulse.into}:held.{key}"] -= impulse.mass
        return initial
