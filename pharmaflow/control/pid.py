"""The PID controller."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import PlainValidator

from pharmaflow.control import output
from pharmaflow.control.loop import Loop
from pharmaflow.control.output import Limits
from pharmaflow.control.pid_law import Form, Law
from pharmaflow.control.process import Process, instrument, process
from pharmaflow.control.tuning import Lag, Settings, Tuning
from pharmaflow.errors import InputError, Problem, collecting, quoted, suggest
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.dimensions import grouped, mismatch, parameter_unit
from pharmaflow.flowsheet.lookup import as_constants
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.signals import Signal
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Metric, Review
from pharmaflow.parameters import AnyQuantity, Measure, Period, PositiveTime, Switch, Time, for_pydantic
from pharmaflow.quantities import PLAIN, Quantity, scale, show, show_time

FOLLOWS = "setpoint"
_ANY = Measure(None)
_BY_HAND = "give process_gain, dead_time and time_constant in its table"


def _read_bias(given: object) -> Any:
    try:
        if isinstance(given, str) and given[:1].isalpha() and given != FOLLOWS:
            raise InputError(f"{quoted(given)} is not a quantity{suggest(given, [FOLLOWS])}")
        return given if given == FOLLOWS else _ANY.read(given)
    except InputError as error:
        raise for_pydantic(error) from None


def per(above: str, below: str) -> str:
    """The unit of a gain."""
    unit = f"{grouped(above)}/{grouped(below)}"
    return "" if scale(unit).dimension == PLAIN and above == below else unit


class Pid(Loop):
    """output = bias + gain·(e + ∫e dt/integral_time − derivative_time·dy/dt), for e = setpoint − measurement y."""

    type_name = "pid"

    measure: str
    """The tag that is controlled, or a sensor's `value`."""
    manipulate: str
    """The path of the parameter that the output sets. Another controller's `setpoint` makes a cascade."""
    gain: Annotated[Quantity, Measure(None, difference=True)] | None = None
    """The change of the output for a change of the error, such as "0.001 kg/h/%"."""
    integral_time: PositiveTime | None = None
    """Without it, there is no integral action."""
    derivative_time: Time | None = None
    """Without it, there is no derivative action. It acts on the measurement, so a new setpoint gives no kick."""
    filter_time: PositiveTime | None = None
    """The time constant of the derivative's filter. By default, a tenth of `derivative_time`."""
    tuning: Tuning | None = None
    """In place of `gain` and `integral_time`: "gyurkes", "simc", or a table with the rule and its options."""
    action: Literal["reverse", "direct"] = "reverse"
    """With "reverse" the output falls as the measurement rises, as a feeder's should. "direct" turns the sign."""
    bias: Annotated[Quantity, _ANY, PlainValidator(_read_bias)] | None = None
    """The output at no error and no integral. "setpoint" is the feeder's setting that gives the setpoint, at the
    other feeders' starting rates. Without a bias, the controller starts without a bump."""
    limits: Limits | None = None
    """The lowest and highest output. By default, those that the parameter itself has."""
    tracking_time: PositiveTime | None = None
    """How quickly the integral unwinds while a limit holds the output. By default, `integral_time`."""
    sample_time: Period | None = None
    """The time between updates of the output. Without it, the controller is continuous."""
    mode: Annotated[Literal["automatic", "manual"], Switch(("automatic", "manual"))] = "automatic"
    """An event can change it. On the return to "automatic", the output carries on from where it is."""
    manual_output: AnyQuantity | None = None
    """The output in manual. Without it, the output stays where it was."""
    reset: Annotated[bool, Switch()] = False
    """Each event that sets it to true clears the integral."""

    def build(self, block: Any, sheet: UnitBuilder) -> None:
        law = Law(self, sheet)
        saturated = law.feed_back(self.feedback(sheet, law))
        self.close(sheet, lambda t: law.output[t], saturated)

    def feedback(self, sheet: UnitBuilder, law: Law) -> Any:
        """Inside `build`: the rule for what is compared with the setpoint."""
        return sheet.read(self.measure).__getitem__

    def measured(self) -> str:
        return self.measure

    def manipulated(self) -> str:
        return self.manipulate

    def reads(self) -> dict[str, str]:
        return {"measure": self.measure}

    def drives(self) -> dict[str, str]:
        return {"manipulate": self.manipulate}

    def removes_offset(self, context: UnitContext) -> bool:
        return self.integral_time is not None or self.tuning is not None

    def sampling_period(self, context: UnitContext) -> float | None:
        return instrument(context.scenario, self.measure).period or self.sample_time

    def check_parameters(self) -> Iterator[Problem]:
        if self.gain is None and self.tuning is None:
            yield Problem("gain", 'is missing; give it, or a rule such as tuning = "simc"')
        for key in ("gain", "integral_time") if self.tuning else ():
            if getattr(self, key) is not None:
                yield Problem(key, f"give {key} or tuning, not both")
        if self.filter_time is not None and self.derivative_time is None:
            yield Problem("filter_time", "belongs to derivative action; give derivative_time too")
        if self.tracking_time is not None and self.integral_time is None and self.tuning is None:
            yield Problem("tracking_time", "belongs to integral action; give integral_time too")
        if self.measure == self.manipulate:
            yield Problem("manipulate", "is the tag that the controller measures; measure a result, such as a flow")
        yield from output.limit_mistakes(self.limits)

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        scenario, path = context.scenario, self.manipulate
        problems = list(super().check_in_plant(context))
        if problems or not output.can_drive(scenario, path):
            yield from problems
            return
        if path.partition(".")[0] == context.name:
            yield Problem("manipulate", "a controller cannot set its own parameters")
            return
        given, taken = parameter_unit(scenario, path), scenario.reading(self.measure).unit
        problems += self._setpoint_problems(context)
        problems += mismatch(
            "gain", self.gain, per(given, taken), f"a gain from {quoted(self.measure)} to {quoted(path)}"
        )
        problems += mismatch("bias", None if self.bias == FOLLOWS else self.bias, given, quoted(path))
        if self.tuning:
            problems += mismatch("tuning.process_gain", self.tuning.process_gain, per(taken, given), "this process")
        settings = {"manual_output": self.manual_output} | {f"limits.{i}": v for i, v in enumerate(self.limits or ())}
        for key, value in settings.items():
            problems += output.setting_problems(scenario, path, key, value)
            if value is not None and (signal := scenario.inputs.get(f"{context.name}.{key}")):
                for later in (signal.values.min(initial=value), signal.values.max(initial=value)):
                    problems += output.setting_problems(scenario, path, key, Quantity(later, value.unit))
        problems += self.model_problems(context)
        if not problems:
            with collecting(problems):
                self.constants(context)
        yield from problems

    def model_problems(self, context: UnitContext) -> Iterator[Problem]:
        return iter(())

    def _setpoint_problems(self, context: UnitContext) -> Iterator[Problem]:
        seen = instrument(context.scenario, self.measure)
        reading, name = context.scenario.reading(seen.tag), seen.tag.partition(".")[0]
        most = context.scenario.numbers.get(f"{name}.capacity") if seen.tag == f"{name}.volume" else reading.most
        ends = [-np.inf if reading.least is None else reading.least, np.inf if most is None else most]
        low, high = sorted((seen.gain or 1.0) * end + seen.bias for end in ends)
        unit = self.setpoint.unit or context.scenario.reading(self.measure).unit
        for index, value in enumerate(self.setpoints(context)):
            if not low <= value <= high:
                bound = f"below {show(low, unit)}" if value < low else f"above {show(high, unit)}"
                what = f"{'is later set to' if index else 'is'} {show(value, unit)}"
                yield Problem("setpoint", f"{what}, outside its range: {quoted(self.measure)} cannot be {bound}")
                return

    def process(self, context: UnitContext, key: str, instead: str) -> Process:
        """What the flowsheet says of the process, which `key` asks for."""
        try:
            found = process(context.scenario, self.manipulate, self.measure)
            found.gain(self.setpoint, per_rate=True)
            return found
        except InputError as error:
            raise InputError(f"cannot be derived from the flowsheet, since {error}; {instead}", where=key) from None

    def process_gain(self, context: UnitContext) -> float:
        found = self.process(context, "tuning", _BY_HAND)
        try:
            return found.gain(self.setpoint)
        except InputError as error:
            raise InputError(error.under("tuning")) from None

    def process_lag(self, context: UnitContext, tuning: Tuning) -> tuple[Lag, float]:
        """The lag that the rule is applied to, and the usual closed-loop time."""
        rtd = self.process(context, "tuning", _BY_HAND).rtd
        lag = tuning.lag(rtd)
        dead_time = lag.dead_time + (self.sample_time or 0.0) / 2
        return Lag(dead_time, lag.time_constant), dead_time

    def tuned(self, context: UnitContext, tuning: Tuning) -> tuple[Settings, Lag]:
        if tuning.dead_time is not None and tuning.time_constant is not None:
            lag, usual = Lag(tuning.dead_time, tuning.time_constant), float(tuning.dead_time)
        else:
            lag, usual = self.process_lag(context, tuning)
        gain = tuning.process_gain or self.process_gain(context)
        try:
            # The rule finds the sign that the process needs, whichever `action` is given.
            return tuning.settings(gain * (-1 if self.action == "direct" else 1), lag, usual), lag
        except InputError as error:
            raise InputError(error.under("tuning")) from None

    def constants(self, context: UnitContext) -> dict[str, float]:
        """The part of `derived` that can be refused."""
        scenario = context.scenario
        found = output.edges(scenario, self.manipulate, self.limits)
        span = [*found.values()]
        bias: float | None = self.bias
        if self.bias == FOLLOWS:
            line = self.process(context, "bias", "give it as a quantity")
            found |= line.blend.constants()
            found |= as_constants("inverse", line.profile.inverse if line.profile else ())
            bias = line.setting_for(self.setpoint)
        own = scenario.numbers.get(self.manipulate)
        leads = self.bias == FOLLOWS or (scenario.start == "empty" and self.mode == "automatic")
        choices = [bias if leads else None, own, bias, sum(span) / max(len(span), 1)]
        first = next(value for value in choices if value is not None)
        found["first_output"] = first = min(max(first, found.get("lowest", first)), found.get("highest", first))
        if self.tuning:
            found |= self.tuned(context, self.tuning)[0]._asdict()
        swing = abs(found.get("gain", self.gain or 0.0) * self.setpoint)
        found["output_scale"] = abs(first) or max(map(abs, self.limits or [swing])) or 1.0
        return found

    def derived(self, context: UnitContext) -> Mapping[str, float]:
        return {**super().derived(context), **self.constants(context)}

    def structure(self, context: UnitContext) -> Form:
        integrates, steady = (
            self.removes_offset(context),
            context.scenario.start == "steady" and self.mode == "automatic",
        )
        if integrates and steady:
            start = "steady"
        elif self.bias is not None:
            start = "bias"
        else:
            start = "setpoint" if steady and self.manipulate not in context.scenario.numbers else "bumpless"
        differentiates = bool(self.derivative_time) or context.changes("derivative_time")
        return Form(integrates, differentiates, self.mode == "manual" or context.changes("mode"), start)

    def signals(self, context: UnitContext) -> Mapping[str, Signal]:
        if not (asked := context.scenario.inputs.get(f"{context.name}.reset")):
            return {}
        return {"resets": Signal(0.0, asked.times, np.cumsum(asked.values))}

    def review(self, trajectory: Trajectory, context: UnitContext) -> Review:
        review = super().review(trajectory, context)
        metrics, findings, warnings = dict(review.metrics), list(review.findings), list(review.warnings)
        name, scenario, unit = context.name, context.scenario, context.readings["output"].unit
        if self.tuning:
            (gain, integral_time), lag = self.tuned(context, self.tuning)
            metrics["gain"] = Metric(gain, per(unit, context.readings["measurement"].unit))
            metrics["integral_time"] = Metric(integral_time, "s")
            findings.append(
                f"{name} is tuned by the rule {quoted(self.tuning.rule)} to a gain of "
                f"{show(gain, metrics['gain'].unit, 3)} and an integral time of {show(integral_time, 's', 3)}, for a "
                f"dead time of {show(lag.dead_time, 's', 3)} and a time constant of {show(lag.time_constant, 's', 3)}."
            )
        with collecting([]):
            sign = process(scenario, self.manipulate, self.measure).blend.slope(0.0) * (self.gain or 0.0)
            if sign * (-1 if self.action == "direct" else 1) < 0:
                other = "direct" if self.action == "reverse" else "reverse"
                warnings.append(
                    f"{name}: it drives {self.measure} away from the setpoint; set action = {quoted(other)}."
                )
        if self.sample_time and self.sample_time > scenario.duration:
            warnings.append(f"{name}: its sample_time is longer than the run's {show_time(scenario.duration)}.")
        return Review(metrics, tuple(findings), tuple(warnings))
