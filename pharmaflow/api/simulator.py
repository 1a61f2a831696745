"""The public Simulator: a case stepped through time."""

from collections.abc import Mapping
from datetime import timedelta
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pharmaflow.api.result import Result
from pharmaflow.errors import InputError, errors_in_source, quoted
from pharmaflow.quantities import quantity, show_time

if TYPE_CHECKING:
    from pharmaflow.scenarios.simulator import simulator


def _seconds(duration: object) -> float:
    if isinstance(duration, int | float) and not isinstance(duration, bool):
        return float(duration)
    try:
        return float(quantity(duration, "s"))
    except InputError as error:
        raise InputError(error.under("duration")) from None


class Simulator:
    """A case that runs on for as long as you step it. `Case.simulator` makes one.

    >>> import pharmaflow as pf
    >>> simulator = pf.load("diversion").simulator(inputs=["api.rate"])
    >>> simulator.step("3 min", {"api.rate": "6 kg/h"})
    >>> simulator.time, simulator["gate.rejecting"]
    (180.0, 1.0)
    """

    def __init__(self, engine: "simulator.Simulator") -> None:
        self._engine = engine

    @property
    def time(self) -> float:
        """The seconds since the start."""
        return self._engine.time

    @property
    def lots(self) -> dict[str, dict[str, float]]:
        """For each feeder, each lot's fraction of its material in the product now. Empty if no feeder has a lot."""
        return self._engine.lots()

    def step(self, duration: str | float | timedelta, values: Mapping[str, Any] | None = None) -> None:
        """Set some of the inputs, and then advance. A plain number is in SI, and None or NaN is a bad sample.

        If a value is refused or the solver fails, the simulator is left as it was.
        """
        self._engine.step(_seconds(duration), {} if values is None else values)

    def __getitem__(self, tag: str) -> float:
        """Any tag or numeric parameter now, in SI."""
        return self._engine.value(tag)

    __iter__ = None
    """Without this, Python would try to iterate by asking for the tags 0, 1, 2…"""

    def forecast(self, duration: str | float | timedelta) -> Result:
        """What follows from now if nothing more is set. The case's events and logs act. The simulator is unchanged."""
        from pharmaflow.report.run.excerpt import build_document

        excerpt = self._engine.forecast(_seconds(duration))
        return Result(excerpt, build_document(excerpt))

    def result(self) -> Result:
        """The run from 0 s to now, as `run` gives it. If trends are not kept, it has the totals and the last row."""
        from pharmaflow.report.run import document, excerpt
        from pharmaflow.scenarios.simulation import Simulation

        with errors_in_source(self._engine.case.origin.name):
            outcome = self._engine.outcome()
        if isinstance(outcome, Simulation):
            return Result(outcome, document.build_document(outcome))
        return Result(outcome, excerpt.build_document(outcome))

    def save(self, file: str | PathLike[str]) -> Path:
        """Write the state as JSON, for `case.simulator(resume=file)`, and return the file's path."""
        from pharmaflow.scenarios.simulator.saved_state import save

        save(self._engine, Path(file))
        return Path(file)

    def __repr__(self) -> str:
        return f"<Simulator of {quoted(self._engine.case.title)} at {show_time(self.time)}>"
