"""`pharmaflow rtd show`."""

from typing import Annotated

import typer

from pharmaflow.cli import terminal
from pharmaflow.cli.options import CaseName, Out, Plugins, Route, Settings, open_case

At = Annotated[str | None, typer.Option(metavar="UNIT", help="Whose outlet is the product; by default, the last.")]
Component = Annotated[
    str | None, typer.Option(metavar="NAME", help="Whose potency is judged; by default, a diverter's or the API.")
]
Lower = Annotated[
    str | None, typer.Option(metavar="SHARE", help='The lowest potency allowed; by default, a diverter\'s or "85 %".')
]
Upper = Annotated[
    str | None, typer.Option(metavar="SHARE", help='The highest potency allowed; by default, a diverter\'s or "115 %".')
]
Upset = Annotated[str | None, typer.Option(metavar="SHARE", help='The size of upset to report on; by default, "30 %".')]
Batch = Annotated[
    str | None, typer.Option(metavar="TIME", help='A batch, for the chance of detection; by default, "15 min".')
]


def command(
    case: CaseName,
    out: Out = None,
    at: At = None,
    component: Component = None,
    lower: Lower = None,
    upper: Upper = None,
    upset: Upset = None,
    batch: Batch = None,
    settings: Settings = None,
    route: Route = None,
    plugins: Plugins = None,
) -> None:
    """Show a line's residence times, funnel plots, filterability and sampling advice."""
    options = {"at": at, "component": component, "lower": lower, "upper": upper, "upset": upset, "batch": batch}
    terminal.run_and_report(
        lambda: open_case(case, settings, route, plugins).show_rtd(**options),
        terminal.results_folder(out, case, "rtd-show"),
    )
