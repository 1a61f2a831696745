"""`pharmaflow emulate`."""

from typing import Annotated

import typer

from pharmaflow.cli.interrupts import stopping_in_order
from pharmaflow.cli.options import CaseName, Plugins, Settings, open_case
from pharmaflow.cli.terminal import echo

Speed = Annotated[float, typer.Option(metavar="FACTOR", help="How many times faster than real time the plant runs.")]


def command(case: CaseName, speed: Speed = 1.0, settings: Settings = None, plugins: Plugins = None) -> None:
    """Serve a case over OPC UA, as a plant to rehearse `live` with.

    It listens on loopback only, starts when a client connects, and runs until Ctrl-C.
    """
    opened = open_case(case, settings, None, plugins)
    with stopping_in_order() as stop:
        opened.emulate(speed=speed, say=echo, stop=stop)
