"""Tables and charts whose times are shown on the plant's clock, where it has one."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from pharmaflow.report.chart import Chart
from pharmaflow.report.document import Summary
from pharmaflow.scenarios.clock import Clock


def add_clock_times(clock: Clock, entry: Mapping[str, Any], *keys: str) -> Summary:
    """Return an entry of the summary with `<key>_clock` beside each of its times."""
    return {**entry, **{f"{key}_clock": clock.stamp(entry[key]) for key in keys if clock.origin is not None}}


def tabulate_with_clock(clock: Clock, rows: Iterable[Sequence[object]], columns: Sequence[str]) -> pd.DataFrame:
    """Make a table with clock times before each column headed "<name> [s]". A column of no tablets is left out."""
    table = pd.DataFrame(list(rows), columns=list(columns))
    for column in columns:
        if column.endswith(" [s]") and clock.origin is not None:
            stamps = [None if pd.isna(time) else clock.stamp(time) for time in table[column]]
            table.insert(list(table).index(column), column.removesuffix(" [s]"), stamps)
    return table.drop(columns=[name for name in table if name.startswith("tablets") and table[name].isna().all()])


def tidy_for_page(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with one column for each time, whole tablets, and capitals in its headings."""
    tidy = table.drop(columns=[name for name in table if name.endswith(" [s]") and name.removesuffix(" [s]") in table])
    tidy = tidy.round(
        {
            column: 0 if column.startswith("tablets") else 1
            for column in tidy
            if column.startswith("tablets") or column.endswith(" [s]")
        }
    )
    return tidy.rename(columns=lambda column: column[:1].upper() + column[1:])


def label_time_origin(clock: Clock, chart: Chart) -> Chart:
    """Make a chart's time axis say when time 0 was, and return the chart."""
    if clock.origin is not None:
        chart.layout["xaxis"]["title"]["text"] += f" since {clock.stamp(0.0)}"
    return chart
