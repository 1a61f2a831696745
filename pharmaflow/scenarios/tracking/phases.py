"""A tracer's balance over a unit, with its dissolved and its solid part kept apart where the plant separates them.

A tracer has a row for each of PHASES in a plant with a crystalliser or a filter, and otherwise one row for both.
"""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from pharmaflow.flowsheet.signals import Array, interval_integrals
from pharmaflow.flowsheet.streams import PHASES
from pharmaflow.scenarios.tracking.flow_paths import Carrier, FlowPaths
from pharmaflow.scenarios.tracking.holdups import two_phase_outflow

FIRST_INTERVAL = slice(0, 2)


def phase_column(paths: FlowPaths, phase: str | None) -> Array:
    """Return a column of shares that puts a tracer into one phase, or evenly into both."""
    phase_count = paths.holdup_kinds.phase_count
    return (
        np.eye(phase_count)[:, [PHASES.index(phase)]]
        if phase and phase_count > 1
        else np.full((phase_count, 1), 1 / phase_count)
    )


def _filter_split(paths: FlowPaths, name: str, port: str, points: slice) -> Array:
    """Return the share of each phase from one inlet of a filter that takes each of its two outlets."""
    kept = np.array([paths.trajectory.series[f"{name}:kept.{port}.{phase}"][points] for phase in PHASES])
    kept = np.clip((kept[:, 1:] + kept[:, :-1]) / 2, 0.0, 1.0)
    return np.array([kept, 1 - kept])


def _phase_shares(paths: FlowPaths, name: str, outlet: str, carrier: Carrier, points: slice) -> Array:
    """Return how the carrier that leaves by an outlet is divided between the phases."""
    tags = [paths.holdup_kinds.phase_tags(name, outlet, carrier, phase) for phase in PHASES]
    if not all(tags):
        return phase_column(paths, PHASES[bool(tags[1])])
    flows = (
        np.maximum(
            [interval_integrals(paths.time[points], paths.sum_tags(phase_tags, points)) for phase_tags in tags], 0.0
        )
        + 1e-30
    )
    return flows / flows.sum(axis=0)


def _turnovers(paths: FlowPaths, name: str, carrier: Carrier, points: slice) -> tuple[Array, Array]:
    """Return a crystalliser's turnover by its outflow in each interval, and that of each phase into the other."""
    held = np.array([paths.sum_tags(paths.holdup_kinds.held_tags(name, carrier, phase), points) for phase in PHASES])
    held = np.maximum((held[:, 1:] + held[:, :-1]) / 2, 1e-30)
    crystallised = interval_integrals(paths.time[points], paths.trajectory.series[f"{name}:crystallising"][points])
    transfer = np.maximum([crystallised, -crystallised], 0.0) / np.maximum(held[::-1], 1e-12 * held.sum(axis=0))
    return paths.carrier_outflow(name, carrier, points).sum(axis=0) / held.sum(axis=0), transfer


def unit_outflow(
    paths: FlowPaths,
    name: str,
    carrier: Carrier,
    points: slice,
    inflows: Mapping[str, Array],
    initial: Array,
    split: Array,
) -> Array:
    """Return the tracer that leaves a unit, indexed by outlet, phase and interval.

    `inflows` is the tracer that enters by each inlet, and `initial` is what the unit holds of it at first.
    """
    kinds = paths.holdup_kinds
    if name in kinds.filters:
        return sum((_filter_split(paths, name, port, points) * flow for port, flow in inflows.items()), np.zeros(1))
    first, *others = inflows.values()
    inflow = sum(others, first)
    if kinds.solutes.get(name) in carrier:
        return split[:, None] * two_phase_outflow(*_turnovers(paths, name, carrier, points), inflow, initial)
    if kinds.phase_count == 1:
        return paths.tracer_outflow(name, carrier, points, inflow[0], initial[0], split)[:, None]
    if name in kinds.transforming:
        outflow = paths.tracer_outflow(name, carrier, points, inflow.sum(axis=0), initial.sum(), split)
        return assign_phases(paths, name, carrier, points, outflow[:, None])
    outflow = np.zeros((len(split), *inflow.shape))
    for row in np.flatnonzero(inflow.any(axis=1) | (initial != 0)):
        outflow[:, row] = paths.tracer_outflow(name, carrier, points, inflow[row], initial[row], split)
    return outflow


def assign_phases(paths: FlowPaths, name: str, carrier: Carrier, points: slice, outflow: Array) -> Array:
    """Give the tracer that leaves a unit the phases of its carrier, if the unit makes or changes phases."""
    if name not in paths.holdup_kinds.transforming:
        return outflow
    by_outlet = zip(paths.holdup_kinds.outlets[name], outflow, strict=True)
    return np.array(
        [_phase_shares(paths, name, outlet, carrier, points) * flow.sum(axis=0) for outlet, flow in by_outlet]
    )


def _steady_holdup_matrix(paths: FlowPaths, name: str, carrier: Carrier) -> Array:
    """Return the matrix that turns a steady inflow by phase into a unit's hold-up by phase, but for a factor."""
    if paths.holdup_kinds.solutes.get(name) not in carrier:
        phase_count = paths.holdup_kinds.phase_count
        return (
            np.ones((phase_count, phase_count)) / phase_count
            if name in paths.holdup_kinds.transforming
            else np.eye(phase_count)
        )
    turnover, transfer = _turnovers(paths, name, carrier, FIRST_INTERVAL)
    outflow_turnover = turnover[0] + 1e-30
    return (outflow_turnover * np.eye(2) + transfer) / (outflow_turnover + transfer.sum())


def _steady_outflow_matrix(paths: FlowPaths, name: str, port: str, outlet: str, carrier: Carrier) -> Array:
    """Return the matrix that turns a steady inflow by phase into the outflow through one outlet."""
    kinds = paths.holdup_kinds
    row = kinds.outlets[name].index(outlet)
    if name in kinds.filters:
        return np.diag(_filter_split(paths, name, port, FIRST_INTERVAL)[row, :, 0])
    nominal = paths.scenario.plant.units[name].shares().get(outlet, 0.0)
    share = paths.split_fractions(name, carrier, FIRST_INTERVAL)[row, 0] if name in kinds.selective else nominal
    if name in kinds.transforming:
        return share * np.tile(_phase_shares(paths, name, outlet, carrier, FIRST_INTERVAL), kinds.phase_count)
    return share * _steady_holdup_matrix(paths, name, carrier)


def _steady_inflows(paths: FlowPaths, source: str, carrier: Carrier) -> dict[str, Array]:
    """Solve the plant's linear balance for the carrier's steady flow into each unit at the start.

    Each result has a row for each phase, and two columns: the flow from this source, and that from all sources.
    """
    kinds, plant, phase_count = paths.holdup_kinds, paths.scenario.plant, paths.holdup_kinds.phase_count
    inlets = {name: unit.inlets or ("",) for name, unit in plant.units.items()}
    ports = [(name, port) for name in inlets for port in inlets[name]]
    rows = {port: slice(phase_count * index, phase_count * (index + 1)) for index, port in enumerate(ports)}
    balance, feeds = np.eye(phase_count * len(ports)), np.zeros((phase_count * len(ports), 2))
    for link in plant.links:
        for port in inlets[link.source] if link.target else ():
            # The small terms share out what is held where nothing flows at the start.
            passed = (_steady_outflow_matrix(paths, link.source, port, link.outlet, carrier) + 1e-9) * (1 - 1e-7)
            balance[rows[link.target or "", link.inlet or ""], rows[link.source, port]] -= passed
    for name in kinds.sources:
        if tags := kinds.outflow_tags(name, carrier):
            fed = sum(paths.initial_values[tag] for tag in tags) + 1e-15
            feeds[rows[name, ""]] = fed / phase_count * np.array([name == source, 1])
    flows = np.linalg.solve(balance, feeds)
    return {name: np.sum([flows[rows[name, port]] for port in inlets[name]], axis=0) for name in inlets}


def initial_tracer(paths: FlowPaths, source: str, carrier: Carrier) -> dict[str, Array]:
    """Return what each unit holds of a source's material at 0 s, by phase.

    The source's share of a hold-up is taken to be its share of the carrier's steady flow there.
    """
    kinds, inflows = paths.holdup_kinds, _steady_inflows(paths, source, carrier)
    phases: Sequence[str | None] = PHASES if kinds.phase_count > 1 else [None]
    initial = {name: np.zeros(kinds.phase_count) for name in kinds.with_rtd | kinds.mixed}
    for name, (row, phase) in product(initial, enumerate(phases)):
        from_source, total = _steady_holdup_matrix(paths, name, carrier)[row] @ inflows[name]
        holdup = sum(paths.initial_values[tag] for tag in kinds.held_tags(name, carrier, phase))
        initial[name][row] = from_source / total * holdup if total > 0 else 0.0
    return initial
