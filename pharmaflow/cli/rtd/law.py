"""`pharmaflow rtd law`."""

from pathlib import Path
from typing import Annotated

import typer

from pharmaflow.cli import read, terminal
from pharmaflow.cli.options import Out

File = Annotated[Path, typer.Argument(metavar="FILE", help="A table of flow, speed, mean and error, with units.")]
Law = Annotated[
    str | None, typer.Option(metavar="NAME", help="flow-speed or flow; by default, the first if speeds differ.")
]
Power = Annotated[float | None, typer.Option(metavar="NUMBER", help="The flow's power in the law flow; by default, 2.")]
Weights = Annotated[
    str | None,
    typer.Option(metavar="KIND", help="Divide squared residuals by the error (the default) or the variance; or equal."),
]
Heading = Annotated[str | None, typer.Option(metavar="COLUMN", help="Its column, if the heading does not show it.")]


def command(
    file: File,
    out: Out = None,
    law: Law = None,
    power: Power = None,
    weights: Weights = None,
    flow: Heading = None,
    speed: Heading = None,
    mean: Heading = None,
    error: Heading = None,
    sheet: read.Sheet = None,
    header_row: read.HeaderRow = None,
    separator: read.Separator = None,
    decimal: read.Decimal = None,
    encoding: read.Encoding = None,
) -> None:
    """Fit a law to mean residence times at several flows and speeds, and print the line to paste into a case."""
    options = {name: value for name, value in locals().items() if name not in ("file", "out")}
    from pharmaflow import api

    terminal.run_and_report(lambda: api.fit_law(file, **options), terminal.results_folder(out, file, "rtd-law"))
