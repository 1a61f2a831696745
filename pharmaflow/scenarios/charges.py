"""The charges of a run's batch steps, with the lots in each and what a gate made of it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pharmaflow.flowsheet.periods import intersect_periods
from pharmaflow.flowsheet.signals import Array
from pharmaflow.scenarios.genealogy.genealogy import Genealogy, Lots, superpose
from pharmaflow.scenarios.run import Run
from pharmaflow.units.balances.charges import BatchStep, Charge, batch_step_before


class ChargeRecord(NamedTuple):
    unit: str
    charge: Charge
    rejected: float | None
    """The mass that a gate straight after the unit rejected, if there is one."""
    lots: Mapping[tuple[str, str], float]
    """By feeder and lot, the share of that feeder's material in the charge. Only for feeders with several lots."""


def _lot_shares(lots: Lots, discharges: Array) -> dict[tuple[str, str], Array]:
    """Return each lot's share in each charge, from the time in which no other charge leaves with it."""
    starts = np.maximum(discharges[:, 0], np.append(0.0, discharges[:-1, 1]))
    ends = np.minimum(discharges[:, 1], np.append(discharges[1:, 0], np.inf))
    alone = np.column_stack([starts, np.maximum(starts, ends)])
    shares: dict[tuple[str, str], Array] = {}
    for feeder in (name for name in lots.paths.sources if len(lots.names(name)) > 1):
        masses = {lot: lots.mass_passing(superpose(lots.of(feeder, lot)), alone) for lot in lots.names(feeder)}
        total = sum(masses.values())
        shares |= {(feeder, lot): mass / np.where(total > 0, total, np.nan) for lot, mass in masses.items()}
    return shares


def list_charges(run: Run, genealogy: Genealogy | None = None) -> Iterator[ChargeRecord]:
    """Yield the charges of each batch step in turn. Those on the way to the place of tracing have their lots."""
    scenario, end = run.case.scenario, run.trajectory.time[-1]
    for name, context in scenario.contexts.items():
        if not (isinstance(context.unit, BatchStep) and (charges := context.unit.charges(run.trajectory, name))):
            continue
        discharges = np.nan_to_num([(one.discharged_from, one.discharged_until) for one in charges], nan=end)
        gate = next((one for one in run.decisions if batch_step_before(scenario.plant, one.name) == name), None)
        shares = {}
        if genealogy and (lots := genealogy.lots) and name in lots.discharged:
            upstream = scenario.plant.upstream_of(name)
            responses = [(feed, response) for feed, response in lots.discharged[name] if feed.feeder in upstream]
            shares = _lot_shares(replace(lots, responses=responses), discharges)
        for index, (charge, period) in enumerate(zip(charges, discharges, strict=True)):
            rejected = None
            if gate:
                length = float(np.diff(intersect_periods(period[None], gate.periods)).sum())
                rejected = charge.mass * round(length / float(np.ptp(period)), 6) if length else 0.0
            yield ChargeRecord(
                name, charge, rejected, {lot: abs(round(float(own[index]), 9)) for lot, own in shares.items()}
            )
