"""What every feedback controller has, whatever its law: its tags, and the metrics of its loop."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar, NamedTuple

import numpy as np

from pharmaflow.control import performance
from pharmaflow.errors import InputError, Problem, collecting, quoted
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.dimensions import difference_unit, grouped, mismatch, parameter_unit
from pharmaflow.flowsheet.model.builder import Rule, UnitBuilder
from pharmaflow.flowsheet.signals import Array, snapped
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Controller, Metric, Reading, Review
from pharmaflow.flowsheet.validity import meaning, needs
from pharmaflow.parameters import AnyQuantity, Measure, Parameters, Period
from pharmaflow.quantities import Quantity, scale, show, show_time

Fixed = Annotated[Quantity, Measure(None, constant=True)]
NEGLIGIBLE = 1e-6
"""Of the measurement's size: an error this small is the solver's."""
NOTABLE_SATURATION = 0.01
FEW_CHANGES, ABOVE_NOISE = 20, 8
"""In a log that changes more often, a step is a change of this many times the usual size."""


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


class Course(NamedTuple):
    """How a loop's measurement went, after any smoothing."""

    error: Array
    excess: Array | None
    """How far it is beyond the action limits; negative inside them."""
    responses: list[performance.Response]
    oscillation: performance.Oscillation | None


class Loop(Controller):
    """A subclass names `measured` and `manipulated`, and its `build` ends with `close`."""

    convolvable: ClassVar[bool] = False

    setpoint: AnyQuantity
    """The value wanted of the measurement."""
    action_limit: Annotated[Quantity, Measure("%", above=0, constant=True)] = Quantity(0.1, "%")
    """For the metric `outside`: how far the measurement may stray, as a share of the setpoint."""
    action_range: tuple[Fixed, Fixed] | None = None
    """In place of `action_limit`, the lowest and highest measurement allowed. A temperature has no other way."""
    settling_band: Annotated[Quantity, Measure(None, above=0, constant=True, difference=True)] | None = None
    """The error within which the loop has settled. By default, 5 % of the largest error after each upset."""
    smoothing: Smoothing | None = None
    """Smooths the measurement for `max_error`, `outside`, `settling_time` and `overshoot`."""

    def measured(self) -> str:
        """The tag that is controlled."""
        raise NotImplementedError

    def manipulated(self) -> str:
        """The path of the parameter that the output sets."""
        raise NotImplementedError

    def removes_offset(self, context: UnitContext) -> bool:
        """Whether the loop comes to rest at its setpoint. If not, settling is judged against where it does."""
        return True

    def sampling_period(self, context: UnitContext) -> float | None:
        return None

    def error(self, sheet: UnitBuilder) -> Rule:
        """Inside `build`: setpoint − measurement, which is zero while the measurement has no meaning."""
        measurement, weight = sheet.read(self.measured()), meaning(sheet)
        return lambda t: weight(t) * (self.setpoint[t] - measurement[t])

    def close(self, sheet: UnitBuilder, output: Rule, saturated: Rule | None = None) -> None:
        """Inside `build`: drive the parameter and give the tags. `saturated` is 1 while a limit holds the output."""
        measurement, error, size = sheet.read(self.measured()), self.error(sheet), sheet.derived["measurement_scale"]
        sheet.drive(self.manipulated(), output)
        sheet.report("output", output)
        sheet.report("measurement", lambda t: measurement[t], where=meaning(sheet))
        sheet.report("error", error, where=meaning(sheet))
        sheet.report("saturation", saturated or (lambda t: 0.0))
        sheet.integral("ise", lambda t: error(t) ** 2, scale=size**2)
        sheet.integral("iae", lambda t: abs(error(t)), scale=100 * size)

    def results(self, context: UnitContext) -> Mapping[str, Reading]:
        unit, known = self.setpoint.unit or "%", self.manipulated() in context.scenario.plant.leaves
        return {
            "measurement": Reading(unit, "What the controller reads; empty while nothing flows there"),
            "error": Reading(difference_unit(unit), "Setpoint − measurement", difference=True),
            "output": Reading(parameter_unit(context.scenario, self.manipulated()) if known else "", "What it sets"),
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
            **needs(context.scenario, self.measured()),
        }

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        problems: list[Problem] = []
        with collecting(problems, next((key for key, tag in self.reads().items() if tag == self.measured()), "")):
            if self.measured().partition(".")[0] == context.name:
                raise InputError("a controller cannot measure itself")
            unit, what = context.scenario.reading(self.measured()).unit, quoted(self.measured())
        if problems:
            yield from problems
            return
        yield from mismatch("setpoint", self.setpoint, unit, what)
        yield from mismatch("settling_band", self.settling_band, difference_unit(unit), what)
        for index, edge in enumerate(self.action_range or ()):
            yield from mismatch(f"action_range.{index}", edge, unit, what)
        if self.action_range and self.action_range[0] >= self.action_range[1]:
            yield Problem("action_range", "give the lower value first")

    def allowed(self, setpoint: Array) -> tuple[Array, Array] | None:
        """The action limits over time."""
        if self.action_range:
            return np.full_like(setpoint, self.action_range[0]), np.full_like(setpoint, self.action_range[1])
        if self.setpoint.dimension == scale("K").dimension or not setpoint.any():
            return None
        return setpoint - self.action_limit * np.abs(setpoint), setpoint + self.action_limit * np.abs(setpoint)

    def judged(self, trajectory: Trajectory, context: UnitContext) -> Array:
        """The measurement, after any smoothing."""
        values = trajectory[f"{context.name}.measurement"]
        if not (how := self.smoothing):
            return values
        period = how.period or self.sampling_period(context) or context.scenario.step
        return performance.smoothed(trajectory.time, values, period, int(how.points), int(how.order))

    def course(self, trajectory: Trajectory, context: UnitContext) -> Course:
        setpoint, measurement = trajectory[f"{context.name}.setpoint"], self.judged(trajectory, context)
        least = NEGLIGIBLE * float(np.abs(setpoint).max() or 1e-3)
        error = np.nan_to_num(setpoint - measurement)
        error = error if np.abs(error).max() > least else np.zeros_like(error)
        upsets, band, offset = _upsets(context), self.settling_band, not self.removes_offset(context)
        allowed = self.allowed(setpoint)
        return Course(
            error,
            allowed and np.maximum(allowed[0] - measurement, measurement - allowed[1]),
            performance.responses(trajectory.time, error, upsets, band, least, offset=offset),
            performance.oscillation(trajectory.time, error, upsets, max(least, band or 0.0)),
        )

    def review(self, trajectory: Trajectory, context: UnitContext) -> Review:
        name, time, scenario = context.name, trajectory.time, context.scenario
        units = {key: reading.unit for key, reading in context.readings.items()}
        output, (error, excess, responses, swing) = trajectory[f"{name}.output"], self.course(trajectory, context)
        metrics = {
            "ise": Metric(float(trajectory[f"{name}.ise"][-1]), units["ise"]),
            "iae": Metric(float(trajectory[f"{name}.iae"][-1]), units["iae"]),
            "max_error": Metric(float(np.abs(error).max()), units["error"]),
            "settling_time": Metric(performance.settling_time(responses), "s" if time[-1] < 36000 else "h"),
            "overshoot": Metric(max((one.overshoot for one in responses), default=0.0), "%"),
            "output_min": Metric(float(output.min()), units["output"]),
            "output_max": Metric(float(output.max()), units["output"]),
            "output_range": Metric(float(np.ptp(output)), difference_unit(units["output"])),
            "max_rate": Metric(performance.largest_rate(time, output, scenario.step), _per_time(units["output"], time)),
            "saturated": Metric(performance.share_above(time, trajectory[f"{name}.saturation"] - 0.5), "%"),
        }
        if excess is not None:
            metrics["outside"] = Metric(performance.share_above(time, excess), "%")
        return Review(
            metrics, (self._finding(name, metrics),), tuple(self._warnings(trajectory, context, metrics, swing))
        )

    def _finding(self, name: str, metrics: Mapping[str, Metric]) -> str:
        def shown(key: str) -> str:
            return show(metrics[key].value, metrics[key].unit, 3)

        settling = metrics["settling_time"].value
        parts = [f"{name} keeps {self.measured()} within {_points(shown('max_error'))} of its setpoint"]
        if math.isnan(settling):
            parts.append("has not settled by the end")
        elif settling:
            parts.append(f"settles within {_about(settling)} of an upset")
        if "outside" in metrics and metrics["outside"].value:
            parts.append(f"leaves it outside the action limits for {shown('outside')} of the run")
        return f"{', '.join(parts)}; {self.manipulated()} runs from {shown('output_min')} to {shown('output_max')}."

    def _warnings(
        self,
        trajectory: Trajectory,
        context: UnitContext,
        metrics: Mapping[str, Metric],
        swing: performance.Oscillation | None,
    ) -> Iterator[str]:
        name, limited = context.name, trajectory[f"{context.name}.saturation"] > 0.5
        if metrics["saturated"].value >= NOTABLE_SATURATION:
            ends = " and ".join(word for word, index in (("the start", 0), ("the end", -1)) if limited[index])
            yield (
                f"{name}: its output is at a limit for {show(metrics['saturated'].value, '%', 3)} of the run, first at "
                f"{show_time(trajectory.time[np.argmax(limited)])}"
                + (f". At {ends}, the limit keeps {self.measured()} from its setpoint." if ends else ".")
            )
        if swing:
            yield (
                f"{name}: {self.measured()} oscillates without settling, by ±"
                f"{show(swing.amplitude, metrics['max_error'].unit, 2)} every {_about(swing.period)}. "
                "Unless an input has that period, lower the gain or lengthen the integral time."
            )
        if np.isnan(trajectory[f"{name}.measurement"][-1]):
            yield f"{name}: next to nothing flows at {self.measured()} at the end, so the controller takes no action."


def _upsets(context: UnitContext) -> list[float]:
    """The start, and each instant at which a lump falls or an input steps. A lot change or an idle event is none."""
    scenario = context.scenario
    events = snapped(np.array([event.at for event in scenario.events if event], dtype=float))
    times = [0.0, *(drop.at for drop in scenario.pulses)]
    for name, signal in scenario.signals.items():
        if name.endswith(":noise"):
            continue
        jumps = np.abs(signal.at(signal.times) - signal.at(signal.times, before=True))
        if name in scenario.inputs and name not in scenario.logs:
            turns = signal.line(signal.times)[1] != signal.line(signal.times, before=True)[1]
            acting = ((jumps > 1e-12 * np.abs(signal.values)) | turns) & np.isin(signal.times, events)
        elif name.endswith(":refill") or name == f"{context.name}.setpoint" or len(jumps) <= FEW_CHANGES:
            acting = jumps > 0
        else:
            acting = jumps > ABOVE_NOISE * np.median(jumps)
        times += signal.times[acting & (signal.times > 0)].tolist()
    return sorted(set(times))


def _points(difference: str) -> str:
    """A difference between two shares, worded so that it is not taken for a relative one."""
    return difference.replace(" %", " percentage points") if difference.endswith(" %") else difference


def _about(seconds: float) -> str:
    return show(seconds, "s" if seconds < 7200 else "h", 3)


def _per_time(unit: str, time: Array) -> str:
    return f"{grouped(unit)}/{'s' if time[-1] < 36000 else 'h'}"
