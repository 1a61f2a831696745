"""Ratio control, which ties one feeder to another."""

from collections.abc import Iterator, Mapping
from typing import Annotated

from pharmaflow.control.output_limits import (
    Limits,
    apply_limits,
    can_drive,
    check_limit_order,
    check_setting,
    limit_constants,
    saturation_flag,
)
from pharmaflow.control.process import find_profile
from pharmaflow.errors import InputError, Problem, quoted
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.dimensions import grouped, mismatch, parameter_unit
from pharmaflow.flowsheet.lookup import Points, along, as_constants, from_constants
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Controller, Reading, Review
from pharmaflow.parameters import Measure
from pharmaflow.quantities import PLAIN, Quantity, scale, show_time


class Ratio(Controller):
    """Ratio control: a feedforward law that keeps one parameter in proportion to a tag.

        output = ratio·measurement

    The output stays within `limits`. If the product is a mass flow and the parameter is a volumetric feeder's drive,
    the output is the drive at which the feeder's profile gives that flow.

    >>> import pharmaflow as pf
    >>> loop = pf.Ratio(measure="api.flow", manipulate="filler.rate", ratio=4)
    """

    type_name = "ratio"

    measure: str
    """The tag that is followed: a feeder's `rate` for its setting, or its `flow` for what it delivers."""
    manipulate: str
    """The path of the parameter that follows it."""
    ratio: Annotated[Quantity, Measure(None, least=0, difference=True)]
    """The output over the measurement. Another controller can manipulate it."""
    limits: Limits | None = None
    """The lowest and highest output. By default, those that the parameter itself has."""

    def build(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        measurement, inverse_profile = sheet.read(self.measure), from_constants("inverse", sheet)

        def target(t: float) -> Expr:
            return self.ratio[t] * measurement[t]

        def demand(t: float) -> Expr:
            return along(inverse_profile, target(t)) if inverse_profile else target(t)

        def output(t: float) -> Expr:
            return apply_limits(sheet, self.limits, demand(t), t)

        def saturation(t: float) -> Expr:
            # A profile's highest rate is a limit too. |load − 1| + load − 1 is zero up to that rate.
            load = target(t) / inverse_profile[-1][0] if inverse_profile else 0.0
            return saturation_flag(demand(t) + abs(load - 1) + load - 1, output(t), abs(output(t)) + 1e-12)

        sheet.drive(self.manipulate, output)
        sheet.report("output", output)
        sheet.report("saturation", saturation)

    def reads(self) -> dict[str, str]:
        return {"measure": self.measure}

    def drives(self) -> dict[str, str]:
        return {"manipulate": self.manipulate}

    def results(self, context: UnitContext) -> Mapping[str, Reading]:
        is_drivable = can_drive(context.scenario, self.manipulate)
        return {
            "output": Reading(parameter_unit(context.scenario, self.manipulate) if is_drivable else "", "What it sets"),
            "saturation": Reading("", "1 while a limit holds the output, otherwise 0"),
        }

    def _inverse_profile(self, context: UnitContext) -> Points:
        """The drive for each rate, if the controller asks a volumetric feeder for a mass flow."""
        profile = find_profile(context.scenario, self.manipulate)
        target_dimension = self.ratio.dimension * scale(context.scenario.reading(self.measure).unit).dimension
        return profile.inverse if profile and target_dimension == scale("kg/s").dimension else ()

    def derived(self, context: UnitContext) -> Mapping[str, float]:
        limits = limit_constants(context.scenario, self.manipulate, self.limits)
        return limits | as_constants("inverse", self._inverse_profile(context))

    def check_parameters(self) -> Iterator[Problem]:
        yield from check_limit_order(self.limits)
        if self.measure == self.manipulate:
            yield Problem("manipulate", "is the tag that the controller measures; name another feeder's rate")

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        try:
            measured_unit = context.scenario.reading(self.measure).unit
        except InputError as error:
            raise InputError(error.under("measure")) from None
        if not can_drive(context.scenario, self.manipulate):
            return
        unit = "kg/h" if self._inverse_profile(context) else parameter_unit(context.scenario, self.manipulate)
        ratio_unit = f"{grouped(unit)}/{grouped(measured_unit)}"
        what = f"the ratio of {quoted(self.manipulate)} to {quoted(self.measure)}"
        yield from mismatch("ratio", self.ratio, "" if scale(ratio_unit).dimension == PLAIN else ratio_unit, what)
        for index, limit in enumerate(self.limits or ()):
            yield from check_setting(context.scenario, self.manipulate, f"limits.{index}", limit)

    def review(self, trajectory: Trajectory, context: UnitContext) -> Review:
        if not len(times := trajectory.time[trajectory[f"{context.name}.saturation"] > 0.5]):
            return Review()
        when = f"first at {show_time(times[0])} and last at {show_time(times[-1])}"
        return Review(warnings=(f"{context.name}: {self.manipulate} is at a limit, so the ratio is not kept, {when}.",))
