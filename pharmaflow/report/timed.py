"""Tables and charts whose times are shown on the plant's clock, where it has one."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from pharmaflow.report.chart import Chart
from pharmaflow.report.document import Summary
from pharmaflow.scenarios.clock import Clock


def stamped(clock: Clock, entry: Mapping[str, Any], *keys: str) -> Summary:
    """An entry of the summary, with `<key>_clock` beside each of its times."""
    return {**entry, **{f"{key}_clock": clock.stamp(entry[key]) for key in keys if clock.origin is not None}}


def timed_table(clock: Clock, rows: Iterable[Sequence[object]], columns: Sequence[str]) -> pd.DataFrame:
    """Each column headed "<name> [s]" gets its clock times before it. A column with nothing in it is left out."""
    table = pd.DataFrame(list(rows), columns=list(columns))
    for column in columns:
        if column.endswith(" [s]") and clock.origin is not None:
            stamps = [None if pd.isna(t) else clock.stamp(t) for t in table[column]]
            table.insert(list(table).index(column), column.removesuffix(" [s]"), stamps)
    return table.drop(columns=[c for c in table if c.startswith("tablets") and table[c].isna().all()])


def on_page(table: pd.DataFrame) -> pd.DataFrame:
    """The table with one column for each time, whole tablets, and capitals."""
    shown = table.drop(columns=[c for c in table if c.endswith(" [s]") and c.removesuffix(" [s]") in table])
    shown = shown.round(
        {
            column: 0 if column.startswith("tablets") else 1
            for column in shown
            if column.startswith("tablets") or column.endswith(" [s]")
        }
    )
    return shown.rename(columns=lambda column: column[:1].upper() + column[1:])


def dated(clock: Clock, chart: Chart) -> Chart:
    """A chart against time, whose axis says when time 0 was."""
    if clock.origin is not None:
        chart.layout["xaxis"]["title"]["text"] += f" since {clock.stamp(0.0)}"
    return chart
