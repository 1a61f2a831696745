"""The public Result: what a verb computed, together with its report."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from pharmaflow.errors import InputError, quoted
from pharmaflow.report.document import Document

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

    from pharmaflow.api.case import Case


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
        """The answer in a few sentences, of which the first is the verdict."""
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

    @property
    def case(self) -> "Case":
        """The case as it was run, or with the values that a fit or an optimisation found."""
        from pharmaflow.api.case import Case

        saved = (file.case for file in self._document.files.values() if not isinstance(file, str))
        if (case := next(saved, self._document.case)) is None:
            raise InputError("this result has no case, since it is not of one flowsheet, or its fit is not valid")
        return Case(case)

    def plot(self, *tags: str | Iterable[str]) -> "Figure":
        """A Plotly figure of tags against time, with a panel for each dimension, and what any gate rejects shaded.

        Example:
            result.plot(["gate.potency", "api.flow"])
        """
        from plotly.graph_objects import Figure

        from pharmaflow.report.chart import Chart, stack_charts

        if self._document.plot is None:
            raise InputError("this result has no tags to plot; `save` writes its report")
        names = [name for given in tags for name in ([given] if isinstance(given, str) else given)]
        charts = self._document.plot(names)
        return Figure(stack_charts([charts] if isinstance(charts, Chart) else charts))

    def save(self, folder: str | PathLike[str]) -> Path:
        """Write the tables, `summary.json` and `report.html` into a folder, and return the report's path."""
        from pharmaflow.report.output import save_document

        return save_document(self._document, Path(folder))

    def __repr__(self) -> str:
        return "\n  ".join([self.title, *self.findings, *(f"warning: {warning}" for warning in self.warnings)])

    def _repr_html_(self) -> str:
        from pharmaflow.report.notebook import render_result

        return render_result(self._document)

    def __getstate__(self) -> bytes:
        """The report is kept whole. The outcome is not, since it may hold a solver."""
        from pharmaflow.api.pickling import to_bytes

        return to_bytes(replace(self._document, sections=partial(list, self._document.sections())))

    def __setstate__(self, state: bytes) -> None:
        from pharmaflow.api.pickling import from_bytes

        self._outcome, self._document = None, from_bytes(state)
