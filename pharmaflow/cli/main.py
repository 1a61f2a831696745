"""The `pharmaflow` command. Verbs import the numerical libraries only once they run."""

import atexit
import gc
import io
import re
import sys
from typing import Annotated

import typer

from pharmaflow.cli import (
    certificate,
    check,
    compare,
    emulate,
    estimate,
    examples,
    live,
    optimise,
    read,
    run,
    study,
    trace,
    verify,
)
from pharmaflow.cli.interrupts import INTERRUPTED, stopping_on_interrupt
from pharmaflow.cli.rtd import campaign, fit, law, show
from pharmaflow.cli.terminal import echo
from pharmaflow.errors import InputError, SolverError
from pharmaflow.version import __version__

OUT_OF_MEMORY = (
    "pharmaflow ran out of memory; close other programs, or ask for less: a shorter run, a longer run.step, "
    "fewer workers, or a smaller export"
)

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
rtd = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Fit and analyse residence time distributions.")


def _short_help(command: object) -> str:
    """Left to itself, Typer cuts the line short."""
    return (command.__doc__ or "").partition("\n")[0]


for verb in (run, check, examples, read, compare, estimate, trace, optimise, study, live, emulate, verify, certificate):
    app.command(verb.__name__.rpartition(".")[2], short_help=_short_help(verb.command))(verb.command)
app.command("optimize", hidden=True)(optimise.command)
for verb in (fit, show, law, campaign):
    rtd.command(verb.__name__.rpartition(".")[2], short_help=_short_help(verb.command))(verb.command)
app.add_typer(rtd, name="rtd")


def _print_version(requested: bool) -> None:
    if requested:
        echo(f"pharmaflow {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Dynamic flowsheets for continuous pharmaceutical manufacturing."""


def _is_out_of_memory(error: BaseException | None) -> bool:
    """Libraries report it in their own words, or wrap it in an error of their own."""
    if error is None or isinstance(error, MemoryError):
        return error is not None
    signs = (
        "bad_alloc|bad allocation|Cannot allocate memory|failed to map segment|start new thread|launch worker thread"
    )
    return bool(re.search(signs, str(error))) or _is_out_of_memory(error.__cause__ or error.__context__)


def main(arguments: list[str] | None = None) -> None:
    # With the default of 700, the collector takes a quarter of the time that the imports do. With much more than this,
    # a search piles up the arrays of the cases that it has tried.
    gc.set_threshold(10_000)
    # Python would otherwise search all the libraries for garbage as it exits, which takes a sixth of a short run.
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A Windows pipe has no code for "σ" or "≤".
            stream.reconfigure(errors="replace")
    try:
        with stopping_on_interrupt():
            app(arguments, prog_name="pharmaflow")
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except InputError as error:
        echo(str(error), error=True)
        sys.exit(2)
    except SolverError as error:
        echo(str(error), error=True)
        sys.exit(1)
    except Exception as error:
        if not _is_out_of_memory(error):
            raise
        echo(OUT_OF_MEMORY, error=True)
        sys.exit(1)
