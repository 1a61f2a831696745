"""`pharmaflow examples`."""

from pathlib import Path
from typing import Annotated

import typer

from pharmaflow.cli.terminal import echo


def command(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The example to copy out.")] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to copy it into.")] = Path(),
) -> None:
    """List the shipped cases, or copy one out to edit."""
    from pharmaflow.case import examples

    if name:
        for path in examples.copy(name, out):
            echo(f"Copied {path}")
        return
    titles = examples.titles()
    for example, title in titles.items():
        echo(f"{example:{max(map(len, titles))}}  {title}")
