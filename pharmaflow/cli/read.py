"""`pharmaflow read`."""

from pathlib import Path
from typing import Annotated

import typer

from pharmaflow.cli import terminal
from pharmaflow.cli.options import Out

_TIME, _FORM, _SAMPLES = "Time", "The file's form", "Samples"


def _option(metavar: str, panel: str, text: str) -> typer.models.OptionInfo:
    return typer.Option(metavar=metavar, help=text, rich_help_panel=panel)


Time = Annotated[str | None, _option("COLUMN", _TIME, "The column that holds the time.")]
TimeUnit = Annotated[
    str | None, _option("UNIT", _TIME, "What its numbers count: s, min, h..., day-fraction, spreadsheet or unix.")
]
Period = Annotated[str | None, _option("TIME", _TIME, 'The time between rows, if there is no time column: "4 s".')]
TimeZone = Annotated[str | None, _option("ZONE", _TIME, "Where stamps without an offset were logged: Europe/Berlin.")]
DateOrder = Annotated[str | None, _option("ORDER", _TIME, "The order of day, month and year: dmy, mdy or ymd.")]
Sheet = Annotated[str | None, _option("NAME", _FORM, "A workbook's sheet: its name, or its number from 1.")]
HeaderRow = Annotated[int | None, _option("N", _FORM, "The row of headings, from 1; 0 if there is none.")]
Layout = Annotated[str | None, _option("KIND", _FORM, "wide, long or paired.")]
Select = Annotated[
    list[str] | None, _option("COLUMN=VALUE", _FORM, "One batch or run of a file that stacks several. Repeatable.")
]
Separator = Annotated[str | None, _option("SIGN", _FORM, "The character between fields, or tab or space.")]
Decimal = Annotated[str | None, _option("SIGN", _FORM, 'The decimal mark: "." or ",".')]
Encoding = Annotated[str | None, _option("NAME", _FORM, "The text encoding, such as cp1251.")]
Text = Annotated[list[str] | None, _option("TAG", _SAMPLES, "Keep a tag as its exact text. Repeatable.")]
GoodQuality = Annotated[list[str] | None, _option("FLAG", _SAMPLES, "A quality flag that means good. Repeatable.")]
BadValues = Annotated[
    list[float] | None, _option("NUMBER", _SAMPLES, "A number that stands for a failed reading. Repeatable.")
]
Repeats = Annotated[str | None, _option("RULE", _SAMPLES, "For samples that share a time: last, mean or keep.")]
Resample = Annotated[str | None, _option("TIME", _SAMPLES, 'Put every tag on a grid of this period: "300 s".')]
ResampleBy = Annotated[str | None, _option("METHOD", _SAMPLES, "hold, mean (the default) or median.")]


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Delimited text, a workbook or a Parquet file.")],
    out: Out = None,
    time: Time = None,
    time_unit: TimeUnit = None,
    period: Period = None,
    time_zone: TimeZone = None,
    date_order: DateOrder = None,
    sheet: Sheet = None,
    header_row: HeaderRow = None,
    layout: Layout = None,
    select: Select = None,
    separator: Separator = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    text: Text = None,
    good_quality: GoodQuality = None,
    bad_values: BadValues = None,
    repeats: Repeats = None,
    resample: Resample = None,
    resample_by: ResampleBy = None,
) -> None:
    """Show how a plant export is understood: its tags, their good and bad samples, gaps and flat stretches."""
    options = {name: value for name, value in locals().items() if name not in ("file", "out")}
    from pharmaflow import api

    terminal.run_and_report(lambda: api.read(file, **options), terminal.results_folder(out, file, "read"))
