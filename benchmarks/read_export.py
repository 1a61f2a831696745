"""Reading a million rows with no options, against pandas on the same clean file with its options given."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from pharmaflow import historian

ROWS = 1_000_000
MOST_RATIO = 2.0
MOST_GROWTH = 13.0
REPEATS = 3
ISO, GERMAN = "%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M:%S"


def write(path: Path, rows: int, form: str) -> dict[str, Any]:
    """Write a simulated log, and return the options that pandas needs for it."""
    random = np.random.default_rng(1)
    values = {
        name: pa.array(random.normal(mean, 1, rows).round(3)) for name, mean in zip("ABC", (9, 21, 30), strict=True)
    }
    seconds = np.arange(rows) // (4 if form == "long" else 1)
    stamps = pa.array(np.datetime64("2026-03-13T00:00:00") + seconds)
    options: dict[str, Any] = {"parse_dates": ["Time"], "date_format": ISO}
    columns = {"Time": stamps, **values}
    if form == "elapsed time":
        columns, options = {"Time [s]": pa.array(seconds / 2), **values}, {"dtype": float}
    elif form == "semicolons and decimal commas":
        commas = {name: pc.replace_substring(cells.cast(pa.string()), ".", ",") for name, cells in values.items()}
        columns = {"Time": pc.strftime(stamps, GERMAN), **commas}
        options |= {"sep": ";", "decimal": ",", "date_format": GERMAN}
    elif form == "long":
        names = pa.array(["FT101", "FT102", "LT201", "AT301"]).take(np.arange(rows) % 4)
        columns = {"TagName": names, "Time": stamps, "Value": values["A"], "Quality": pa.array(np.full(rows, 192))}
    separator = options.get("sep", ",")
    with path.open("wb") as file:
        file.write((separator.join(columns) + "\n").encode())
        style = pyarrow.csv.WriteOptions(include_header=False, delimiter=separator, quoting_style="none")
        pyarrow.csv.write_csv(pa.table(columns), file, style)
    return options


def best(work: Callable[..., object], *arguments: Any, **options: Any) -> float:
    times = []
    for _ in range(REPEATS):
        began = time.perf_counter()
        work(*arguments, **options)
        times.append(time.perf_counter() - began)
    return min(times)


def verdict(figure: float, most: float) -> str:
    return f"target at most {most:g}: {'met' if figure <= most else 'missed'}"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        for form in ("elapsed time", "semicolons and decimal commas", "long", "clock stamps"):
            options = write(path, ROWS, form)
            ours, theirs = best(historian.read, path), best(pd.read_csv, path, **options)
            samples = sum(int(tag.good.sum()) for tag in historian.read(path).tags.values())
            if samples != ROWS * (1 if form == "long" else 3):
                raise SystemExit(f"{form}: {samples:,} good samples were read")
            ratio = ours / theirs
            print(
                f"{ROWS:,} rows, {form}: {ours:.2f} s, pandas {theirs:.2f} s, "
                f"ratio {ratio:.2f}; {verdict(ratio, MOST_RATIO)}"
            )
        write(path, 10 * ROWS, "clock stamps")
        growth = best(historian.read, path) / ours
        print(f"{10 * ROWS:,} rows, clock stamps: {growth:.1f} times as long; {verdict(growth, MOST_GROWTH)}")
        print(f"  pandas takes {best(pd.read_csv, path, **options) / theirs:.1f} times as long")


if __name__ == "__main__":
    main()
