"""The charges of a run's batch steps, as a table in the report and as `charges.csv`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from pharmaflow.report.document import Section

if TYPE_CHECKING:
    from pharmaflow.scenarios.simulation import Simulation

MOST_ROWS = 60


def _tabulate(simulation: Simulation) -> pd.DataFrame:
    rows = []
    for unit, charge, rejected, lots in simulation.charges:
        row = {
            "unit": unit,
            "charge": charge.number,
            "cell": charge.cell,
            "filled from [s]": charge.filled_from,
            "discharged from [s]": charge.discharged_from,
            "discharged until [s]": charge.discharged_until,
            "mass [kg]": charge.mass,
        }
        row |= {f"{name.removeprefix('fraction.')} [%]": 100 * share for name, share in charge.fractions.items()}
        row |= {} if rejected is None else {"rejected [kg]": rejected}
        rows.append(row | {f"{feeder}: {lot} [%]": 100 * share for (feeder, lot), share in lots.items()})
    table = pd.DataFrame(rows)
    # A later unit may bring a component of its own, which belongs before the lots.
    return table[sorted(table.columns, key=lambda column: (": " in column, column == "rejected [kg]"))]


def tabulate_charges(simulation: Simulation) -> dict[str, pd.DataFrame]:
    """Return `charges.csv`, with a row for each charge that has begun to leave a batch step."""
    table = _tabulate(simulation)
    return {"charges.csv": table} if len(table) else {}


def build_sections(simulation: Simulation) -> list[Section]:
    sections = []
    for unit, own in _tabulate(simulation).groupby("unit", sort=False) if simulation.charges else ():
        shown = own.drop(columns=["unit", "discharged until [s]"]).dropna(axis="columns", how="all").head(MOST_ROWS)
        rest = ["The later charges are in charges.csv."] if len(own) > MOST_ROWS else []
        sections.append(Section(f"Charges of {unit}", [shown, *rest]))
    return sections
