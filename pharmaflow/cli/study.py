"""`pharmaflow study`."""

from typing import Annotated

import typer

from pharmaflow.cli.interrupts import INTERRUPTED
from pharmaflow.cli.options import CaseName, Out, Plugins, Route, Settings, open_case
from pharmaflow.cli.terminal import echo, results_folder, run_and_report


def command(
    case: CaseName,
    workers: Annotated[
        int | None, typer.Option("--workers", metavar="N", help="Share the runs among this many local processes.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option("--scheduler", metavar="URL", help="Run on a Dask cluster, such as tcp://host:8786.")
    ] = None,
    out: Out = None,
    settings: Settings = None,
    route: Route = None,
    plugins: Plugins = None,
) -> None:
    """Run the scenarios, grid and samples of [study]. An interrupted study goes on where it stopped."""
    folder = results_folder(out, case, "study")
    try:
        run_and_report(
            lambda: open_case(case, settings, route, plugins).study(out=folder, workers=workers, scheduler=scheduler),
            folder,
        )
    except KeyboardInterrupt:
        echo(f"Interrupted. The finished runs are saved in {folder}; the same command goes on from there.", error=True)
        raise typer.Exit(INTERRUPTED) from None
