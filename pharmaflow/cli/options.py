"""The arguments and options that several verbs share."""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pharmaflow.collector import importing_libraries

if TYPE_CHECKING:
    from pharmaflow.api import Case

CaseName = Annotated[str, typer.Argument(metavar="CASE", help="A case file, or the name of a shipped example.")]
Out = Annotated[
    Path | None, typer.Option("--out", metavar="DIR", help="The folder for the results; by default, one in results/.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="PATH=VALUE", help='Change a parameter, such as "api.rate=16 kg/h". Repeatable.'),
]
Route = Annotated[
    str | None, typer.Option("--route", metavar="ROUTE", help="Force a route: integrate, convolve or collocate.")
]
Plugins = Annotated[
    list[Path] | None, typer.Option("--plugin", metavar="FILE.py", help="Load your own units. Repeatable.")
]


def open_case(name: str, settings: list[str] | None, route: str | None, plugins: list[Path] | None) -> "Case":
    """Return the case as the shared options describe it."""
    with importing_libraries():
        from pharmaflow import api
        from pharmaflow.case.settings import parse_settings

        import_module("pharmaflow.case.validation")

    changes = parse_settings(settings or []) | ({"run.route": route} if route else {})
    return api.load(name, set=changes, plugins=plugins or [])
