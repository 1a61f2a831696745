"""The terminal's side of a verb: its progress bar, its findings and its exit status."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from pharmaflow import progress

if TYPE_CHECKING:
    from pharmaflow.api import Result

QUIET_SECONDS = 0.5


def echo(text: str, *, error: bool = False) -> None:
    """Print text that may hold a user's own, without its control codes."""
    typer.echo("".join(c if c.isprintable() or c == "\n" else " " for c in text), err=error)


@contextmanager
def progress_bar() -> Iterator[None]:
    """Show the progress of work that lasts, when standard error is a terminal."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(console=Console(file=sys.stderr), transient=True, redirect_stdout=False, redirect_stderr=False)
    row, started = bar.add_task("", total=1.0), time.monotonic()

    def show(name: str, fraction: float) -> None:
        if fraction == 0:
            bar.reset(row)
        bar.update(row, description=name, completed=fraction)
        if time.monotonic() - started > QUIET_SECONDS:
            bar.start()

    try:
        with progress.listening(show):
            yield
    finally:
        if bar.live.is_started:
            bar.stop()


def results_folder(out: Path | None, source: str | Path, verb: str) -> Path:
    """`--out`, or a folder named after the input and the verb."""
    return out or Path("results", Path(source).stem + ("" if verb == "run" else f"-{verb}"))


def print_findings(result: "Result") -> None:
    echo(result.title)
    for finding in result.findings:
        echo(f"  {finding}")
    for warning in result.warnings:
        echo(f"warning: {warning}", error=True)


def run_and_report(work: Callable[[], "Result"], folder: Path) -> None:
    """Do the work, save its result, and print the findings and where the report is."""
    with progress_bar():
        result = work()
        report = result.save(folder)
    print_findings(result)
    echo(f"Report: {report}")
    if not result.succeeded:
        raise typer.Exit(1)
