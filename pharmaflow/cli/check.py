"""`pharmaflow check`."""

from pathlib import Path
from typing import Annotated

import typer

from pharmaflow.cli.options import CaseName, Plugins, Route, Settings, open_case
from pharmaflow.cli.terminal import echo, print_findings, save


def command(
    case: CaseName,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Also write a report into this folder.")] = None,
    settings: Settings = None,
    route: Route = None,
    plugins: Plugins = None,
) -> None:
    """Validate a case without solving it; list its tags, parameters and degrees of freedom."""
    result = open_case(case, settings, route, plugins).check()
    for table in result.tables.values():
        rows = [list(table.columns), *table.to_numpy().tolist()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        echo("\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows) + "\n")
    print_findings(result)
    if out:
        echo(f"Report: {save(result, out)}")
