"""`pharmaflow optimise`."""

from typing import Annotated

import typer

from pharmaflow.cli.options import CaseName, Out, Plugins, Route, Settings, open_case
from pharmaflow.cli.terminal import results_folder, run_and_report

TradeOff = Annotated[
    bool,
    typer.Option("--trade-off", help="Also solve with the active constraint tighter and looser: waste against risk."),
]


def command(
    case: CaseName,
    out: Out = None,
    trade_off: TradeOff = False,
    settings: Settings = None,
    route: Route = None,
    plugins: Plugins = None,
) -> None:
    """Find the limits, tunings or input profiles that solve [optimise]."""
    run_and_report(
        lambda: open_case(case, settings, route, plugins).optimise(trade_off=trade_off),
        results_folder(out, case, "optimise"),
        case,
        writes="optimised.toml",
    )
