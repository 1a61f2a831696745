"""`pharmaflow live`."""

from typing import Annotated

import typer

from pharmaflow.cli import terminal
from pharmaflow.cli.interrupts import stopping_in_order
from pharmaflow.cli.options import CaseName, Out, Plugins, Settings, open_case

Dashboard = Annotated[bool, typer.Option(help="Whether to serve the dashboard, which only this computer can see.")]
Port = Annotated[
    int | None, typer.Option("--port", metavar="PORT", help="The dashboard's port; by default, 8765 or any free one.")
]


def command(
    case: CaseName,
    out: Out = None,
    dashboard: Dashboard = True,
    port: Port = None,
    settings: Settings = None,
    plugins: Plugins = None,
) -> None:
    """Follow a plant over OPC UA, and predict its potency, diversions and lots.

    It runs until run.duration or Ctrl-C, and then writes what `run` writes. The same command resumes.
    """
    opened, folder = open_case(case, settings, None, plugins), terminal.results_folder(out, case, "live")
    with stopping_in_order() as stop:
        result = opened.live(folder, dashboard=dashboard, port=port, say=terminal.echo, stop=stop)
    terminal.print_findings(result)
    terminal.echo(f"Report: {folder / 'report.html'}")
    if not result.succeeded:
        raise typer.Exit(1)
