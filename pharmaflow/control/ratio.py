"""Ratio control, which ties one feeder to another."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any

from pharmaflow.control import output
from pharmaflow.control.output import Limits
from pharmaflow.control.process import profile_of
from pharmaflow.errors import InputError, Problem, quoted
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.dimensions import grouped, mismatch, parameter_unit
from pharmaflow.flowsheet.lookup import Points, along, as_constants, from_constants
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Controller, Reading, Review
from pharmaflow.parameters import Measure
from pharmaflow.quantities import PLAIN, Quantity, scale, show_time


class Ratio(Controller):
    """Sets a parameter to ratio·measurement. A mass flow reaches a volumetric feeder's drive through its profile."""

    type_name = "ratio"

    measure: str
    """The tag that is followed: a feeder's `rate` for its setting, or its `flow` for what it delivers."""
    manipulate: str
    """The path of the parameter that follows it."""
    ratio: Annotated[Quantity, Measure(None, least=0, difference=True)]
    """The output over the measurement. Another controller can manipulate it."""
    limits: Limits | None = None
    """The lowest and highest output. By default, those that the parameter itself has."""

    def build(self, block: Any, sheet: UnitBuilder) -> None:
        followed, inverse = sheet.read(self.measure), from_constants("inverse", sheet)

        def wanted(t: float) -> Any:
            value = self.ratio[t] * followed[t]
            return along(inverse, value) if inverse else value

        def given(t: float) -> Any:
            return output.limited(sheet, self.limits, wanted(t), t)

        def saturation(t: float) -> Any:
            beyond = self.ratio[t] * followed[t] / inverse[-1][0] if inverse else 0.0
            return output.held_back(wanted(t) + abs(beyond - 1) + beyond - 1, given(t), abs(given(t)) + 1e-12)

        sheet.drive(self.manipulate, given)
        sheet.report("output", given)
        sheet.report("saturation", saturation)

    def reads(self) -> dict[str, str]:
        return {"measure": self.measure}

    def drives(self) -> dict[str, str]:
        return {"manipulate": self.manipulate}

    def check_parameters(self) -> Iterator[Problem]:
        yield from output.limit_mistakes(self.limits)
        if self.measure == self.manipulate:
            yield Problem("manipulate", "is the tag that the controller measures; name another feeder's rate")

    def results(self, context: UnitContext) -> Mapping[str, Reading]:
        known = output.can_drive(context.scenario, self.manipulate)
        return {
            "output": Reading(parameter_unit(context.scenario, self.manipulate) if known else "", "What it sets"),
            "saturation": Reading("", "1 while a limit holds the output, otherwise 0"),
        }

    def _inverse(self, context: UnitContext) -> Points:
        profile = profile_of(context.scenario, self.manipulate)
        gives = self.ratio.dimension * scale(context.scenario.reading(self.measure).unit).dimension
        return profile.inverse if profile and gives == scale("kg/s").dimension else ()

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        try:
            followed = context.scenario.reading(self.measure).unit
        except InputError as error:
            raise InputError(error.under("measure")) from None
        if not output.can_drive(context.scenario, self.manipulate):
            return
        unit = "kg/h" if self._inverse(context) else parameter_unit(context.scenario, self.manipulate)
        needed = f"{grouped(unit)}/{grouped(followed)}"
        what = f"the ratio of {quoted(self.manipulate)} to {quoted(self.measure)}"
        yield from mismatch("ratio", self.ratio, "" if scale(needed).dimension == PLAIN else needed, what)
        for index, edge in enumerate(self.limits or ()):
            yield from output.setting_problems(context.scenario, self.manipulate, f"limits.{index}", edge)

    def derived(self, context: UnitContext) -> Mapping[str, float]:
        return output.edges(context.scenario, self.manipulate, self.limits) | as_constants(
            "inverse", self._inverse(context)
        )

    def review(self, trajectory: Trajectory, context: UnitContext) -> Review:
        if not len(times := trajectory.time[trajectory[f"{context.name}.saturation"] > 0.5]):
            return Review()
        when = f"first at {show_time(times[0])} and last at {show_time(times[-1])}"
        return Review(warnings=(f"{context.name}: {self.manipulate} is at a limit, so the ratio is not kept, {when}.",))
