"""What a report says about lots, transitions and batches."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pharmaflow.flowsheet.streams import components_in, mass_keys
from pharmaflow.quantities import show
from pharmaflow.report.document import Content, Section, Summary
from pharmaflow.report.run.lots_charts import share_charts, timeline
from pharmaflow.report.timed import on_page, stamped, timed_table
from pharmaflow.scenarios.clock import Clock
from pharmaflow.scenarios.diversion.review import show_mass
from pharmaflow.scenarios.genealogy.batches import BATCH, REJECTED, TRANSITION, Genealogy
from pharmaflow.scenarios.genealogy.transitions import Transition
from pharmaflow.scenarios.tracking.propagation import Account

MOST_NAMED = 3
MOST_COLUMNS = 12
TRACE = 1e-8
"""Less than this share of a lot is rounding error."""
NOTABLE_UNTRACED = 2e-3


def _transition_finding(one: Transition, at: str, clock: Clock) -> str:
    change = f"{one.feeder} changes from lot {one.old} to {one.new} at {clock.show(one.changed)}"
    if one.start is None:
        return f"{change}, which has not reached {at} by the end."
    when = f"from {clock.show(one.start)} to beyond the end" if one.end is None else clock.between(one.start, one.end)
    return f"{change}. The {show_mass(one.mass)} that passes {at} {when} holds both."


def findings(tree: Genealogy, clock: Clock) -> list[str]:
    found = [_transition_finding(one, tree.lots.at, clock) for one in tree.transitions]
    if len(found) > MOST_NAMED:
        found = [f"transitions.csv lists the {len(found)} lot changes, and the product that holds both lots of each."]
    mass = {kind: sum(p.mass for p in tree.portions if p.kind == kind) for kind in (BATCH, TRANSITION)}
    count = sum(portion.kind == BATCH for portion in tree.portions)
    apart = f", and {show_mass(mass[TRANSITION])} of transition material is set apart" if mass[TRANSITION] else ""
    return [*found, f"{show_mass(mass[BATCH])} makes {count} batch{'es' * (count != 1)}{apart}."]


def _warn_of_double_counting(tree: Genealogy) -> Iterator[str]:
    paths, at = tree.lots.ways, tree.lots.at
    if any(account.returned > TRACE * account.passed for account in tree.accounts):
        yield f"Some of what passes {at} is recycled to it, and is counted each time that it passes."
    plant, upstream = paths.scenario.plant, paths.scenario.plant.upstream_of(at)
    for gate, periods in paths.rejected.items():
        if len(periods) and gate not in upstream and at in plant.upstream_of(gate):
            yield f"The batches at {at} include what {gate} rejects later; trace at {gate} to leave that out."


def _warn_of_mixing_assumptions(tree: Genealogy) -> Iterator[str]:
    paths, at = tree.lots.ways, tree.lots.at
    plant, upstream = paths.scenario.plant, paths.scenario.plant.upstream_of(at)
    if user_units := sorted(name for name in paths.makeup.mixed & upstream if not plant.units[name].is_built_in()):
        yield f"Lots are traced through {' and '.join(user_units)} as through a well-mixed vessel."
    for name in sorted(paths.makeup.transforming & upstream):
        keys = mass_keys(paths.scenario.contexts[name].keys)
        if name not in (at, *paths.makeup.zones) and len(keys) > len(components_in(keys)):
            yield f"Past {name}, the dissolved and the solid part of a component are given the same lots."


def warnings(tree: Genealogy, clock: Clock) -> list[str]:
    found, untraced = list(clock.warnings), tree.lots.untraced()
    if abs(untraced) > NOTABLE_UNTRACED:
        found.append(
            f"The lots account for {show(1 - untraced, '%')} of what passes {tree.lots.at}. The rest comes from no "
            "feeder, or passes a unit that is neither well mixed nor has an rtd."
        )
    return [*found, *_warn_of_double_counting(tree), *_warn_of_mixing_assumptions(tree)]


def _rows(tree: Genealogy) -> list[tuple[object, ...]]:
    """Each lot's rows sum to what was fed of it."""
    feeders = np.array([feeder for feeder, _ in tree.names])
    rows: list[tuple[object, ...]] = []
    least = [TRACE * (account.first + account.fed) for account in tree.accounts]
    for portion, masses in zip(tree.portions, tree.masses, strict=True):
        for column in np.flatnonzero(masses > least).tolist():
            share = masses[column] / np.maximum(masses[feeders == feeders[column]], 0.0).sum()
            rows.append((portion.name, *tree.names[column], masses[column], 100 * share))
    others = {
        "left elsewhere": "elsewhere",
        "inside at the end": "inside",
        "inside at the start": "first",
        "recycled": "returned",
    }
    for place, key in others.items():
        for name, account, speck in zip(tree.names, tree.accounts, least, strict=True):
            if abs(mass := getattr(account, key)) > speck:
                rows.append((place, *name, -mass if key in ("first", "returned") else mass, None))
    return rows


def tables(tree: Genealogy, clock: Clock) -> dict[str, pd.DataFrame]:
    portions = [(p.name, p.start, p.end, p.mass, p.tablets) for p in tree.portions]
    changes = ["feeder", "old lot", "new lot", "changed [s]", "start [s]", "end [s]", "mass [kg]"]
    return {
        "genealogy.csv": pd.DataFrame(
            _rows(tree), columns=["portion", "feeder", "lot", "mass [kg]", "share of feeder [%]"]
        ),
        "batches.csv": timed_table(clock, portions, ["portion", "start [s]", "end [s]", "mass [kg]", "tablets"]),
        "transitions.csv": timed_table(clock, tree.transitions, changes),
    }


def summary(tree: Genealogy, clock: Clock) -> Summary:
    batches = [
        {"name": p.name, "start": p.start, "end": p.end, "mass": p.mass, "tablets": p.tablets}
        for p in tree.portions
        if p.kind == BATCH
    ]
    return {
        "transitions": [stamped(clock, one._asdict(), "changed", "start", "end") for one in tree.transitions],
        "batches": [stamped(clock, batch, "start", "end") for batch in batches],
    }


def _balance(tree: Genealogy) -> pd.DataFrame:
    kinds = np.array([portion.kind for portion in tree.portions])
    accounts = pd.DataFrame(tree.accounts, columns=Account._fields)
    masses = {
        "Inside at first": accounts["first"],
        "Fed": accounts["fed"],
        "Recycled": accounts["returned"],
        "In batches": tree.masses[kinds == BATCH].sum(axis=0),
        "Set apart": tree.masses[kinds == TRANSITION].sum(axis=0),
        "Rejected": tree.masses[kinds == REJECTED].sum(axis=0),
        "Left elsewhere": accounts["elsewhere"],
        "Inside at last": accounts["inside"],
    }
    table = pd.DataFrame({f"{name} [kg]": column for name, column in masses.items()})
    table = table.mask(table.abs().le(TRACE * (accounts["first"] + accounts["fed"]), axis=0), 0.0)
    return pd.concat([pd.DataFrame(tree.names, columns=["Feeder", "Lot"]), table.loc[:, table.any()]], axis=1)


def _genealogy(tree: Genealogy, listed: pd.DataFrame) -> pd.DataFrame:
    """A column for each lot where they are few enough."""
    if len(tree.names) > MOST_COLUMNS:
        return on_page(listed)
    least = [TRACE * (account.first + account.fed) for account in tree.accounts]
    columns = [f"{feeder}: {lot} [kg]" for feeder, lot in tree.names]
    table = pd.DataFrame(np.where(tree.masses > least, tree.masses, np.nan), columns=columns)
    table.insert(0, "Portion", [portion.name for portion in tree.portions])
    return table


def sections(tree: Genealogy, clock: Clock) -> list[Section]:
    made, (low, high) = tables(tree, clock), (show(bound, "%") for bound in tree.spec.bounds)
    changes: list[Content] = [
        f"A transition lasts while the new lot is between {low} and {high} of its component at {tree.lots.at}.",
        on_page(made["transitions.csv"]),
        *share_charts(tree, clock),
    ]
    return [
        Section("Lots and batches", [timeline(tree, clock), on_page(made["batches.csv"])]),
        Section("Transitions", changes if tree.transitions else []),
        Section(
            "Genealogy",
            [
                "The mass of each lot in each portion of the product, and then each lot's balance.",
                _genealogy(tree, made["genealogy.csv"]),
                _balance(tree),
            ],
        ),
    ]
