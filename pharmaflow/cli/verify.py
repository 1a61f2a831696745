"""`pharmaflow verify`."""

from pathlib import Path
from typing import Annotated

import typer

from pharmaflow.cli.terminal import echo

Journal = Annotated[Path, typer.Argument(metavar="JOURNAL", help="The journal of `live`, or its folder.")]
Hash = Annotated[
    str | None, typer.Option("--hash", metavar="HASH", help="A hash that was noted earlier, and must be in the chain.")
]


def command(journal: Journal, hash: Hash = None) -> None:
    """Check a journal's hash chain, and name the first record that was altered."""
    from pharmaflow import api

    found = api.verify(journal, hash=hash)
    if found.fault:
        echo(f"{journal}: {found.fault}", error=True)
        raise typer.Exit(1)
    echo(f"{journal}: all {found.records:,} records are as they were written. The last hash is {found.last_hash}.")
