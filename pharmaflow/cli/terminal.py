"""The terminal's side of a verb: its progress bar, its findings and its exit status."""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from pharmaflow import progress
from pharmaflow.cli.interrupts import raise_if_interrupted
from pharmaflow.collector import importing_libraries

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
    if more := len(result.summary["more_findings"]):
        echo(f"  The report has {more} more.")
    for warning in result.warnings:
        echo(f"warning: {warning}", error=True)


def save(result: "Result", folder: Path) -> Path:
    """Save a result, and say so if a user's file had to be renamed."""
    from pharmaflow.report.output import FileKeptWarning

    raise_if_interrupted()
    with warnings.catch_warnings(record=True, action="always", category=FileKeptWarning) as caught:
        report = result.save(folder)
    for warning in caught:
        echo(f"warning: {warning.message}", error=True)
    return report


def run_and_report(work: Callable[[], "Result"], folder: Path, case: str = "", writes: str = "") -> None:
    """Do the work, save its result, and print the findings and where the report is.

    A verb that `writes` a case names its own `case`, so that a clash of the two is found before the work.
    """
    with importing_libraries():
        from pharmaflow.report.output import check_folder

    check_folder(folder, [writes] if writes else [], [Path(case)] if case else [])
    with progress_bar():
        result = work()
        report = save(result, folder)
    print_findings(result)
    echo(f"Report: {report}")
    if not result.succeeded:
        raise typer.Exit(1)
