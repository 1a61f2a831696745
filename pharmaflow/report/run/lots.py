"""What a report says about lots, transitions and batches."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pharmaflow.quantities import show
from pharmaflow.report.clock_times import add_clock_times, tabulate_with_clock, tidy_for_page
from pharmaflow.report.document import Content, Section, Summary
from pharmaflow.report.run.lot_charts import draw_lot_fractions, draw_timeline
from pharmaflow.scenarios.clock import Clock
from pharmaflow.scenarios.diversion.review import show_mass
from pharmaflow.scenarios.genealogy.batches import BATCH, REJECTED, TRANSITION
from pharmaflow.scenarios.genealogy.genealogy import Genealogy
from pharmaflow.scenarios.genealogy.lots import TracerAccount
from pharmaflow.scenarios.genealogy.transitions import Transition

MOST_NAMED = 3
MOST_COLUMNS = 12
ROUNDING = 1e-8
"""Less than this fraction of a lot is rounding error."""
NOTABLE_UNTRACED = 2e-3


def _describe_transition(transition: Transition, at: str, clock: Clock) -> str:
    change = (
        f"{transition.feeder} changes from lot {transition.old} to {transition.new} at {clock.show(transition.changed)}"
    )
    if transition.start is None:
        return f"{change}, which has not reached {at} by the end."
    when = (
        f"from {clock.show(transition.start)} to beyond the end"
        if transition.end is None
        else clock.between(transition.start, transition.end)
    )
    return f"{change}. The {show_mass(transition.mass)} that passes {at} {when} holds both."


def describe_lots(genealogy: Genealogy, clock: Clock) -> list[str]:
    sentences = [_describe_transition(transition, genealogy.at, clock) for transition in genealogy.transitions]
    if len(sentences) > MOST_NAMED:
        sentences = [
            f"transitions.csv lists the {len(sentences)} lot changes, and the product that holds both lots of each."
        ]
    mass = {
        kind: sum(portion.mass for portion in genealogy.portions if portion.kind == kind)
        for kind in (BATCH, TRANSITION)
    }
    count = sum(portion.kind == BATCH for portion in genealogy.portions)
    apart = f", and {show_mass(mass[TRANSITION])} of transition material is set apart" if mass[TRANSITION] else ""
    return [*sentences, f"{show_mass(mass[BATCH])} makes {count} batch{'es' * (count != 1)}{apart}."]


def _warn_of_double_counting(genealogy: Genealogy) -> Iterator[str]:
    plant, at = genealogy.paths.plant, genealogy.at
    if any(account.returned > ROUNDING * account.passed for account in genealogy.accounts):
        yield f"Some of what passes {at} is recycled to it, and is counted each time that it passes."
    for gate in genealogy.rejecting_gates:
        if gate not in genealogy.paths.units and at in plant.upstream_of(gate):
            yield f"The batches at {at} include what {gate} rejects later; trace at {gate} to leave that out."


def _warn_of_mixing_assumptions(genealogy: Genealogy) -> Iterator[str]:
    for name, passage in genealogy.paths.compartments.items():
        if passage.network.is_lumped:
            yield (
                f"Lots are traced through {name} as through a well-mixed vessel, since its hold-up of a component is "
                "not a sum of states of that component."
            )


def list_warnings(genealogy: Genealogy, clock: Clock) -> list[str]:
    sentences, untraced = list(clock.warnings), genealogy.untraced_share
    if abs(untraced) > NOTABLE_UNTRACED:
        sentences.append(
            f"The lots account for {show(1 - untraced, '%')} of what passes {genealogy.at}. The rest comes from "
            "no feeder, or passes a unit whose mass balance does not close."
        )
    return [*sentences, *_warn_of_double_counting(genealogy), *_warn_of_mixing_assumptions(genealogy)]


def _list_genealogy_rows(genealogy: Genealogy) -> list[tuple[object, ...]]:
    """Return the rows of `genealogy.csv`. Each lot's rows sum to what was fed of it."""
    feeders = np.array([feeder for feeder, _ in genealogy.names])
    rows: list[tuple[object, ...]] = []
    floors = [ROUNDING * (account.first + account.fed) for account in genealogy.accounts]
    for portion, masses in zip(genealogy.portions, genealogy.masses, strict=True):
        for column in np.flatnonzero(masses > floors).tolist():
            fraction = masses[column] / np.maximum(masses[feeders == feeders[column]], 0.0).sum()
            rows.append((portion.name, *genealogy.names[column], masses[column], 100 * fraction))
    others = {
        "left elsewhere": "elsewhere",
        "inside at the end": "inside",
        "inside at the start": "first",
        "recycled": "returned",
    }
    for place, key in others.items():
        for name, account, floor in zip(genealogy.names, genealogy.accounts, floors, strict=True):
            if abs(mass := getattr(account, key)) > floor:
                rows.append((place, *name, -mass if key in ("first", "returned") else mass, None))
    return rows


def tabulate_lots(genealogy: Genealogy, clock: Clock) -> dict[str, pd.DataFrame]:
    portions = [
        (portion.name, portion.start, portion.end, portion.mass, portion.tablets) for portion in genealogy.portions
    ]
    changes = ["feeder", "old lot", "new lot", "changed [s]", "start [s]", "end [s]", "mass [kg]"]
    return {
        "genealogy.csv": pd.DataFrame(
            _list_genealogy_rows(genealogy), columns=["portion", "feeder", "lot", "mass [kg]", "share of feeder [%]"]
        ),
        "batches.csv": tabulate_with_clock(
            clock, portions, ["portion", "start [s]", "end [s]", "mass [kg]", "tablets"]
        ),
        "transitions.csv": tabulate_with_clock(clock, genealogy.transitions, changes),
    }


def summarise_lots(genealogy: Genealogy, clock: Clock) -> Summary:
    batches = [
        {
            "name": portion.name,
            "start": portion.start,
            "end": portion.end,
            "mass": portion.mass,
            "tablets": portion.tablets,
        }
        for portion in genealogy.portions
        if portion.kind == BATCH
    ]
    return {
        "transitions": [
            add_clock_times(clock, transition._asdict(), "changed", "start", "end")
            for transition in genealogy.transitions
        ],
        "batches": [add_clock_times(clock, batch, "start", "end") for batch in batches],
    }


def _tabulate_balances(genealogy: Genealogy) -> pd.DataFrame:
    kinds = np.array([portion.kind for portion in genealogy.portions])
    accounts = pd.DataFrame(genealogy.accounts, columns=TracerAccount._fields)
    masses = {
        "Inside at first": accounts["first"],
        "Fed": accounts["fed"],
        "Recycled": accounts["returned"],
        "In batches": genealogy.masses[kinds == BATCH].sum(axis=0),
        "Set apart": genealogy.masses[kinds == TRANSITION].sum(axis=0),
        "Rejected": genealogy.masses[kinds == REJECTED].sum(axis=0),
        "Left elsewhere": accounts["elsewhere"],
        "Inside at last": accounts["inside"],
    }
    table = pd.DataFrame({f"{name} [kg]": column for name, column in masses.items()})
    table = table.mask(table.abs().le(ROUNDING * (accounts["first"] + accounts["fed"]), axis=0), 0.0)
    return pd.concat([pd.DataFrame(genealogy.names, columns=["Feeder", "Lot"]), table.loc[:, table.any()]], axis=1)


def _tabulate_genealogy(genealogy: Genealogy, long_table: pd.DataFrame) -> pd.DataFrame:
    """Give each lot a column if there are few enough, and otherwise keep the long table."""
    if len(genealogy.names) > MOST_COLUMNS:
        return tidy_for_page(long_table)
    floors = [ROUNDING * (account.first + account.fed) for account in genealogy.accounts]
    columns = [f"{feeder}: {lot} [kg]" for feeder, lot in genealogy.names]
    table = pd.DataFrame(np.where(genealogy.masses > floors, genealogy.masses, np.nan), columns=columns)
    table.insert(0, "Portion", [portion.name for portion in genealogy.portions])
    return table


def build_sections(genealogy: Genealogy, clock: Clock) -> list[Section]:
    csv_tables, (low, high) = tabulate_lots(genealogy, clock), (show(bound, "%") for bound in genealogy.spec.bounds)
    changes: list[Content] = [
        f"A transition lasts while the new lot is between {low} and {high} of its component at {genealogy.at}.",
        tidy_for_page(csv_tables["transitions.csv"]),
        *draw_lot_fractions(genealogy, clock),
    ]
    return [
        Section("Lots and batches", [draw_timeline(genealogy, clock), tidy_for_page(csv_tables["batches.csv"])]),
        Section("Transitions", changes if genealogy.transitions else []),
        Section(
            "Genealogy",
            [
                "The mass of each lot in each portion of the product, and then each lot's balance.",
                _tabulate_genealogy(genealogy, csv_tables["genealogy.csv"]),
                _tabulate_balances(genealogy),
            ],
        ),
    ]
