"""`pharmaflow rtd fit`."""

from pathlib import Path
from typing import Annotated

import typer

from pharmaflow.cli import read, terminal
from pharmaflow.cli.options import Out

Files = Annotated[list[Path], typer.Argument(metavar="FILE...", help="The test's export. Several are replicates.")]
Signal = Annotated[
    list[str] | None, typer.Option(metavar="COLUMN", help="The tracer at the outlet. Repeat it for replicates.")
]
Start = Annotated[
    list[str] | None,
    typer.Option(metavar="TIME", help='When the tracer went in: "1 min" or "14:05:30"; by default, at 0. Repeatable.'),
]
Since = Annotated[
    list[str] | None,
    typer.Option(metavar="TIME", help="Leave out earlier samples; by default, those before the baseline settled."),
]
End = Annotated[list[str] | None, typer.Option(metavar="TIME", help="Leave out later samples. Repeatable.")]
Test = Annotated[str | None, typer.Option(metavar="KIND", help="pulse (the default) or step, up or down.")]
Inlet = Annotated[list[str] | None, typer.Option(metavar="COLUMN", help="The tracer at the inlet, if it was measured.")]
Model = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="best (the default), tanks, stirred-tank, unequal-tanks, dispersion, open-dispersion, laminar, "
        "convection or parallel.",
    ),
]
Baseline = Annotated[str | None, typer.Option(metavar="KIND", help="constant (the default) or drift.")]


def command(
    files: Files,
    out: Out = None,
    signal: Signal = None,
    start: Start = None,
    since: Since = None,
    end: End = None,
    test: Test = None,
    inlet: Inlet = None,
    model: Model = None,
    baseline: Baseline = None,
    time: read.Time = None,
    time_unit: read.TimeUnit = None,
    period: read.Period = None,
    time_zone: read.TimeZone = None,
    date_order: read.DateOrder = None,
    sheet: read.Sheet = None,
    header_row: read.HeaderRow = None,
    layout: read.Layout = None,
    select: read.Select = None,
    separator: read.Separator = None,
    decimal: read.Decimal = None,
    encoding: read.Encoding = None,
    text: read.Text = None,
    good_quality: read.GoodQuality = None,
    bad_values: read.BadValues = None,
    repeats: read.Repeats = None,
    resample: read.Resample = None,
    resample_by: read.ResampleBy = None,
) -> None:
    """Fit a tracer test, rank the models, and print the rtd line to paste into a case."""
    options = {name: value for name, value in locals().items() if name not in ("files", "out")}
    from pharmaflow import api

    terminal.run_and_report(lambda: api.fit_rtd(files, **options), terminal.results_folder(out, files[0], "rtd-fit"))
