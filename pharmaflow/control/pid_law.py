"""The equations of a PID controller, continuous or sampled."""

from typing import TYPE_CHECKING, Any, NamedTuple

from pyomo.core import Constraint, Expression, Var
from pyomo.dae import DerivativeVar

from pharmaflow.control.output import held_back, limited
from pharmaflow.control.process import Blend
from pharmaflow.flowsheet.functions import choose, maximum
from pharmaflow.flowsheet.lookup import along, from_constants
from pharmaflow.flowsheet.model.builder import Rule, UnitBuilder
from pharmaflow.flowsheet.validity import meaning

if TYPE_CHECKING:
    from pharmaflow.control.pid import Pid

QUICKEST_FILTER = 1e-3


class Form(NamedTuple):
    """What decides which equations there are."""

    integrates: bool
    differentiates: bool
    has_manual: bool
    start: str
    """What the integral term starts from: "steady", "bias", "bumpless" or "setpoint"."""


class Law:
    """Writes a controller's states. `output` can be used at once; `feed_back` then says what the controller acts on."""

    def __init__(self, pid: "Pid", sheet: UnitBuilder) -> None:
        self.pid, self.sheet, self.block = pid, sheet, sheet.block
        self.form: Form = sheet.structure  # type: ignore[assignment]
        self.first, self.size = sheet.derived["first_output"], sheet.derived["output_scale"]
        self.period: Any = 0.0 if pid.sample_time is None else pid.sample_time[sheet.now]
        self.sampled = pid.sample_time is not None
        self.output = sheet.held("held_output") if self.sampled else self._variable("setting")
        self.integral = self._variable("integral_term")
        # The guesses are swept with the loop open, since a high gain would make the sweep diverge.
        self.closed = self._variable("loop_is_closed")
        self._moves(self.closed, lambda t: 0.0)
        closed = self.closed[sheet.now]
        sheet.start(closed, guess=0.0, empty=1.0, steady=closed - 1, scale=10.0, always=True)

    def _variable(self, name: str) -> Any:
        self.block.add_component(name, variable := Var(self.sheet.time, initialize=0.0))
        return variable

    def _expression(self, name: str, rule: Rule) -> Any:
        self.block.add_component(name, expression := Expression(self.sheet.time, rule=lambda _, t: rule(t)))
        return expression

    def _moves(self, state: Any, rate: Rule) -> None:
        name, time = state.local_name, self.sheet.time
        self.block.add_component(f"{name}_rate", derivative := DerivativeVar(state, wrt=time))
        self.block.add_component(f"{name}_law", Constraint(time, rule=lambda _, t: derivative[t] == rate(t)))

    def _setting(self, key: str, t: float) -> Any:
        """A setting that the case gives, or else the one that its tuning rule does."""
        given = getattr(self.pid, key)
        return self.sheet.derived[key] if given is None else given[t]

    def _gain(self, t: float) -> Any:
        return self._setting("gain", t) * (-1 if self.pid.action == "direct" else 1)

    def _bias(self, t: float) -> Any:
        if not isinstance(self.pid.bias, str):
            return self.first if self.pid.bias is None else self.pid.bias[t]
        blend = Blend(*(self.sheet.derived[f"blend_{name}"] for name in Blend._fields))
        rate, inverse = blend.rate_for(self.pid.setpoint[t]), from_constants("inverse", self.sheet)
        return along(inverse, rate) if inverse else rate

    def _derivative(self, feedback: Rule, weight: Rule, updates: list[tuple[Any, Any]]) -> Rule:
        """The filtered slope of the feedback times the derivative time. A step of the setpoint gives no kick."""
        if not self.form.differentiates:
            return lambda t: 0.0
        pid, sheet, now = self.pid, self.sheet, self.sheet.now
        filtered = sheet.held("filtered") if self.sampled else self._variable("filtered")

        def seen(t: float) -> Any:
            return weight(t) * feedback(t) + (1 - weight(t)) * pid.setpoint[t]

        def slope(t: float) -> Any:
            lag = self._setting("derivative_time", t) / 10 if pid.filter_time is None else pid.filter_time[t]
            return (seen(t) - filtered[t]) / (maximum(lag, QUICKEST_FILTER) + self.period)

        if self.sampled:
            updates.append((filtered[now], filtered[now] + self.period * slope(now)))
        else:
            self._moves(filtered, slope)
        size = sheet.derived["measurement_scale"]
        sheet.start(filtered[now], guess=seen(now), steady=filtered[now] - seen(now), scale=size, always=True)
        return lambda t: weight(t) * self._setting("derivative_time", t) * slope(t)

    def feed_back(self, feedback: Rule) -> Rule:
        """Close the loop on the measurement or a prediction of it. The rule returned is 1 while a limit acts."""
        pid, sheet, now, weight = self.pid, self.sheet, self.sheet.now, meaning(self.sheet)
        updates: list[tuple[Any, Any]] = []
        error = self._expression("control_error", lambda t: weight(t) * (pid.setpoint[t] - feedback(t)))
        lead = self._derivative(feedback, weight, updates)
        prompt = self._expression("prompt_terms", lambda t: self._bias(t) + self._gain(t) * (error[t] - lead(t)))
        integral = self._resets(updates)
        wanted = self._expression(
            "wanted", lambda t: self.first + self.closed[t] * (prompt[t] - self.first) + integral(t)
        )
        automatic = self._expression("automatic", lambda t: limited(sheet, pid.limits, wanted[t], t))
        in_manual, result = self._modes(prompt, automatic)

        def growth(t: float) -> Any:
            if not self.form.integrates:
                return 0.0
            integral_time = self._setting("integral_time", t)
            tracking = integral_time if pid.tracking_time is None else pid.tracking_time[t]
            unwinding = (automatic[t] - wanted[t]) / (maximum(tracking, self.period) if self.sampled else tracking)
            return (1 - in_manual(t)) * (self._gain(t) * error[t] / integral_time + unwinding)

        saturated: Rule = lambda t: (1 - in_manual(t)) * held_back(wanted[t], automatic[t], self.size)  # noqa: E731
        if self.sampled:
            # Until the first sample, the integral moves as a continuous one would, which lets the start find it.
            sampling, at_limit = sheet.held("is_sampling"), sheet.held("at_limit")
            self._moves(self.integral, lambda t: (1 - sampling[t]) * growth(t))
            updates += [(self.output[now], result(now)), (sampling[now], 1.0), (at_limit[now], saturated(now))]
            sheet.every(self.period, [*updates, (self.integral[now], integral(now) + self.period * growth(now))])
            output = self.output[now]
            sheet.start(output, guess=self.first, steady=output - result(now), scale=self.size, always=True)
            saturated = at_limit.__getitem__
        else:
            self._moves(self.integral, growth)
            self.block.setting_law = Constraint(sheet.time, rule=lambda _, t: self.output[t] == result(t))
        at_start = {"bias": self.integral[now], "bumpless": wanted[now] - self.first, "setpoint": error[now]}
        condition = at_start.get(self.form.start)
        sheet.start(self.integral[now], guess=0.0, steady=condition, scale=self.size, always=True)
        if "resets" in sheet.signals:
            done, asked = self.block.resets_done[now], sheet.signals["resets"][now]
            sheet.when(asked - done - 0.5, [(done, asked), (self.integral[now], 0.0)], "reset")
        return saturated

    def _resets(self, updates: list[tuple[Any, Any]]) -> Rule:
        """The integral term. A sample that falls at the instant of a reset makes that reset itself."""
        if "resets" not in self.sheet.signals:
            return self.integral.__getitem__
        done, asked, now = self.sheet.held("resets_done"), self.sheet.signals["resets"], self.sheet.now
        if not self.sampled:
            return self.integral.__getitem__
        updates.append((done[now], asked[now]))
        return lambda t: choose(asked[t] - done[t] >= 0.5, 0.0, self.integral[t])

    def _modes(self, prompt: Any, automatic: Any) -> tuple[Rule, Rule]:
        """1 while in manual, and the output in whichever mode holds."""
        pid, sheet, now = self.pid, self.sheet, self.sheet.now
        if not self.form.has_manual:
            return (lambda t: 0.0), automatic.__getitem__
        manual, kept, asked = sheet.held("in_manual"), sheet.held("kept_output"), pid.mode[now]  # type: ignore[index]
        # The last output is followed through a short lag, since an event may move the output as it changes the mode.
        last = self.output if self.sampled else self._variable("last_output")
        if not self.sampled:
            self._moves(last, lambda t: (self.output[t] - last[t]) / QUICKEST_FILTER)
            sheet.start(last[now], guess=self.first, steady=last[now] - self.output[now], scale=self.size, always=True)

        def by_hand(t: float) -> Any:
            return limited(sheet, pid.limits, kept[t] if pid.manual_output is None else pid.manual_output[t], t)

        sheet.start(manual[now], guess=asked)
        sheet.start(kept[now], guess=self.first, scale=self.size)
        sheet.when(asked - manual[now] - 0.5, [(manual[now], 1.0), (kept[now], last[now])], "manual")
        resumed = [(manual[now], 0.0), (self.integral[now], by_hand(now) - prompt[now])]
        sheet.when(manual[now] - asked - 0.5, resumed, "automatic")
        # A sample can fall at the very instant of a change of mode, before it has been made.
        either = (lambda t: maximum(manual[t], pid.mode[t])) if self.sampled else manual.__getitem__  # type: ignore[index]

        def result(t: float) -> Any:
            if pid.manual_output is not None:
                return choose(either(t) >= 0.5, by_hand(t), automatic[t])
            return choose(manual[t] >= 0.5, by_hand(t), choose(either(t) >= 0.5, last[t], automatic[t]))

        return either, result
