"""The ways that material takes through a solved plant: each unit's clock or mixing, and how it divides its outflow."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.model.tank_network import FOLDED
from pharmaflow.flowsheet.model.transport import STOPPED
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array, masses, running_total
from pharmaflow.flowsheet.solve.compile.system import compiled
from pharmaflow.flowsheet.solve.convolve.kernel import Kernel, kernel_of
from pharmaflow.flowsheet.solve.routes import Route, select_route, solve
from pharmaflow.flowsheet.streams import PHASES, component_of, components_in, kind_of, mass_keys
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.rtd.plug import Plug
from pharmaflow.rtd.tanks import Tanks
from pharmaflow.scenarios.periods import covered
from pharmaflow.scenarios.tracking.holdups import through_mixed, through_rtd
from pharmaflow.units.diverter import Diverter
from pharmaflow.units.splitter import Splitter

REMOVED = ":removed"
"""The way out of a unit for what leaves the plant by no outlet, as vapour does."""
Carrier = tuple[str, ...]
"""The components with which a tracer travels."""
MOMENT = 1e-3


class Makeup:
    """What kind of hold-up each unit has, which decides the tags that tracing needs."""

    def __init__(self, scenario: Scenario, route: Route) -> None:
        self.scenario, self.route = scenario, select_route(scenario, "integrate" if route == "collocate" else route)
        sheets = compiled(ModelSpec(scenario, convolved=self.route == "convolve")).builders
        self.convolving = {name for name, sheet in sheets.items() if sheet.declared.transport}
        self.mixed = {name for name, sheet in sheets.items() if "held" in sheet.declared.accounts} - self.convolving
        self.zones = {name: len(sheet.declared.zones) for name, sheet in sheets.items() if sheet.declared.zones}
        self.exits = {
            name: (*context.unit.destinations(), *([REMOVED] if "left" in sheets[name].declared.accounts else []))
            for name, context in scenario.contexts.items()
        }
        dividing = {
            name for name, context in scenario.contexts.items() if isinstance(context.unit, Splitter | Diverter)
        }
        self.selective = self.mixed | ({name for name, ways in self.exits.items() if len(ways) > 1} - dividing)
        """The units that may treat components differently."""
        self.sources = [
            name for name, context in scenario.contexts.items() if not context.unit.inlets and self.exits[name]
        ]
        self.filters = {name: list(sheet.declared.kept) for name, sheet in sheets.items() if sheet.declared.kept}
        self.solutes = {name: given[0] for name, sheet in sheets.items() if (given := sheet.declared.crystallising)}
        self.rows = len(PHASES) if self.filters or self.solutes else 1
        """How many phases a tracer is followed in."""
        changing = {n for n, sheet in sheets.items() if sheet.declared.zones or "made" in sheet.declared.accounts}
        own = {name for name, context in scenario.contexts.items() if not context.unit.is_built_in()}
        self.transforming = {*self.sources, *changing, *own} if self.rows > 1 else set()
        """The units past which a tracer's phase is known only from its carrier's."""

    def flow_tags(self, name: str, way: str, carrier: Carrier) -> list[str]:
        context = self.scenario.contexts[name]
        present = components_in(context.keys if way == REMOVED else context.outlet_keys(way))
        return [f"{name}:{'left' if way == REMOVED else f'out.{way}'}.{c}" for c in present if c in carrier]

    def phase_tags(self, name: str, way: str, carrier: Carrier, phase: str) -> list[str]:
        keys = () if way == REMOVED else self.scenario.contexts[name].outlet_keys(way)
        return [f"{name}:out.{way}.{key}" for key in keys if component_of(key) in carrier and kind_of(key) == phase]

    def held_tags(self, name: str, carrier: Carrier, phase: str | None = None) -> list[str]:
        keys = [key for key in mass_keys(self.scenario.contexts[name].keys) if component_of(key) in carrier]
        parts = [key for key in keys if kind_of(key) == phase] if phase else components_in(keys)
        return [f"{name}:held.{part}" for part in parts]

    def _tags_of_phases(self, name: str) -> list[str]:
        everything = self.scenario.components
        found = [f"{name}:kept.{port}.{phase}" for port, phase in self.filters.get(name, ())]
        if name in self.solutes:
            found += [f"{name}:crystallising", *(t for p in PHASES for t in self.held_tags(name, everything, p))]
        for way in self.exits[name] if name in self.transforming else ():
            solid, liquid = (self.phase_tags(name, way, everything, phase) for phase in PHASES)
            found += solid + liquid if solid and liquid else []
        return found

    def zone_tags(self, name: str, zone: int, kind: str, carrier: Carrier) -> list[str]:
        """`kind` is "held" or "shed"."""
        present = components_in(self.scenario.contexts[name].outlet_keys(self.exits[name][0]))
        return [f"{name}:zone{zone}.{kind}.{c}" for c in present if c in carrier]

    def tags(self) -> list[str]:
        everything, found = self.scenario.components, [f"{name}:mean" for name in sorted(self.convolving)]
        for name, ways in self.exits.items():
            if name in self.selective or (self.selective and name in self.sources):
                found += [tag for way in ways for tag in self.flow_tags(name, way, everything)]
            elif len(ways) > 1:
                found += [f"{name}.{way}.flow" for way in ways]
            found += self.held_tags(name, everything) if name in self.mixed else []
            for zone, kind in product(range(self.zones.get(name, 0)), ("held", "shed")):
                found += self.zone_tags(name, zone, kind, everything)
            found += self._tags_of_phases(name)
            found += [f"{name}.flow"] if ways else []
        return found + list(self.scenario.drivers)


class Ways:
    """`rejected` gives the periods in which each diverter rejects, where the trajectory's points do not mark them."""

    def __init__(self, makeup: Makeup, trajectory: Trajectory, rejected: Mapping[str, Array] | None = None) -> None:
        self.makeup, self.trajectory, self.rejected = makeup, trajectory, rejected or {}
        self.scenario, self.time = makeup.scenario, trajectory.time
        self.stages = {name: self._stages(name) for name in makeup.convolving}

    def _stages(self, name: str) -> list[tuple[Kernel, Array, float]]:
        """Each part of an RTD: its shape, its clock, and its share of the first hold-up."""
        nominal_rtd, mean = self.scenario.contexts[name].nominal_rtd, self.trajectory.series[f"{name}:mean"]
        assert nominal_rtd is not None

        def clock(residence: Array) -> Array:
            return running_total(self.time, np.where(mean >= STOPPED, 0.0, 1 / residence))

        if nominal_rtd.fixed_shape or not isinstance(nominal_rtd.rtd, Tanks):
            return [(kernel_of(nominal_rtd.rtd), clock(mean), 1.0)]
        path = f"{name}.rtd.delay"
        delay = np.maximum(self.trajectory[path] if path in self.scenario.numbers else nominal_rtd.rtd.delay, FOLDED)
        in_plug = nominal_rtd.rtd.delay / nominal_rtd.rtd.mean
        tanks = kernel_of(Tanks(1.0, nominal_rtd.rtd.n))
        return [(tanks, clock(mean - delay), 1 - in_plug), (kernel_of(Plug(1.0)), clock(delay), in_plug)]

    def washout(self, names: Sequence[str]) -> float:
        """A first guess at how long these units take to lose a tracer."""
        nominal_rtds = [self.scenario.contexts[name].nominal_rtd for name in names if name in self.stages]
        return (
            sum(p.rtd.mean * (1 + kernel_of(p.rtd).reach) for p in nominal_rtds if p) + 64 * self.scenario.resolution()
        )

    def summed(self, tags: Sequence[str], points: slice) -> Array:
        return sum((self.trajectory.series[tag][points] for tag in tags), np.zeros(len(self.time[points])))

    def outgoing(self, name: str, carrier: Carrier, points: slice) -> Array:
        """The mass of the carrier that leaves by each way, a row for each, in each interval."""
        makeup, ways = self.makeup, self.makeup.exits[name]
        if name in makeup.selective or (makeup.selective and name in makeup.sources):
            tags = [makeup.flow_tags(name, way, carrier) for way in ways]
        else:
            tags = [[f"{name}.{way}.flow" if len(ways) > 1 else f"{name}.flow"] for way in ways]
        return np.array([np.maximum(masses(self.time[points], self.summed(own, points)), 0.0) for own in tags])

    def shares(self, name: str, carrier: Carrier, points: slice) -> Array:
        """How what leaves is divided among the ways, in each interval."""
        ways = self.makeup.exits[name]
        if len(ways) == 1:
            return np.ones((1, 1))
        if name in self.rejected:
            share = covered(self.rejected[name], self.time[points])
            return np.array([1 - share, share])
        nominal = self.scenario.plant.units[name].shares()
        outgoing = self.outgoing(name, carrier, points)
        idle = outgoing.sum(axis=0) <= 0
        outgoing[:, idle] = np.array([[nominal.get(way, 0.0) + 1e-30] for way in ways])
        return outgoing / outgoing.sum(axis=0)

    def leaving(
        self, name: str, carrier: Carrier, points: slice, entering: Array, content: float, shares: Array
    ) -> Array:
        """The tracer that leaves a unit, a row for each way."""
        if name in self.makeup.zones and self.makeup.flow_tags(name, self.makeup.exits[name][1], carrier):
            return self._through_zones(name, carrier, points, entering, content)
        if name in self.makeup.mixed:
            held = self.summed(self.makeup.held_tags(name, carrier), points)
            return shares * through_mixed(held, self.outgoing(name, carrier, points).sum(axis=0), entering, content)
        for kernel, clock, share in self.stages.get(name, ()):
            entering = through_rtd(kernel, clock[points], entering, share * content)
        return shares * entering

    def _through_zones(self, name: str, carrier: Carrier, points: slice, entering: Array, content: float) -> Array:
        """What evaporates on the way does not follow the RTD: the longer it stays, the less of it is left."""
        time, count = self.time[points], self.makeup.zones[name]
        rate, side = count / self.trajectory.series[f"{name}:mean"][points], np.zeros(len(entering))
        helds = [self.summed(self.makeup.zone_tags(name, zone, "held", carrier), points) for zone in range(count)]
        whole = sum(held[0] for held in helds) or 1.0
        for zone, held in enumerate(helds):
            shed = self.summed(self.makeup.zone_tags(name, zone, "shed", carrier), points)
            onward, lost = (np.maximum(masses(time, flow), 0.0) for flow in (rate * held, shed))
            leaving = through_mixed(held, onward + lost, entering, content * held[0] / whole)
            entering = leaving * np.divide(onward, onward + lost, out=np.ones(len(lost)), where=lost > 0)
            side += leaving - entering
        return np.array([entering, side])

    @cached_property
    def reacting(self) -> Carrier:
        """The components that are made or consumed. A tracer passes from one to another, so they are one carrier."""
        return tuple(name for name, b in self.trajectory.balances.items() if abs(b.made) > 1e-9 * b.supplied)

    def carriers(self, name: str) -> list[Carrier]:
        """The carriers of what a source feeds."""
        own = components_in(self.scenario.contexts[name].keys)
        return list(dict.fromkeys(self.reacting if c in self.reacting else (c,) for c in own))

    @cached_property
    def start(self) -> Mapping[str, float]:
        """Hold-ups and feeds by component at 0 s, which are not worth keeping over a whole run."""
        makeup, everything = self.makeup, self.scenario.components
        pools = product(sorted(makeup.convolving | makeup.mixed), PHASES if makeup.rows > 1 else [None])
        tags = [tag for name, phase in pools for tag in makeup.held_tags(name, everything, phase)]
        tags += [
            t for name in makeup.sources for way in makeup.exits[name] for t in makeup.flow_tags(name, way, everything)
        ]
        series = solve(replace(self.scenario, duration=MOMENT), [0.0, MOMENT], tags, makeup.route).series
        found = {tag: float(values[0]) for tag, values in series.items()}
        for drop in self.scenario.pulses:
            if drop.at == 0:
                found[f"{drop.into}:held.{drop.key if makeup.rows > 1 else component_of(drop.key)}"] -= drop.mass
        return found
