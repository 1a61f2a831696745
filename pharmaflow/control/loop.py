"""What every feedback controller has, whatever its law: its setpoint, its error and its tags."""

from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar

import numpy as np

from pharmaflow.control import performance
from pharmaflow.control.loop_review import find_disturbances, review_loop
from pharmaflow.control.performance import LoopPerformance
from pharmaflow.errors import InputError, Problem, collect_problems, quoted
from pharmaflow.flowsheet.aliases import PyomoComponent
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.dimensions import difference_unit, grouped, mismatch, parameter_unit
from pharmaflow.flowsheet.model.builder import Rule, UnitBuilder
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Controller, Idealisation, Reading, Review
from pharmaflow.flowsheet.validity import read_validity, validity_condition
from pharmaflow.parameters import AnyQuantity, Measure, Parameters, Period
from pharmaflow.quantities import Quantity, scale

ActionLimit = Annotated[Quantity, Measure(None, constant=True)]
SOLVER_TOLERANCE = 1e-6
"""An error below this fraction of the setpoint is the solver's."""


class Smoothing(Parameters):
    """A Savitzky–Golay filter for the loop's metrics. The controller itself uses the raw measurement."""

    points: Annotated[Quantity, Measure("", least=3, most=10001, constant=True, whole=True)] = Quantity(15.0)
    """The samples in the window, an odd number. The defaults are those of Gyürkés 2023."""
    order: Annotated[Quantity, Measure("", least=0, most=6, constant=True, whole=True)] = Quantity(2.0)
    """The order of the polynomial."""
    period: Period | None = None
    """The time between samples. By default the sensor's `sample_time`, the controller's, or `run.step`."""

    def check_parameters(self) -> Iterator[Problem]:
        if self.points % 2 == 0:
            yield Problem("points", "must be odd, so that the window has a middle")
        if self.order >= self.points:
            yield Problem("order", "must be less than the number of points")


class Loop(Controller):
    """The base of the feedback controllers.

    A subclass names `measured` and `manipulated_path`. Its `build` writes the control law and ends with `drive_output`.
    """

    convolvable: ClassVar[bool] = False

    setpoint: AnyQuantity
    """The value wanted of the measurement."""
    action_limit: Annotated[Quantity, Measure("%", above=0, constant=True)] = Quantity(0.1, "%")
    """For the metric `outside`: smoothing far the measurement may stray, as a share of the setpoint."""
    action_range: tuple[ActionLimit, ActionLimit] | None = None
    """In place of `action_limit`, the lowest and highest measurement allowed. A temperature has no other way."""
    settling_band: Annotated[Quantity, Measure(None, above=0, constant=True, difference=True)] | None = None
    """The error within which the loop has settled. By default, 5 % of the largest error after each disturbance."""
    smoothing: Smoothing | None = None
    """Smooths the measurement for `max_error`, `outside`, `settling_time` and `overshoot`."""

    def measured(self) -> str:
        """The tag that is controlled."""
        raise NotImplementedError

    def manipulated_path(self) -> str:
        """The path of the parameter that the output sets."""
        raise NotImplementedError

    def removes_offset(self, context: UnitContext) -> bool:
        """Whether the loop comes to rest at its setpoint. If not, settling is judged against where it does."""
        return True

    def sampling_period(self, context: UnitContext) -> float | None:
        return None

    # The equations, for a subclass's `build`

    def read_measurement(self, sheet: UnitBuilder) -> PyomoComponent:
        return sheet.read(self.measured())

    def error(self, sheet: UnitBuilder) -> Rule:
        """setpoint − measurement, which is zero while the measurement is not valid."""
        measurement, is_valid = self.read_measurement(sheet), read_validity(sheet)
        return lambda t: is_valid(t) * (self.setpoint[t] - measurement[t])

    def drive_output(self, sheet: UnitBuilder, output: Rule, saturation: Rule) -> None:
        """Set the manipulated parameter and give the loop's tags. `saturation` is 1 while a limit holds the output."""
        measurement, error = self.read_measurement(sheet), self.error(sheet)
        measurement_scale = sheet.derived["measurement_scale"]
        sheet.drive(self.manipulated_path(), output)
        sheet.report("output", output)
        sheet.report("measurement", lambda t: measurement[t], where=read_validity(sheet))
        sheet.report("error", error, where=read_validity(sheet))
        sheet.report("saturation", saturation)
        sheet.integral("ise", lambda t: error(t) ** 2, scale=measurement_scale**2)
        sheet.integral("iae", lambda t: abs(error(t)), scale=100 * measurement_scale)

    # The controller's place in the plant

    def results(self, context: UnitContext) -> Mapping[str, Reading]:
        unit, known = self.setpoint.unit or "%", self.manipulated_path() in context.scenario.plant.leaves
        return {
            "measurement": Reading(unit, "What the controller reads; empty while nothing flows there"),
            "error": Reading(difference_unit(unit), "Setpoint − measurement", difference=True),
            "output": Reading(
                parameter_unit(context.scenario, self.manipulated_path()) if known else "", "What it sets"
            ),
            "saturation": Reading("", "1 while a limit holds the output, otherwise 0"),
            "ise": Reading(f"{grouped(unit)}²·s", "The integral of the squared error so far", least=0),
            "iae": Reading(f"{grouped(unit)}·s", "The integral of the absolute error so far", least=0),
            **self.readings,
        }

    def setpoints(self, context: UnitContext) -> list[float]:
        """Every value that the case gives the setpoint."""
        signal = context.scenario.inputs.get(f"{context.name}.setpoint")
        return [float(self.setpoint), *(signal.values.tolist() if signal else ())]

    def derived(self, context: UnitContext) -> Mapping[str, float]:
        return {
            "measurement_scale": max(map(abs, self.setpoints(context))) or 1e-3,
            **validity_condition(context.scenario, self.measured()),
        }

    def idealise(self) -> Idealisation | None:
        is_sampled = getattr(self, "sample_time", None) is not None
        return Idealisation({"sample_time": None}, "acts continuously, and not at samples") if is_sampled else None

    # Checks

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        problems: list[Problem] = []
        measure_key = next((key for key, tag in self.reads().items() if tag == self.measured()), "")
        with collect_problems(problems, measure_key):
            if self.measured().partition(".")[0] == context.name:
                raise InputError("a controller cannot measure itself")
            unit, what = context.scenario.reading(self.measured()).unit, quoted(self.measured())
        if problems:
            yield from problems
            return
        yield from mismatch("setpoint", self.setpoint, unit, what)
        yield from mismatch("settling_band", self.settling_band, difference_unit(unit), what)
        for index, limit in enumerate(self.action_range or ()):
            yield from mismatch(f"action_range.{index}", limit, unit, what)
        if self.action_range and self.action_range[0] >= self.action_range[1]:
            yield Problem("action_range", "give the lower value first")

    # Findings

    def allowed(self, setpoint: Array) -> tuple[Array, Array] | None:
        """The action limits over time."""
        if self.action_range:
            return np.full_like(setpoint, self.action_range[0]), np.full_like(setpoint, self.action_range[1])
        if self.setpoint.dimension == scale("K").dimension or not setpoint.any():
            return None
        return setpoint - self.action_limit * np.abs(setpoint), setpoint + self.action_limit * np.abs(setpoint)

    def smoothed_measurement(self, trajectory: Trajectory, context: UnitContext) -> Array:
        """The measurement, after any smoothing."""
        values = trajectory[f"{context.name}.measurement"]
        if not (smoothing := self.smoothing):
            return values
        period = smoothing.period or self.sampling_period(context) or context.scenario.step
        return performance.smooth(trajectory.time, values, period, int(smoothing.points), int(smoothing.order))

    def measure_performance(self, trajectory: Trajectory, context: UnitContext) -> LoopPerformance:
        time, band = trajectory.time, self.settling_band
        setpoint, measurement = trajectory[f"{context.name}.setpoint"], self.smoothed_measurement(trajectory, context)
        tolerance = SOLVER_TOLERANCE * float(np.abs(setpoint).max() or 1e-3)
        error = np.nan_to_num(setpoint - measurement)
        error = error if np.abs(error).max() > tolerance else np.zeros_like(error)
        disturbances, offset = find_disturbances(context, trajectory.crossings), not self.removes_offset(context)
        action_limits = self.allowed(setpoint)
        return LoopPerformance(
            error=error,
            excess=action_limits and np.maximum(action_limits[0] - measurement, measurement - action_limits[1]),
            responses=performance.measure_responses(time, error, disturbances, band, tolerance, offset=offset),
            oscillation=performance.find_oscillation(time, error, disturbances, max(tolerance, band or 0.0)),
        )

    def review(self, trajectory: Trajectory, context: UnitContext) -> Review:
        return review_loop(
            trajectory, context, self.measure_performance(trajectory, context), self.measured(), self.manipulated_path()
        )
