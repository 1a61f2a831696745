"""A tracer's passage through a unit, with its dissolved and its solid part kept apart where the plant parts them.

A tracer has a row for each of PHASES in a plant with a crystalliser or a filter, and otherwise one row for both.
"""

from collections.abc import Mapping
from itertools import product

import numpy as np

from pharmaflow.flowsheet.signals import Array, masses
from pharmaflow.flowsheet.streams import PHASES
from pharmaflow.scenarios.tracking.flow_paths import Carrier, Ways
from pharmaflow.scenarios.tracking.holdups import through_two_phases

FIRST_INTERVAL = slice(0, 2)


def in_phase(ways: Ways, phase: str | None) -> Array:
    """A column that puts a tracer into a phase, or evenly into both."""
    rows = ways.makeup.rows
    return np.eye(rows)[:, [PHASES.index(phase)]] if phase and rows > 1 else np.full((rows, 1), 1 / rows)


def _kept(ways: Ways, name: str, port: str, points: slice) -> Array:
    """For a filter, the share of each phase from one inlet that takes each of its two ways."""
    kept = np.array([ways.trajectory.series[f"{name}:kept.{port}.{phase}"][points] for phase in PHASES])
    kept = np.clip((kept[:, 1:] + kept[:, :-1]) / 2, 0.0, 1.0)
    return np.array([kept, 1 - kept])


def _phase_shares(ways: Ways, name: str, way: str, carrier: Carrier, points: slice) -> Array:
    """How the carrier that leaves by a way is divided between the phases."""
    tags = [ways.makeup.phase_tags(name, way, carrier, phase) for phase in PHASES]
    if not all(tags):
        return in_phase(ways, PHASES[bool(tags[1])])
    flows = np.maximum([masses(ways.time[points], ways.summed(own, points)) for own in tags], 0.0) + 1e-30
    return flows / flows.sum(axis=0)


def _turnovers(ways: Ways, name: str, carrier: Carrier, points: slice) -> tuple[Array, Array]:
    """For a crystalliser, the turnover by its outflow in each interval, and that of each phase into the other."""
    held = np.array([ways.summed(ways.makeup.held_tags(name, carrier, phase), points) for phase in PHASES])
    held = np.maximum((held[:, 1:] + held[:, :-1]) / 2, 1e-30)
    grown = masses(ways.time[points], ways.trajectory.series[f"{name}:crystallising"][points])
    crossing = np.maximum([grown, -grown], 0.0) / np.maximum(held[::-1], 1e-12 * held.sum(axis=0))
    return ways.outgoing(name, carrier, points).sum(axis=0) / held.sum(axis=0), crossing


def passing(
    ways: Ways, name: str, carrier: Carrier, points: slice, entering: Mapping[str, Array], content: Array, shares: Array
) -> Array:
    """What leaves a unit by way, phase and interval, from what enters by each inlet and what it holds at first."""
    makeup = ways.makeup
    if name in makeup.filters:
        return sum((_kept(ways, name, port, points) * own for port, own in entering.items()), np.zeros(1))
    first, *others = entering.values()
    arriving = sum(others, first)
    if makeup.solutes.get(name) in carrier:
        return shares[:, None] * through_two_phases(*_turnovers(ways, name, carrier, points), arriving, content)
    if makeup.rows == 1:
        return ways.leaving(name, carrier, points, arriving[0], content[0], shares)[:, None]
    if name in makeup.transforming:
        leaving = ways.leaving(name, carrier, points, arriving.sum(axis=0), content.sum(), shares)
        return rephased(ways, name, carrier, points, leaving[:, None])
    leaving = np.zeros((len(shares), *arriving.shape))
    for row in np.flatnonzero(arriving.any(axis=1) | (content != 0)):
        leaving[:, row] = ways.leaving(name, carrier, points, arriving[row], content[row], shares)
    return leaving


def rephased(ways: Ways, name: str, carrier: Carrier, points: slice, leaving: Array) -> Array:
    """What leaves a unit that makes or changes phases takes the phases of its carrier there."""
    if name not in ways.makeup.transforming:
        return leaving
    by_way = zip(ways.makeup.exits[name], leaving, strict=True)
    return np.array([_phase_shares(ways, name, way, carrier, points) * own.sum(axis=0) for way, own in by_way])


def _steady_mixing(ways: Ways, name: str, carrier: Carrier) -> Array:
    """The matrix that turns a steady inflow by phase into what a unit holds by phase, but for a factor."""
    if ways.makeup.solutes.get(name) not in carrier:
        rows = ways.makeup.rows
        return np.ones((rows, rows)) / rows if name in ways.makeup.transforming else np.eye(rows)
    turnover, crossing = _turnovers(ways, name, carrier, FIRST_INTERVAL)
    flushing = turnover[0] + 1e-30
    return (flushing * np.eye(2) + crossing) / (flushing + crossing.sum())


def _steady_passing(ways: Ways, name: str, port: str, way: str, carrier: Carrier) -> Array:
    """The matrix that turns a steady inflow by phase into what leaves by one way."""
    makeup = ways.makeup
    place = makeup.exits[name].index(way)
    if name in makeup.filters:
        return np.diag(_kept(ways, name, port, FIRST_INTERVAL)[place, :, 0])
    usual = ways.scenario.plant.units[name].shares().get(way, 0.0)
    share = ways.shares(name, carrier, FIRST_INTERVAL)[place, 0] if name in makeup.selective else usual
    if name in makeup.transforming:
        return share * np.tile(_phase_shares(ways, name, way, carrier, FIRST_INTERVAL), makeup.rows)
    return share * _steady_mixing(ways, name, carrier)


def first_contents(ways: Ways, source: str, carrier: Carrier) -> dict[str, Array]:
    """What each unit holds of a source's material at the start: its share of the carrier's steady flow there."""
    makeup, plant, rows = ways.makeup, ways.scenario.plant, ways.makeup.rows
    inlets = {name: unit.inlets or ("",) for name, unit in plant.units.items()}
    ports = [(name, port) for name, own in inlets.items() for port in own]
    index = {port: slice(rows * place, rows * (place + 1)) for place, port in enumerate(ports)}
    balance, feeds = np.eye(rows * len(ports)), np.zeros((rows * len(ports), 2))
    for link in plant.links:
        for port in inlets[link.source] if link.target else ():
            # The specks share out what is held where nothing flows at the start.
            passed = (_steady_passing(ways, link.source, port, link.outlet, carrier) + 1e-9) * (1 - 1e-7)
            balance[index[link.target or "", link.inlet or ""], index[link.source, port]] -= passed
    for name in makeup.sources:
        if tags := [tag for way in makeup.exits[name] for tag in makeup.flow_tags(name, way, carrier)]:
            fed = sum(ways.start[tag] for tag in tags) + 1e-15
            feeds[index[name, ""]] = fed / rows * np.array([name == source, 1])
    flows, found = np.linalg.solve(balance, feeds), dict[str, Array]()
    for name, row in product(makeup.convolving | makeup.mixed, range(rows)):
        own, total = _steady_mixing(ways, name, carrier)[row] @ sum(flows[index[name, port]] for port in inlets[name])
        held = sum(ways.start[tag] for tag in makeup.held_tags(name, carrier, PHASES[row] if rows > 1 else None))
        found.setdefault(name, np.zeros(rows))[row] = own / total * held if total > 0 else 0.0
    return found
