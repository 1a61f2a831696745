"""The equations of a PID controller, continuous or sampled. The docstring of `Pid` states the control law."""

from typing import TYPE_CHECKING, Literal, NamedTuple

from pyomo.core import Constraint, Expression, Var
from pyomo.dae import DerivativeVar

from pharmaflow.control.output_limits import apply_limits, saturation_flag
from pharmaflow.control.process import SteadyStateMap
from pharmaflow.flowsheet.aliases import Expr, PyomoComponent
from pharmaflow.flowsheet.functions import choose, maximum
from pharmaflow.flowsheet.lookup import along, from_constants
from pharmaflow.flowsheet.model.builder import Rule, UnitBuilder
from pharmaflow.flowsheet.validity import read_validity

if TYPE_CHECKING:
    from pharmaflow.control.pid import Pid

SHORTEST_FILTER_TIME = 1e-3
"""In seconds."""

InitialCondition = Literal["steady", "bias", "bumpless", "setpoint"]
"""What fixes the integral term at the start: it is at rest, it is zero, the output is the parameter's own value, or the
error is zero."""


class PidStructure(NamedTuple):
    """What decides which equations there are."""

    has_integral: bool
    has_derivative: bool
    has_manual: bool
    initial_condition: InitialCondition


class PidEquations:
    """Writes a PID controller into its block, in two steps.

    The variable `output` exists at once, so that a predictor can be driven by it. `close_loop` then writes the law.
    """

    def __init__(self, pid: "Pid", sheet: UnitBuilder) -> None:
        self.pid, self.sheet, self.block = pid, sheet, sheet.block
        self.structure: PidStructure = sheet.structure  # type: ignore[assignment]
        self.initial_output, self.output_scale = sheet.derived["first_output"], sheet.derived["output_scale"]
        self.is_sampled = pid.sample_time is not None
        self.sample_time: Expr = 0.0 if pid.sample_time is None else pid.sample_time[sheet.now]
        self.sample_updates: list[tuple[Expr, Expr]] = []
        """The held variables that each sample sets, with their new values."""
        self.output = sheet.held("held_output") if self.is_sampled else self._add_variable("setting")
        self.integral = self._add_variable("integral_term")
        self.loop_is_closed = self._add_loop_switch()

    # The control law

    def close_loop(self, feedback: Rule) -> Rule:
        """Write the law, for a measurement or a prediction of it. The rule returned is 1 while a limit acts."""
        pid, sheet, is_valid = self.pid, self.sheet, read_validity(self.sheet)

        error = self._add_expression("control_error", lambda t: is_valid(t) * (pid.setpoint[t] - feedback(t)))
        derivative_term = self._add_derivative_term(feedback, is_valid)
        bias_and_pd = self._add_expression(
            "prompt_terms", lambda t: self._bias(t) + self._gain(t) * (error[t] - derivative_term(t))
        )
        integral_term = self._add_integral_term()

        def demand_rule(t: float) -> Expr:
            # With the loop closed, this is bias_and_pd + integral_term.
            feedback_action = self.loop_is_closed[t] * (bias_and_pd[t] - self.initial_output)
            return self.initial_output + feedback_action + integral_term(t)

        demand = self._add_expression("wanted", demand_rule)
        automatic_output = self._add_expression("automatic", lambda t: apply_limits(sheet, pid.limits, demand[t], t))
        is_manual, output = self._add_manual_mode(bias_and_pd, automatic_output)

        def integral_rate(t: float) -> Expr:
            if not self.structure.has_integral:
                return 0.0
            anti_windup = (automatic_output[t] - demand[t]) / self._tracking_time(t)
            return (1 - is_manual(t)) * (self._gain(t) * error[t] / self._setting("integral_time", t) + anti_windup)

        def saturation(t: float) -> Expr:
            return (1 - is_manual(t)) * saturation_flag(demand[t], automatic_output[t], self.output_scale)

        if self.is_sampled:
            reported_saturation = self._add_sampling(output, integral_term, integral_rate, saturation)
        else:
            self._add_ode(self.integral, integral_rate)
            self.block.setting_law = Constraint(sheet.time, rule=lambda _, t: self.output[t] == output(t))
            reported_saturation = saturation
        self._initialise_integral(demand, error)
        self._add_reset_event()
        return reported_saturation

    def _add_derivative_term(self, feedback: Rule, is_valid: Rule) -> Rule:
        """derivative_time·d(filtered feedback)/dt. The setpoint is no part of it, so a step in it gives no kick."""
        if not self.structure.has_derivative:
            return lambda t: 0.0
        pid, sheet, now = self.pid, self.sheet, self.sheet.now
        filtered = sheet.held("filtered") if self.is_sampled else self._add_variable("filtered")

        def filter_input(t: float) -> Expr:
            return is_valid(t) * feedback(t) + (1 - is_valid(t)) * pid.setpoint[t]

        def slope(t: float) -> Expr:
            filter_time = self._setting("derivative_time", t) / 10 if pid.filter_time is None else pid.filter_time[t]
            return (filter_input(t) - filtered[t]) / (maximum(filter_time, SHORTEST_FILTER_TIME) + self.sample_time)

        if self.is_sampled:
            self.sample_updates.append((filtered[now], filtered[now] + self.sample_time * slope(now)))
        else:
            self._add_ode(filtered, slope)
        sheet.start(
            filtered[now],
            guess=filter_input(now),
            steady=filtered[now] - filter_input(now),
            scale=sheet.derived["measurement_scale"],
            always=True,
        )
        return lambda t: is_valid(t) * self._setting("derivative_time", t) * slope(t)

    def _add_integral_term(self) -> Rule:
        """The integral term. A sample that falls at the instant of a reset makes that reset itself."""
        sheet, now = self.sheet, self.sheet.now
        if "resets" not in sheet.signals:
            return self.integral.__getitem__
        resets_done, resets_asked = sheet.held("resets_done"), sheet.signals["resets"]
        if not self.is_sampled:
            return self.integral.__getitem__
        self.sample_updates.append((resets_done[now], resets_asked[now]))
        return lambda t: choose(resets_asked[t] - resets_done[t] >= 0.5, 0.0, self.integral[t])

    # The settings

    def _setting(self, key: str, t: float) -> Expr:
        """A setting that the case gives, or else the one that its tuning rule does."""
        given = getattr(self.pid, key)
        return self.sheet.derived[key] if given is None else given[t]

    def _gain(self, t: float) -> Expr:
        return self._setting("gain", t) * self.pid.action_sign

    def _tracking_time(self, t: float) -> Expr:
        """The time constant of the anti-windup. A sampled controller cannot unwind in less than one sample."""
        given = self.pid.tracking_time
        tracking_time = self._setting("integral_time", t) if given is None else given[t]
        return maximum(tracking_time, self.sample_time) if self.is_sampled else tracking_time

    def _bias(self, t: float) -> Expr:
        if self.pid.bias is None:
            return self.initial_output
        if not isinstance(self.pid.bias, str):
            return self.pid.bias[t]
        # The bias follows the setpoint: it is the feeder's setting that gives the setpoint at steady state.
        rate = SteadyStateMap.from_constants(self.sheet.derived).rate_for(self.pid.setpoint[t])
        inverse_profile = from_constants("inverse", self.sheet)
        return along(inverse_profile, rate) if inverse_profile else rate

    # Sampling, manual mode and resets

    def _add_sampling(self, output: Rule, integral_term: Rule, integral_rate: Rule, saturation: Rule) -> Rule:
        """Update the output and the integral at each sample, and hold them between. Returns the held saturation."""
        sheet, now = self.sheet, self.sheet.now
        is_sampling, at_limit = sheet.held("is_sampling"), sheet.held("at_limit")
        # Until the first sample, the integral moves as a continuous one would, which lets the start find it.
        self._add_ode(self.integral, lambda t: (1 - is_sampling[t]) * integral_rate(t))
        held_output = self.output[now]
        updates = [
            *self.sample_updates,
            (held_output, output(now)),
            (is_sampling[now], 1.0),
            (at_limit[now], saturation(now)),
            (self.integral[now], integral_term(now) + self.sample_time * integral_rate(now)),
        ]
        sheet.every(self.sample_time, updates)
        mismatch = held_output - output(now)
        sheet.start(held_output, guess=self.initial_output, steady=mismatch, scale=self.output_scale, always=True)
        return at_limit.__getitem__

    def _add_manual_mode(self, bias_and_pd: PyomoComponent, automatic_output: PyomoComponent) -> tuple[Rule, Rule]:
        """Two rules: 1 while in manual, and the output in whichever mode holds."""
        if not self.structure.has_manual:
            return (lambda t: 0.0), automatic_output.__getitem__
        pid, sheet, now = self.pid, self.sheet, self.sheet.now
        in_manual, kept_output = sheet.held("in_manual"), sheet.held("kept_output")
        manual_asked: PyomoComponent = pid.mode
        last_output = self.output if self.is_sampled else self._add_last_output()

        def manual_output(t: float) -> Expr:
            setting = kept_output[t] if pid.manual_output is None else pid.manual_output[t]
            return apply_limits(sheet, pid.limits, setting, t)

        def is_manual(t: float) -> Expr:
            # A sample can fall at the very instant of a change of mode, before the change has been made.
            return maximum(in_manual[t], manual_asked[t]) if self.is_sampled else in_manual[t]

        def output(t: float) -> Expr:
            if pid.manual_output is not None:
                return choose(is_manual(t) >= 0.5, manual_output(t), automatic_output[t])
            until_manual = choose(is_manual(t) >= 0.5, last_output[t], automatic_output[t])
            return choose(in_manual[t] >= 0.5, manual_output(t), until_manual)

        sheet.start(in_manual[now], guess=manual_asked[now])
        sheet.start(kept_output[now], guess=self.initial_output, scale=self.output_scale)
        to_manual = [(in_manual[now], 1.0), (kept_output[now], last_output[now])]
        sheet.when(manual_asked[now] - in_manual[now] - 0.5, to_manual, "manual")
        # For a bumpless transfer, the integral takes the value that leaves the output where it is.
        to_automatic = [(in_manual[now], 0.0), (self.integral[now], manual_output(now) - bias_and_pd[now])]
        sheet.when(in_manual[now] - manual_asked[now] - 0.5, to_automatic, "automatic")
        return is_manual, output

    def _add_last_output(self) -> PyomoComponent:
        """The output through a short lag, since an event may move the output as it changes the mode."""
        last_output, now = self._add_variable("last_output"), self.sheet.now
        self._add_ode(last_output, lambda t: (self.output[t] - last_output[t]) / SHORTEST_FILTER_TIME)
        lag = last_output[now] - self.output[now]
        self.sheet.start(last_output[now], guess=self.initial_output, steady=lag, scale=self.output_scale, always=True)
        return last_output

    def _add_reset_event(self) -> None:
        sheet, now = self.sheet, self.sheet.now
        if "resets" in sheet.signals:
            done, asked = self.block.resets_done[now], sheet.signals["resets"][now]
            sheet.when(asked - done - 0.5, [(done, asked), (self.integral[now], 0.0)], "reset")

    # Initialisation

    def _add_loop_switch(self) -> PyomoComponent:
        """A state that is 1 throughout a run, but 0 in the first guess, whose sweep a high gain would make diverge."""
        switch, now = self._add_variable("loop_is_closed"), self.sheet.now
        self._add_ode(switch, lambda t: 0.0)
        self.sheet.start(switch[now], guess=0.0, empty=1.0, steady=switch[now] - 1, scale=10.0, always=True)
        return switch

    def _initialise_integral(self, demand: PyomoComponent, error: PyomoComponent) -> None:
        now = self.sheet.now
        zero_at_start = {
            "steady": None,
            "bias": self.integral[now],
            "bumpless": demand[now] - self.initial_output,
            "setpoint": error[now],
        }[self.structure.initial_condition]
        self.sheet.start(self.integral[now], guess=0.0, steady=zero_at_start, scale=self.output_scale, always=True)

    # Pyomo components

    def _add_variable(self, name: str) -> PyomoComponent:
        self.block.add_component(name, variable := Var(self.sheet.time, initialize=0.0))
        return variable

    def _add_expression(self, name: str, rule: Rule) -> PyomoComponent:
        self.block.add_component(name, expression := Expression(self.sheet.time, rule=lambda _, t: rule(t)))
        return expression

    def _add_ode(self, state: PyomoComponent, rate: Rule) -> None:
        """Write d(state)/dt = rate."""
        name, time = state.local_name, self.sheet.time
        self.block.add_component(f"{name}_rate", derivative := DerivativeVar(state, wrt=time))
        self.block.add_component(f"{name}_law", Constraint(time, rule=lambda _, t: derivative[t] == rate(t)))
