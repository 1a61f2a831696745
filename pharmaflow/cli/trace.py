"""`pharmaflow trace`."""

from typing import Annotated, Any

import typer

from pharmaflow.cli import terminal
from pharmaflow.cli.options import CaseName, Out, Plugins, Route, Settings, open_case

Lot = Annotated[str | None, typer.Option(metavar="NAME", help="Which product holds this lot?")]
FedFrom = Annotated[str | None, typer.Option(metavar="TIME", help="Which product holds what was fed from this time?")]
FedUntil = Annotated[str | None, typer.Option(metavar="TIME", help="The end of that feeding; by default, of the run.")]
MadeAt = Annotated[str | None, typer.Option(metavar="TIME", help="Where did the product made at this time come from?")]
MadeUntil = Annotated[str | None, typer.Option(metavar="TIME", help="Makes --made-at the start of a period.")]
Feeder = Annotated[str | None, typer.Option(metavar="NAME", help="Ask about one feeder; by default, all.")]
Share = Annotated[
    str | None,
    typer.Option(
        "--share", metavar="SHARE", help='The least share of a feeder\'s material that counts, such as "0.5 %".'
    ),
]
At = Annotated[str | None, typer.Option(metavar="UNIT", help="Whose outflow is the product; by default, trace.at.")]


def command(
    case: CaseName,
    out: Out = None,
    lot: Lot = None,
    fed_from: FedFrom = None,
    fed_until: FedUntil = None,
    made_at: MadeAt = None,
    made_until: MadeUntil = None,
    feeder: Feeder = None,
    share: Share = None,
    at: At = None,
    settings: Settings = None,
    route: Route = None,
    plugins: Plugins = None,
) -> None:
    """Follow raw-material lots to the product, or the product back to its lots.

    A TIME is "12 min" into the run or, with logs, a clock time such as "2026-03-13 14:05".
    """
    times: dict[str, Any] = {"fed_from": fed_from, "fed_until": fed_until, "made_at": made_at, "made_until": made_until}
    terminal.run_and_report(
        lambda: open_case(case, settings, route, plugins).trace(lot=lot, feeder=feeder, share=share, at=at, **times),
        terminal.results_folder(out, case, "trace"),
    )
