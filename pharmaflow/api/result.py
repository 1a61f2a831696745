"""The public Result: what a verb computed, together with its report."""

from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from pharmaflow.errors import InputError, quoted
from pharmaflow.report.document import Document

if TYPE_CHECKING:
    from plotly.graph_objects import Figure


class Result:
    """What a run, a fit or a study found. Numbers are in SI unless a column's heading says otherwise."""

    def __init__(self, outcome: object, document: Document) -> None:
        # The outcome is what was computed, such as a Simulation or an Estimation. The document is its report.
        self._outcome = outcome
        self._document = document

    @property
    def title(self) -> str:
        return self._document.title

    @property
    def findings(self) -> list[str]:
        """The answer, in a few sentences."""
        return list(self._document.findings)

    @property
    def warnings(self) -> list[str]:
        return list(self._document.warnings)

    @property
    def succeeded(self) -> bool:
        """False if a fit did not converge or a criterion was not met."""
        return self._document.succeeded

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Each CSV file that `save` writes, by its name."""
        return {name: table.copy() for name, table in self._document.tables.items()}

    @property
    def table(self) -> pd.DataFrame:
        """The main table: for a run, the content of `results.csv`."""
        return next(iter(self._document.tables.values()), pd.DataFrame()).copy()

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        from pharmaflow.report.summary import summarise_document

        return summarise_document(self._document)

    @property
    def metrics(self) -> dict[str, float]:
        return self.summary.get("metrics", {})

    def __getitem__(self, tag: str) -> pd.Series:
        """Any tag or numeric parameter, in SI, indexed by seconds: `result["press.potency"]`."""
        if self._document.series is None:
            raise InputError("this result has no tags over time; see its `tables` and `summary`")
        if not isinstance(tag, str):
            raise InputError(f'expected a tag such as "blender.flow", not {quoted(tag)}')
        return self._document.series(tag)

    __iter__ = None
    """Without this, Python would try to iterate by asking for the tags 0, 1, 2…"""

    def plot(self, *tags: str) -> "Figure":
        """A Plotly figure of these tags against time."""
        from plotly.graph_objects import Figure

        if self._document.plot is None:
            raise InputError("this result has no tags to plot; `save` writes its report")
        return Figure(self._document.plot(tags).figure())

    def save(self, folder: str | PathLike[str]) -> Path:
        """Write the tables, `summary.json` and `report.html` into a folder, and return the report's path."""
        from pharmaflow.report.output import save_document

        return save_document(self._document, Path(folder))

    def __repr__(self) -> str:
        return "\n  ".join([self.title, *self.findings, *(f"warning: {warning}" for warning in self.warnings)])
