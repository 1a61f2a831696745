"""`pharmaflow estimate`."""

from typing import Annotated

import typer

from pharmaflow.cli.options import CaseName, Out, Plugins, Route, Settings, open_case
from pharmaflow.cli.terminal import results_folder, run_and_report

Profile = Annotated[bool, typer.Option("--profile", help="Trace each parameter's profile likelihood too.")]


def command(
    case: CaseName,
    out: Out = None,
    settings: Settings = None,
    route: Route = None,
    plugins: Plugins = None,
    profile: Profile = False,
) -> None:
    """Fit the [estimate] parameters to the data, with their uncertainty."""
    run_and_report(
        lambda: open_case(case, settings, route, plugins).estimate(profile=profile),
        results_folder(out, case, "estimate"),
        case,
        writes="fitted.toml",
    )
