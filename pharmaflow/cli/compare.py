"""`pharmaflow compare`."""

from typing import TYPE_CHECKING, Annotated

import typer

from pharmaflow.cli.options import Out, Plugins, Route, Settings, open_case
from pharmaflow.cli.terminal import results_folder, run_and_report

if TYPE_CHECKING:
    from pharmaflow.api import Result

Cases = Annotated[list[str], typer.Argument(metavar="CASE CASE...", help="Case files, or names of shipped examples.")]
Tags = Annotated[
    list[str] | None, typer.Option("--tag", metavar="TAG", help="Overlay this tag, not the outputs. Repeatable.")
]
Metrics = Annotated[
    list[str] | None, typer.Option("--metric", metavar="METRIC", help="Tabulate this metric, not all. Repeatable.")
]
Start = Annotated[
    str | None, typer.Option("--start", metavar="TIME", help='Begin charts and statistics of tags here, as "24 h".')
]
End = Annotated[str | None, typer.Option("--end", metavar="TIME", help="End them here.")]


def command(
    cases: Cases,
    tags: Tags = None,
    metrics: Metrics = None,
    start: Start = None,
    end: End = None,
    out: Out = None,
    settings: Settings = None,
    route: Route = None,
    plugins: Plugins = None,
) -> None:
    """Run several cases, overlay their results and tabulate their metrics. --set changes every case."""

    def work() -> "Result":
        from pharmaflow import api

        opened = [open_case(case, settings, route, plugins) for case in cases]
        return api.compare(*opened, tags=tags, metrics=metrics, start=start, end=end)

    run_and_report(work, results_folder(out, cases[0], "compare"))
