"""The public Flowsheet, which builds a case in Python."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from pharmaflow.api.case import Case
from pharmaflow.api.options import Duration, Route, Start, checks_options
from pharmaflow.api.result import Result
from pharmaflow.errors import InputError, quoted

if TYPE_CHECKING:
    from pharmaflow.flowsheet.aliases import PyomoBlock
    from pharmaflow.flowsheet.unit import Unit


class Flowsheet:
    """A case built in Python, with the names of the case file.

    Example:
        plant = pf.Flowsheet()
        plant.add("api", pf.Feeder(component="api", rate="2 kg/h"), to="blender")
        plant.add("blender", pf.Blender(rtd={"mean": "60 s", "n": 3}))
        plant.event("1 min", set={"api.rate": "3 kg/h"})
        plant.run("10 min")["blender.flow"]
    """

    def __init__(
        self,
        title: str = "Flowsheet",
        components: Mapping[str, Mapping[str, Any]] | None = None,
        reactions: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        self._table: dict[str, Any] = {"title": title, "components": dict(components or {})}
        self._table |= {"reactions": dict(reactions)} if reactions else {}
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

    def event(self, at: Duration | None = None, **keys: Any) -> Self:
        """Add an event, with the keys of `[[events]]`: set, ramp and over, pulse, label, and when in place of at."""
        self._table["events"].append(keys if at is None else {"at": at, **keys})
        return self

    def case(
        self, duration: Duration | None = None, step: Duration | None = None, *, start: Start = "steady", **tables: Any
    ) -> Case:
        """The validated case. `tables` are any others of a case file, such as data, outputs or study.

        Example:
            plant.case(data=[{"file": frame, "inputs": {"api.rate": {"tag": "WIC101", "unit": "kg/h"}}}])
        """
        from pharmaflow.case.files import Origin
        from pharmaflow.case.python_values import to_case_value
        from pharmaflow.case.validation import validate_case

        run = {
            key: value
            for key, value in {"duration": duration, "step": step, "start": start}.items()
            if value is not None
        }
        origin = Origin("", Path.cwd())
        table = to_case_value({**self._table, "run": run, **tables}, origin.frames)
        return Case(validate_case(table, origin, {}).checked())

    def run(self, duration: Duration, step: Duration = "1 s", *, route: Route | None = None, **more: Any) -> Result:
        """Simulate. `more` is as for `case`."""
        return self.case(duration, step, **more).run(route=route)

    @checks_options
    def to_pyomo(
        self, duration: Duration, *, start: Start = "steady", free: str | Iterable[str] = (), continuous: bool = False
    ) -> "PyomoBlock":
        """An ordinary Pyomo DAE model, as `Case.to_pyomo` gives."""
        return self.case(duration, duration, start=start).to_pyomo(free=free, continuous=continuous)
