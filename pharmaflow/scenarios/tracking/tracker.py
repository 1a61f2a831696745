"""Passive tracers, followed through a plant stretch by stretch.

A tracer's flow is an array of masses, indexed by copy, channel and interval. Copies are tracers that come and go
together, and are followed in one pass.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pharmaflow.errors import SolverError
from pharmaflow.flowsheet.periods import NO_PERIODS, coverage
from pharmaflow.flowsheet.plant import reachable
from pharmaflow.flowsheet.signals import Array
from pharmaflow.scenarios.tracking.compartment_passage import CompartmentStep
from pharmaflow.scenarios.tracking.flow_paths import FlowPaths
from pharmaflow.scenarios.tracking.origins import Holdups
from pharmaflow.scenarios.tracking.rtd_passage import Contents, RtdStep, amount_in
from pharmaflow.scenarios.tracking.stretch import Stretch
from pharmaflow.scenarios.tracking.transfers import ARRIVING, FED, FROM_RTD, LEAVING, REMOVED, TO_RTD
from pharmaflow.units.diverter import Diverter

WASHED_OUT = 1e-9
"""A tracer is dropped below this share of the most that the plant has held of it, or taken in one stretch."""
MOST_PASSES = 20_000
"""The limit on a tracer's passes round a recycle within one stretch."""
COMPARTMENTS = "compartments"

Held = dict[str, Contents]
"""What one unit holds of a tracer, in each branch of its RTD and in its compartments."""
Flows = dict[str, Array]
"""A tracer's flow in each stream, by "unit:outlet". The outlet "" is the way out of the plant that has no outlet."""


@dataclass
class Addition:
    """Tracer that is added during a stretch, by unit."""

    entering: dict[str, Array] = field(default_factory=dict)
    """What a source takes in, or what is dropped into any other unit."""
    joining: dict[str, Array] = field(default_factory=dict)
    """What joins the flow from a unit's main outlet, and so misses its hold-up."""

    def flows(self) -> list[Array]:
        return [*self.entering.values(), *self.joining.values()]


class Passed(NamedTuple):
    """Where a tracer went during a stretch."""

    at: Array
    """Past the place of tracing."""
    returned: Array
    """The part of that which a recycle takes back."""
    elsewhere: Array
    flows: Mapping[str, Array]
    """What left each unit that is followed by its own equations, by "unit:outlet"."""


class _Steps:
    """Each unit over one stretch, worked out when a tracer first reaches it."""

    def __init__(
        self, paths: FlowPaths, stretch: Stretch, rejected: Mapping[str, Array], phases: Mapping[str, Any]
    ) -> None:
        self._paths, self._stretch, self._rejected, self._phases = paths, stretch, rejected, phases
        self.rtds: dict[str, RtdStep] = {}
        self._compartments: dict[str, CompartmentStep] = {}
        self._splits: dict[str, list[Array]] = {}

    def _through_rtd(self, name: str, held: Held, inflow: Array) -> tuple[Array, Held]:
        if name not in self.rtds:
            self.rtds[name] = self._paths.rtds[name].over(self._stretch, self._phases.get(name, {}))
        return self.rtds[name].advance(held, inflow)

    def _split(self, name: str) -> list[Array]:
        """Return each outlet's share in each interval. An idle splitter has its nominal shares."""
        if name not in self._splits:
            unit, stretch = self._paths.plant.units[name], self._stretch
            if isinstance(unit, Diverter):
                rejecting = coverage(stretch.clip(self._rejected.get(name, NO_PERIODS)), stretch.time)
                self._splits[name] = [1 - rejecting, rejecting]
            else:
                inflow, *sides = (
                    np.maximum(stretch.integrate(stretch[tag]), 0.0) for tag in self._paths.split_tags(name)
                )
                nominal = [unit.shares().get(outlet, 0.0) for outlet in self._paths.outlets[name][1:]]
                shares = [
                    np.minimum((side + 1e-30 * share) / (inflow + 1e-30), 1.0)
                    for side, share in zip(sides, nominal, strict=True)
                ]
                self._splits[name] = [1 - np.sum(shares, axis=0), *shares]
        return self._splits[name]

    def uniform(
        self, name: str, held: Held, arriving: Flows, entering: Array, joining: Array | None
    ) -> tuple[Flows, Held]:
        flow, outlets = sum(arriving.values(), entering), self._paths.outlets[name]
        flow = flow if joining is None or name in self._paths.rtds else flow + joining
        flows = [flow] if len(outlets) < 2 else [share * flow for share in self._split(name)]
        if name in self._paths.rtds:
            if held or flows[0].any():
                flows[0], held = self._through_rtd(name, held, flows[0])
            flows[0] = flows[0] if joining is None else flows[0] + joining
        return {f"{name}:{outlet}": flow for outlet, flow in zip(outlets or [""], flows, strict=True)}, held

    def by_equations(
        self, name: str, held: Held, arriving: Flows, entering: Array, joining: Array | None
    ) -> tuple[Flows, Held]:
        paths, passage = self._paths, self._paths.compartments[name]
        places, keys = passage.network.places, paths.keys[name]
        if name not in self._compartments:
            self._compartments[name] = CompartmentStep(passage, self._stretch)
        added = np.zeros((len(entering), len(places), entering.shape[-1]))
        if name not in paths.sources and entering.any():
            added += passage.landing(keys).T @ entering[:, [paths.channel[key] for key in keys]]

        def add(kind: str, flows: Flows) -> None:
            for node, place in enumerate(places):
                if place.kind == kind and place.name in flows:
                    added[:, node] += flows[place.name][:, paths.channel[place.key]]

        def collect(kind: str, port: str = "") -> Array:
            flow = np.zeros(entering.shape)
            for node, place in enumerate(places):
                if place[:2] == (kind, port):
                    flow[:, paths.channel.get(place.key, 0)] += reached[:, node]
            return flow

        add(ARRIVING, arriving)
        add(FED, {"": entering} if name in paths.sources else {})
        before, after = held.get(COMPARTMENTS, {}).get("masses"), Held()
        reached, masses = self._compartments[name].advance(before, added)
        if name in paths.rtds:
            from_rtd, after = self._through_rtd(name, held, collect(TO_RTD))
            add(FROM_RTD, {"": from_rtd})
            reached, masses = self._compartments[name].advance(before, added)
        flows = {f"{name}:{outlet}": collect(LEAVING, outlet) for outlet in paths.outlets[name]}
        flows[f"{name}:"] = collect(REMOVED)
        if joining is not None:
            flows[next(iter(flows))] += joining
        return flows, after | {COMPARTMENTS: {"masses": masses}}


class Tracker:
    """Named tracers on their way to `paths.at`. With a `probe`, they go from its outlet to its inlet at most."""

    def __init__(self, paths: FlowPaths, probe: str | None = None) -> None:
        self.paths, plant = paths, paths.plant
        links = [link for link in plant.links if link.target in paths.units and link.target != probe]
        onward = reachable([probe] if probe else paths.units, [(link.source, link.target or "") for link in links])
        self._units = [name for name in paths.units if name in onward]
        links = [link for link in links if link.source in onward]
        self._arriving = {
            name: [f"{link.source}:{link.outlet}" for link in links if link.target == name] for name in self._units
        }
        self._internal = {stream for streams in self._arriving.values() for stream in streams}
        order = self._units.index
        self._recycles = [
            f"{link.source}:{link.outlet}" for link in links if order(link.source) >= order(link.target or "")
        ]
        main = plant.units[paths.at].main_outlet()
        self._observed = [
            f"{paths.at}:{outlet}" for outlet in paths.outlets[paths.at] or [""] if main in (None, outlet)
        ]
        self.tracers: dict[str, dict[str, Any]] = {}
        """For each tracer that is inside: what each unit has "held" of it, its "copies", and the "most" so far."""
        self._phases: dict[str, dict[str, float]] = {}

    def fill(self, name: str, holdups: Holdups, first: Stretch, copies: Array | None = None) -> None:
        """Start a tracer with what the plant holds. `copies` multiplies that, by copy and channel."""
        paths, held = self.paths, dict[str, Held]()
        factors = np.ones((1, 1)) if copies is None else copies
        factors = np.broadcast_to(factors, (len(factors), paths.channel_count))
        for unit, masses in holdups.in_rtds.items():
            held[unit] = paths.rtds[unit].fill(factors * masses, first)
        for unit, masses in holdups.in_compartments.items():
            network = paths.compartments[unit].network
            channels = [paths.channel[place.key] for place in network.places[network.held]]
            held.setdefault(unit, {})[COMPARTMENTS] = {"masses": factors[:, channels] * masses}
        self.tracers[name] = {"held": held, "copies": len(factors), "most": sum(map(amount_in, held.values()))}

    def amount(self, name: str, unit: str) -> float:
        """Return about how much of a tracer a unit holds."""
        return amount_in(self.tracers[name]["held"].get(unit, {})) if name in self.tracers else 0.0

    def advance(
        self, stretch: Stretch, rejected: Mapping[str, Array], additions: Mapping[str, Addition]
    ) -> dict[str, Passed]:
        """Follow through a stretch each tracer that is inside or is added. `rejected` gives each diverter's periods."""
        steps, passed = _Steps(self.paths, stretch, rejected, self._phases), {}
        for name in sorted({*self.tracers, *additions}):
            addition = additions.get(name) or Addition()
            added = addition.flows()
            tracer = self.tracers.get(name) or {"held": {}, "copies": len(added[0]), "most": 0.0}
            nothing = np.zeros((tracer["copies"], self.paths.channel_count, len(stretch.widths)))
            flows, held = self._settle(steps, tracer["held"], addition, nothing)
            passed[name] = self._sort(flows, nothing)
            inside = sum(map(amount_in, held.values()))
            most = max(tracer["most"], inside, sum(float(np.abs(flow).sum()) for flow in added))
            if added or inside > WASHED_OUT * most:
                self.tracers[name] = {"held": held, "copies": tracer["copies"], "most": most}
            else:
                del self.tracers[name]
        self._phases |= {name: step.phases for name, step in steps.rtds.items()}
        return passed

    def _settle(
        self, steps: _Steps, held: Mapping[str, Held], addition: Addition, nothing: Array
    ) -> tuple[Flows, dict[str, Held]]:
        """Pass through the units in order, and again for each time that the tracer goes round a recycle."""
        flows: Flows = {}
        for _ in range(MOST_PASSES):
            before, after = dict(flows), {}
            for name in self._units:
                arriving = {stream: flows[stream] for stream in self._arriving[name] if stream in flows}
                if arriving or name in held or name in addition.entering or name in addition.joining:
                    through = steps.by_equations if name in self.paths.compartments else steps.uniform
                    entering, joining = addition.entering.get(name, nothing), addition.joining.get(name)
                    outflows, after[name] = through(name, held.get(name, {}), arriving, entering, joining)
                    flows |= outflows
            recycled = [stream for stream in self._recycles if stream in flows]
            change = sum(np.abs(flows[stream] - before.get(stream, 0.0)).sum() for stream in recycled)
            if change <= WASHED_OUT / 10 * sum(np.abs(flows[stream]).sum() for stream in recycled) or change < 1e-16:
                return flows, {name: contents for name, contents in after.items() if contents}
        where = self.paths.plant.key(self.paths.at)
        raise SolverError(f"{where}: a lot is still going round a recycle after {MOST_PASSES:,} passes")

    def _sort(self, flows: Flows, nothing: Array) -> Passed:
        observed = [stream for stream in self._observed if stream in flows]
        returned = [stream for stream in observed if stream in self._internal]
        elsewhere = [stream for stream in flows if stream not in self._internal and stream not in observed]
        totals = [sum((flows[stream] for stream in streams), nothing) for streams in (observed, returned, elsewhere)]
        kept = {stream: flow for stream, flow in flows.items() if stream.partition(":")[0] in self.paths.compartments}
        return Passed(totals[0], totals[1], totals[2], kept)

    def state(self) -> dict[str, Any]:
        """Return the state. Its entries are replaced and never changed, so it stays as it is."""
        widths = {name: passage.least_width for name, passage in self.paths.rtds.items()}
        return {"tracers": dict(self.tracers), "phases": dict(self._phases), "widths": widths}

    def restore(self, state: Mapping[str, Any]) -> None:
        self.tracers, self._phases = dict(state["tracers"]), dict(state["phases"])
        for name, width in state["widths"].items():
            self.paths.rtds[name].least_width = width
