"""`pharmaflow certificate`."""

from pathlib import Path
from typing import Annotated

import typer

from pharmaflow.cli.terminal import echo

Folder = Annotated[
    Path, typer.Option("--out", metavar="DIR", help="The folder; a case looks in certificates/ beside it.")
]
Name = Annotated[
    str, typer.Option("--name", metavar="NAME", help='The files\' name; "server" makes one for `emulate`.')
]


def command(out: Folder = Path("certificates"), name: Name = "client") -> None:
    """Make the certificate and the key with which `live` proves who it is."""
    from pharmaflow import api

    certificate, key = api.make_certificate(out, name=name)
    echo(f"Certificate: {certificate}. The other side of the connection must be told to trust it.")
    echo(f"Key: {key}. Keep it secret, and out of version control.")
