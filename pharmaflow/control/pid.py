"""The PID controller."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Literal

import numpy as np
from pydantic import PlainValidator

from pharmaflow.control.loop import Loop
from pharmaflow.control.loop_review import show_duration
from pharmaflow.control.output_limits import Limits, can_drive, check_limit_order, check_setting, limit_constants
from pharmaflow.control.pid_equations import InitialCondition, PidEquations, PidStructure
from pharmaflow.control.process import Process, derive_process, find_instrument
from pharmaflow.control.tuning import Fopdt, PiSettings, Tuning
from pharmaflow.errors import InputError, Problem, collect_problems, quoted, suggest
from pharmaflow.flowsheet.aliases import PyomoBlock
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.dimensions import grouped, mismatch, parameter_unit
from pharmaflow.flowsheet.lookup import as_constants
from pharmaflow.flowsheet.model.builder import Rule, UnitBuilder
from pharmaflow.flowsheet.signals import Signal
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Metric, Review
from pharmaflow.parameters import AnyQuantity, Measure, Period, PositiveTime, Switch, Time, for_pydantic
from pharmaflow.quantities import PLAIN, Quantity, scale, show, show_time
from pharmaflow.units.surge_hopper import SurgeHopper

FOLLOWS_SETPOINT = "setpoint"
_ANY_UNIT = Measure(None)
_TUNING_ADVICE = "give process_gain, dead_time and time_constant in its table"


def _read_bias(given: object) -> object:
    try:
        if isinstance(given, str) and given[:1].isalpha() and given != FOLLOWS_SETPOINT:
            raise InputError(f"{quoted(given)} is not a quantity{suggest(given, [FOLLOWS_SETPOINT])}")
        return given if given == FOLLOWS_SETPOINT else _ANY_UNIT.read(given)
    except InputError as error:
        raise for_pydantic(error) from None


def gain_unit(output_unit: str, input_unit: str) -> str:
    unit = f"{grouped(output_unit)}/{grouped(input_unit)}"
    return "" if scale(unit).dimension == PLAIN and output_unit == input_unit else unit


class Pid(Loop):
    """A PID controller in the ideal (ISA) form, with the derivative on the filtered measurement y.

        e      = setpoint − y
        demand = bias + gain·(e − derivative_time·dy_f/dt) + I
        output = demand, within `limits`
        dI/dt  = gain·e/integral_time + (output − demand)/tracking_time
        filter_time·dy_f/dt = y − y_f

    The second term of dI/dt is anti-windup by back-calculation, and is zero unless a limit acts. With `sample_time`,
    the output, I and y_f are updated at each sample and held between.

    >>> import pharmaflow as pf
    >>> loop = pf.Pid(
    ...     measure="nir.value", manipulate="api.rate", setpoint="15 %", gain="0.001 kg/h/%", integral_time="60 s"
    ... )
    """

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
    bias: Annotated[Quantity, _ANY_UNIT, PlainValidator(_read_bias)] | None = None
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

    def build(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        equations = PidEquations(self, sheet)
        saturation = equations.close_loop(self.add_feedback(sheet, equations))
        self.drive_output(sheet, lambda t: equations.output[t], saturation)

    def add_feedback(self, sheet: UnitBuilder, equations: PidEquations) -> Rule:
        """Inside `build`: the rule for what is compared with the setpoint."""
        return sheet.read(self.measure).__getitem__

    @property
    def action_sign(self) -> int:
        return -1 if self.action == "direct" else 1

    # The controller's place in the plant

    def measured(self) -> str:
        return self.measure

    def manipulated_path(self) -> str:
        return self.manipulate

    def reads(self) -> dict[str, str]:
        return {"measure": self.measure}

    def drives(self) -> dict[str, str]:
        return {"manipulate": self.manipulate}

    def removes_offset(self, context: UnitContext) -> bool:
        return self.integral_time is not None or self.tuning is not None

    def sampling_period(self, context: UnitContext) -> float | None:
        return find_instrument(context.scenario, self.measure).period or self.sample_time

    def signals(self, context: UnitContext) -> Mapping[str, Signal]:
        """`resets` counts the events that have asked for a reset."""
        if not (requests := context.scenario.inputs.get(f"{context.name}.reset")):
            return {}
        return {"resets": Signal(0.0, requests.times, np.cumsum(requests.values))}

    # Initialisation

    def structure(self, context: UnitContext) -> PidStructure:
        return PidStructure(
            has_integral=self.removes_offset(context),
            has_derivative=bool(self.derivative_time) or context.changes("derivative_time"),
            has_manual=self.mode == "manual" or context.changes("mode"),
            initial_condition=self._select_initial_condition(context),
        )

    def _select_initial_condition(self, context: UnitContext) -> InitialCondition:
        starts_steady = context.scenario.start == "steady" and self.mode == "automatic"
        name, _, key = find_instrument(context.scenario, self.measure).tag.partition(".")
        if isinstance(context.scenario.plant.units.get(name), SurgeHopper) and key in ("holdup", "level"):
            # A surge hopper starts at its stated level, which need not be the setpoint.
            starts_steady = False
        if starts_steady and self.removes_offset(context):
            return "steady"
        if self.bias is not None:
            return "bias"
        return "setpoint" if starts_steady and self.manipulate not in context.scenario.numbers else "bumpless"

    def derived(self, context: UnitContext) -> Mapping[str, float]:
        return {**super().derived(context), **self.derive_constants(context)}

    def derive_constants(self, context: UnitContext) -> dict[str, float]:
        """The part of `derived` that can be refused."""
        limits = limit_constants(context.scenario, self.manipulate, self.limits)
        constants = dict(limits)
        bias: float | None = self.bias
        if self.bias == FOLLOWS_SETPOINT:
            process = self.require_process(context, "bias", "give it as a quantity")
            constants |= process.steady_state.as_constants()
            constants |= as_constants("inverse", process.profile.inverse if process.profile else ())
            bias = process.setting_for(self.setpoint)
        constants["first_output"] = initial_output = self._guess_initial_output(context, bias, limits)
        if self.tuning:
            settings, _ = self._tune(context, self.tuning)
            constants |= settings._asdict()
        proportional_span = abs(constants.get("gain", self.gain or 0.0) * self.setpoint)
        constants["output_scale"] = abs(initial_output) or max(map(abs, self.limits or [proportional_span])) or 1.0
        return constants

    def _guess_initial_output(self, context: UnitContext, bias: float | None, limits: Mapping[str, float]) -> float:
        """The parameter's own value or the bias, or else the middle of the limits."""
        scenario = context.scenario
        own_value = scenario.numbers.get(self.manipulate)
        prefers_bias = self.bias == FOLLOWS_SETPOINT or (scenario.start == "empty" and self.mode == "automatic")
        middle = sum(limits.values()) / max(len(limits), 1)
        candidates = (bias, own_value) if prefers_bias else (own_value, bias)
        guess = next((value for value in candidates if value is not None), middle)
        return min(max(guess, limits.get("lowest", guess)), limits.get("highest", guess))

    # Tuning

    def _tune(self, context: UnitContext, tuning: Tuning) -> tuple[PiSettings, Fopdt]:
        """The settings that the rule gives, and the model that it was applied to."""
        if tuning.dead_time is not None and tuning.time_constant is not None:
            model, closed_loop_time = Fopdt(tuning.dead_time, tuning.time_constant), float(tuning.dead_time)
        else:
            model, closed_loop_time = self.process_dynamics(context, tuning)
        process_gain = tuning.process_gain or self.process_gain(context)
        try:
            # The rule finds the sign that the process needs, whichever `action` is given.
            return tuning.apply(process_gain * self.action_sign, model, closed_loop_time), model
        except InputError as error:
            raise InputError(error.under("tuning")) from None

    def require_process(self, context: UnitContext, key: str, advice: str) -> Process:
        """What the flowsheet says of the process. If it cannot say, `key` is refused with the advice."""
        try:
            process = derive_process(context.scenario, self.manipulate, self.measure)
            process.gain(self.setpoint, per_rate=True)  # This refuses a setpoint that is out of the feeder's reach.
            return process
        except InputError as error:
            raise InputError(f"cannot be derived from the flowsheet, since {error}; {advice}", where=key) from None

    def process_gain(self, context: UnitContext) -> float:
        process = self.require_process(context, "tuning", _TUNING_ADVICE)
        try:
            return process.gain(self.setpoint)
        except InputError as error:
            raise InputError(error.under("tuning")) from None

    def process_dynamics(self, context: UnitContext, tuning: Tuning) -> tuple[Fopdt, float]:
        """The model that the rule is applied to, and the default closed-loop time."""
        model = tuning.fit_model(self.require_process(context, "tuning", _TUNING_ADVICE).rtd)
        # Holding the output between samples delays it by half a sample on average.
        dead_time = model.dead_time + (self.sample_time or 0.0) / 2
        return Fopdt(dead_time, model.time_constant), dead_time

    # Checks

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
        yield from check_limit_order(self.limits)

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        problems = list(super().check_in_plant(context))
        if problems or not can_drive(context.scenario, self.manipulate):
            yield from problems
            return
        if self.manipulate.partition(".")[0] == context.name:
            yield Problem("manipulate", "a controller cannot set its own parameters")
            return
        if context.is_driven("reset"):
            problems.append(Problem("reset", "can be set only by events with a time, `at`"))
        problems += self._check_setpoint(context)
        problems += self._check_units(context)
        problems += self._check_output_settings(context)
        problems += self.check_model(context)
        if not problems:
            with collect_problems(problems):
                self.derive_constants(context)
        yield from problems

    def _check_setpoint(self, context: UnitContext) -> Iterator[Problem]:
        """Every value of the setpoint must be one that the measurement can take."""
        scenario, sensors = context.scenario, find_instrument(context.scenario, self.measure)
        reading, name = scenario.reading(sensors.tag), sensors.tag.partition(".")[0]
        most = scenario.numbers.get(f"{name}.capacity") if sensors.tag == f"{name}.volume" else reading.most
        true_range = [-np.inf if reading.least is None else reading.least, np.inf if most is None else most]
        low, high = sorted((sensors.gain or 1.0) * end + sensors.bias for end in true_range)
        unit = self.setpoint.unit or scenario.reading(self.measure).unit
        for index, value in enumerate(self.setpoints(context)):
            if not low <= value <= high:
                bound = f"below {show(low, unit)}" if value < low else f"above {show(high, unit)}"
                what = f"{'is later set to' if index else 'is'} {show(value, unit)}"
                yield Problem("setpoint", f"{what}, outside its range: {quoted(self.measure)} cannot be {bound}")
                return

    def _check_units(self, context: UnitContext) -> Iterator[Problem]:
        scenario, path = context.scenario, self.manipulate
        output_unit, measured_unit = parameter_unit(scenario, path), scenario.reading(self.measure).unit
        what = f"a gain from {quoted(self.measure)} to {quoted(path)}"
        yield from mismatch("gain", self.gain, gain_unit(output_unit, measured_unit), what)
        yield from mismatch("bias", None if self.bias == FOLLOWS_SETPOINT else self.bias, output_unit, quoted(path))
        if self.tuning:
            unit = gain_unit(measured_unit, output_unit)
            yield from mismatch("tuning.process_gain", self.tuning.process_gain, unit, "this process")

    def _check_output_settings(self, context: UnitContext) -> Iterator[Problem]:
        """The manual output and the limits must suit the parameter, at the start and after every event."""
        scenario, path = context.scenario, self.manipulate
        limits = {f"limits.{index}": limit for index, limit in enumerate(self.limits or ())}
        for key, value in {"manual_output": self.manual_output, **limits}.items():
            yield from check_setting(scenario, path, key, value)
            if value is not None and (signal := scenario.inputs.get(f"{context.name}.{key}")):
                for extreme in (signal.values.min(initial=value), signal.values.max(initial=value)):
                    yield from check_setting(scenario, path, key, Quantity(extreme, value.unit))

    def check_model(self, context: UnitContext) -> Iterator[Problem]:
        """For a subclass that has a model of the process."""
        return iter(())

    # Findings

    def review(self, trajectory: Trajectory, context: UnitContext) -> Review:
        review = super().review(trajectory, context)
        tuning = self._review_tuning(context, self.tuning) if self.tuning else Review()
        return Review(
            {**review.metrics, **tuning.metrics},
            (*review.findings, *tuning.findings),
            (*review.warnings, *self._warn_of_settings(context)),
        )

    def _review_tuning(self, context: UnitContext, tuning: Tuning) -> Review:
        (gain, integral_time), model = self._tune(context, tuning)
        unit = gain_unit(context.readings["output"].unit, context.readings["measurement"].unit)
        finding = (
            f"{context.name} is tuned by the rule {quoted(tuning.rule)} to a gain of "
            f"{show(gain, unit, 3)} and an integral time of {show_duration(integral_time)}, for a "
            f"dead time of {show_duration(model.dead_time)} "
            f"and a time constant of {show_duration(model.time_constant)}."
        )
        return Review({"gain": Metric(gain, unit), "integral_time": Metric(integral_time, "s")}, (finding,))

    def _warn_of_settings(self, context: UnitContext) -> Iterator[str]:
        name, duration = context.name, context.scenario.duration
        if self._has_positive_feedback(context):
            other = "direct" if self.action == "reverse" else "reverse"
            yield f"{name}: it drives {self.measure} away from the setpoint; set action = {quoted(other)}."
        if self.sample_time and self.sample_time > duration:
            yield f"{name}: its sample_time is longer than the run's {show_time(duration)}."

    def _has_positive_feedback(self, context: UnitContext) -> bool:
        """False too if the flowsheet cannot give the sign of the process."""
        try:
            process = derive_process(context.scenario, self.manipulate, self.measure)
        except InputError:
            return False
        return process.steady_state.slope(0.0) * (self.gain or 0.0) * self.action_sign < 0
