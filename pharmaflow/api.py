"""The public Case and Result, whose methods call the folders before this one."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from pharmaflow.errors import InputError, blaming, quoted
from pharmaflow.report.document import Document

if TYPE_CHECKING:
    from pharmaflow.case.description import ValidatedCase
    from pharmaflow.flowsheet.unit import Unit


class Result:
    """What a run, a fit or a study found. Numbers are in SI unless a column's heading says otherwise."""

    def __init__(self, document: Document) -> None:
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
        from pharmaflow.report.summary import summary

        return summary(self._document)

    @property
    def metrics(self) -> dict[str, float]:
        return self.summary.get("metrics", {})

    def plot(self, *tags: str) -> Any:
        """A Plotly figure of these tags against time."""
        from plotly.graph_objects import Figure

        if self._document.plot is None:
            raise InputError("this result has no tags to plot; `save` writes its report")
        return Figure(self._document.plot(tags).figure())

    def save(self, folder: str | PathLike[str]) -> Path:
        """Write the tables, `summary.json` and `report.html` into a folder, and return the report's path."""
        from pharmaflow.report.output import save

        return save(self._document, Path(folder))

    def __repr__(self) -> str:
        return "\n  ".join([self.title, *self.findings, *(f"warning: {warning}" for warning in self.warnings)])


class Case:
    """A validated case. It is immutable: `set` returns a changed copy."""

    def __init__(self, description: "ValidatedCase") -> None:
        self._description = description

    @property
    def title(self) -> str:
        return self._description.title

    @property
    def tags(self) -> list[str]:
        """The name of every result."""
        return list(self._description.scenario.readings)

    @property
    def parameters(self) -> dict[str, float]:
        """Every numeric parameter by its path, in SI."""
        return {path: float(value) for path, value in self._description.scenario.numbers.items()}

    def set(self, values: Mapping[str, Any]) -> "Case":
        """A copy with these paths changed, such as {"blender1.speed": "400 rpm"}. None removes a key."""
        return Case(self._description.changed(values).checked())

    def _routed(self, route: str | None) -> "ValidatedCase":
        return self._description.changed({"run.route": route}) if route else self._description

    def check(self) -> Result:
        """Build the equations without solving them, and list the tags and parameters."""
        from pharmaflow.report.check import document

        return Result(document(self._description))

    def run(self, *, route: str | None = None) -> Result:
        """Simulate; with `[[data]]`, replay the logs and score the prediction."""
        from pharmaflow.report.run.document import document

        return Result(document(self._routed(route)))

    def show_rtd(self, **options: Any) -> Result:
        """The line's RTD, funnel plots, filterability and sampling advice, with the options of `rtd show`."""
        from pharmaflow.report.rtd.show import document

        return Result(document(self._description, **options))

    def estimate(self, *, route: str | None = None, **options: Any) -> Result:
        """Fit the `[estimate]` parameters to the data."""
        from pharmaflow.report.estimate.document import document

        return Result(document(self._routed(route), **options))

    def fit_campaign(self) -> Result:
        """Fit the pulse tests of `[campaign]` unit by unit, and then each unit's law."""
        from pharmaflow.report.rtd.campaign import document

        return Result(document(self._description))

    def trace(self, **options: Any) -> Result:
        """Where a lot or a period of feeding went, or where product came from, with the options of `trace`."""
        from pharmaflow.report.trace import document

        return Result(document(self._description, **options))

    def optimise(self, *, route: str | None = None, **options: Any) -> Result:
        """Solve `[optimise]`."""
        from pharmaflow.report.optimise.document import document

        return Result(document(self._routed(route), **options))

    optimize = optimise

    def study(self, *, route: str | None = None, **options: Any) -> Result:
        """Run `[study]`. `out` is a folder to save runs in as they arrive; `workers` and `scheduler` share them out."""
        from pharmaflow.report.study.document import document

        return Result(document(self._routed(route), **options))

    def to_pyomo(self) -> Any:
        """An ordinary Pyomo DAE model in SI, with its start fixed. `model.tags[tag, t]` are its results."""
        from pharmaflow.flowsheet.model.spec import ModelSpec
        from pharmaflow.flowsheet.solve.to_pyomo import pyomo_model

        with blaming(self._description.origin.name):
            return pyomo_model(ModelSpec(self._description.scenario)).model

    def __repr__(self) -> str:
        return f"<Case {quoted(self.title)}>"


class Flowsheet:
    """A case built in Python, with the names of the case file."""

    def __init__(self, title: str = "Flowsheet", components: Mapping[str, Mapping[str, Any]] | None = None) -> None:
        self._table: dict[str, Any] = {"title": title, "components": dict(components or {})}
        self._table |= {"units": {}, "controllers": {}, "events": []}

    def add(self, name: str, unit: "Unit", to: str | Mapping[str, Any] | None = None) -> Self:
        """Add a unit or a controller. Its destination may be added later."""
        from pharmaflow.flowsheet.unit import Controller, Unit

        if not isinstance(unit, Unit):
            raise InputError(f"expected a unit such as pharmaflow.Blender(…), not {quoted(unit)}", where=name)
        if name in self._table["units"] or name in self._table["controllers"]:
            raise InputError(f"the name {quoted(name)} is taken; choose another")
        table = {"type": type(unit), **unit.as_table(), **({} if to is None else {"to": to})}
        self._table["controllers" if isinstance(unit, Controller) else "units"][name] = table
        return self

    def event(self, at: str, **keys: Any) -> Self:
        """Add an event, with the keys of `[[events]]`: set, ramp and over, pulse, and label."""
        self._table["events"].append({"at": at, **keys})
        return self

    def case(
        self, duration: str | None = None, step: str | None = None, *, start: str = "steady", **tables: Any
    ) -> Case:
        """The validated case. `tables` are any others of a case file, such as outputs or study."""
        from copy import deepcopy

        from pharmaflow.case.description import describe
        from pharmaflow.case.files import Origin

        run = {key: value for key, value in {"duration": duration, "step": step, "start": start}.items() if value}
        return Case(describe(deepcopy({**self._table, "run": run, **tables}), Origin("", Path.cwd()), {}).checked())

    def run(self, duration: str, step: str = "1 s", *, route: str | None = None, **more: Any) -> Result:
        """Simulate. `more` is as for `case`."""
        return self.case(duration, step, **more).run(route=route)

    def to_pyomo(self, duration: str, *, start: str = "steady") -> Any:
        """An ordinary Pyomo DAE model, as `Case.to_pyomo` gives."""
        return self.case(duration, duration, start=start).to_pyomo()


def load(
    case: str | PathLike[str], *, set: Mapping[str, Any] | None = None, plugins: Iterable[str | PathLike[str]] = ()
) -> Case:
    """Open a case file or a shipped example. `set` changes it before it is checked; `plugins` define units."""
    from pharmaflow.case import description

    return Case(description.load(case, set or {}, [plugins] if isinstance(plugins, str | PathLike) else plugins))


def compare(*cases: Case, **options: Any) -> Result:
    """Run several cases, overlay their results and tabulate their metrics."""
    from pharmaflow.report.compare import document

    return Result(document([case._description for case in cases], **options))


def fit_law(source: Any, **options: Any) -> Result:
    """Fit one of Hurley's laws to a table of mean residence times. The options are those of `pharmaflow rtd law`."""
    from pharmaflow.report.rtd.law import document

    return Result(document(source, **options))


def read(source: str | PathLike[str] | pd.DataFrame, **options: Any) -> Result:
    """Show how a plant export is understood. The options are those of `pharmaflow read`."""
    from pharmaflow.report.read import document

    return Result(document(source, **options))


def fit_rtd(source: Any, **options: Any) -> Result:
    """Fit a tracer test. The options are those of `pharmaflow rtd fit`."""
    from pharmaflow.report.rtd.fit import document

    return Result(document(source, **options))
