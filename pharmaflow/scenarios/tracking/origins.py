"""Where the material that a plant holds at 0 s came from: each hold-up has the make-up of what flows into it then."""

from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.streams import mass_keys
from pharmaflow.scenarios.tracking.flow_paths import FlowPaths
from pharmaflow.scenarios.tracking.stretch import Stretch
from pharmaflow.scenarios.tracking.transfers import ARRIVING, FED, FROM_RTD, LEAVING, TO_RTD

TRICKLE = 1e-12
"""This share of a unit's usual flow, by every way, shares out what is held where nothing flows at the start."""
UNFED = ""

Link = tuple[Hashable, Hashable, float]
"""A donor, a receiver and the flow between them. A stream is ("unit:outlet", key), and an RTD is (unit, key)."""


class Holdups(NamedTuple):
    """What each unit holds of one tracer: by channel in its RTD, and by compartment."""

    in_rtds: dict[str, Array]
    in_compartments: dict[str, Array]

    @property
    def mass(self) -> float:
        return sum(float(masses.sum()) for part in self for masses in part.values())


def _uniform_links(paths: FlowPaths, name: str, start: Mapping[str, float], trickle: float) -> Iterator[Link]:
    for key in paths.keys[name]:
        if name in paths.sources:
            yield name, (name, key), 1.0
        for source, outlet, *_ in paths.plant.arriving[name]:
            if (tag := f"{source}:out.{outlet}.{key}") in start:
                yield (f"{source}:{outlet}", key), (name, key), max(start[tag], 0.0) + trickle
        yield from (((name, key), (f"{name}:{outlet}", key), 1.0) for outlet in paths.outlets[name])


def _compartment_links(paths: FlowPaths, name: str, trickle: float) -> Iterator[Link]:
    passage = paths.compartments[name]
    network, moves, nodes = passage.network, passage.start_moves, list[Hashable]()
    for node, (kind, port, key) in enumerate(network.places):
        shared = {
            ARRIVING: (port, key),
            LEAVING: (f"{name}:{port}", key),
            FED: name,
            FROM_RTD: (name, key),
            TO_RTD: (name, key),
        }
        nodes.append(shared.get(kind, (name, node)))
    for donor, receiver, flow in zip(moves.donors, moves.receivers, moves.masses[0], strict=True):
        yield nodes[donor], nodes[receiver], flow
    for transfers in (network.flows, *(jump.transfers for jump in network.jumps)):
        yield from (
            (nodes[j], nodes[i], trickle * weight) for j, i, weight in transfers.links(reacts=network.reacts) if j != i
        )


def _shares(links: list[Link], origins: list[str]) -> dict[Hashable, Array]:
    """Return the share of each origin in the material at each node. Material that no origin reaches has none."""
    index = {node: i for i, node in enumerate(dict.fromkeys([*origins, *(end for link in links for end in link[:2])]))}
    inflows = np.zeros((len(index), len(index)))
    for donor, receiver, flow in links:
        inflows[index[receiver], index[donor]] += flow
    # The small loss keeps a closed loop from being singular.
    mixing = inflows / np.maximum(inflows.sum(axis=1, keepdims=True), 1e-300) * (1 - TRICKLE / 100)
    shares = np.maximum(np.linalg.solve(np.eye(len(index)) - mixing, np.eye(len(index), len(origins))), 0.0)
    totals = shares.sum(axis=1, keepdims=True)
    return dict(zip(index, np.divide(shares, totals, out=np.zeros(shares.shape), where=totals > 1e-9), strict=True))


def initial_holdups(paths: FlowPaths, first: Stretch, probe: str | None = None) -> dict[str, Holdups]:
    """Return what the plant holds of each source's material at the start of the `first` stretch.

    With a `probe`, all that has left by that unit's main outlet counts as its own. What nothing feeds is under UNFED.
    """
    scenario = paths.scenario
    held = {(name, key): tag for name in paths.rtds for key, tag in paths.rtd_holdup_tags(name).items()}
    streams = {
        (name, outlet): scenario.stream_keys[name, outlet] for name in paths.units for outlet in paths.outlets[name]
    }
    tags = [f"{name}:out.{outlet}.{key}" for (name, outlet), keys in streams.items() for key in mass_keys(keys)]
    start = paths.start_values([*tags, *held.values()])
    links: list[Link] = []
    for name in paths.units:
        trickle = TRICKLE * scenario.contexts[name].flow_scale
        is_uniform = name not in paths.compartments
        links += _uniform_links(paths, name, start, trickle) if is_uniform else _compartment_links(paths, name, trickle)
    if probe:
        main = paths.plant.units[probe].main_outlet()
        read = [(f"{probe}:{o}", key) for o in paths.outlets[probe] if main in (None, o) for key in paths.keys[probe]]
        links = [*(link for link in links if link[1] not in read), *((probe, stream, 1.0) for stream in read)]
    origins = list(dict.fromkeys([*paths.sources, *filter(None, [probe])]))
    shares = {node: np.append(own, not own.any()) for node, own in _shares(links, origins).items()}
    origins.append(UNFED)
    unfed = np.eye(len(origins))[-1]

    in_rtds = {name: np.zeros((len(origins), paths.channel_count)) for name in paths.rtds}
    for (name, key), tag in held.items():
        in_rtds[name][:, paths.channel[key]] += shares.get((name, key), unfed) * start[tag]
    in_compartments = {}
    for name, passage in paths.compartments.items():
        places, keys, masses = passage.network.held, paths.keys[name], passage.masses(first)
        for pulse in scenario.pulses:
            if pulse.at == 0 and pulse.into == name:
                masses = np.maximum(masses - pulse.mass * passage.landing(keys)[keys.index(pulse.key), places], 0.0)
        own = [shares.get((name, node), unfed) for node in range(places.start, places.stop)]
        in_compartments[name] = np.reshape(own, (len(own), len(origins))).T * masses
    return {
        origin: Holdups(
            *(
                {name: masses[row] for name, masses in part.items() if masses[row].any()}
                for part in (in_rtds, in_compartments)
            )
        )
        for row, origin in enumerate(origins)
    }
