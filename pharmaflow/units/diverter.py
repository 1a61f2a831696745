"""The gate that sends product to waste while its potency is in doubt.

This file has the limits and the split of the flow. When the gate rejects is decided in scenarios/diversion/.
"""

import math
from collections.abc import Iterator, Mapping
from statistics import NormalDist
from typing import Annotated, Literal, cast

import numpy as np
from pydantic import PlainValidator

from pharmaflow.errors import InputError, Problem, collect_problems, quoted, suggest
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import maximum
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Signal
from pharmaflow.flowsheet.streams import components_in
from pharmaflow.flowsheet.unit import Idealisation, Reading, Unit
from pharmaflow.parameters import Instant, Measure, Switch, for_pydantic
from pharmaflow.quantities import Quantity, show
from pharmaflow.units.balances.charges import batch_step_before

_Limit = Annotated[Quantity, Measure("%", least=0)]
_Share = Annotated[Quantity, Measure("%", least=0, constant=True)]
_Error = Annotated[Quantity, Measure("%", least=0, below=1, constant=True)]
_NO_SHARE, _NO_TIME = Quantity(0.0, "%"), Quantity(0.0, "s")
_DELAY = Measure("s", least=0, constant=True)


def _read_delay(given: object) -> Quantity | str:
    try:
        return "follow" if given == "follow" else _DELAY.read(given)
    except InputError as error:
        raise for_pydantic(InputError(f'{error}; give a time, or "follow"')) from None


def schedule_key(name: str) -> str:
    """The key of a scenario's `logs` under which a diverter finds when it rejects. Without it, it accepts."""
    return f"{name}:schedule"


class Diverter(Unit):
    """A gate that rejects material whose potency is outside limits, which are tightened for the model's error.

    With z the normal quantile of `confidence`, the limits are those of Hurley 2022, Eqs. 19 and 20:

        potency = fraction/target
        lower_limit = spec[0] + z·√(rmsep² + weight_sd²)
        upper_limit = spec[1] − z·√(rmsep² + weight_sd²)
        reject = rejecting·inflow,   accept = (1 − rejecting)·inflow

    Potency, the specification, the errors and the limits are all shares of `target`. With Hurley's RMSEP of 6 %:

    >>> import pharmaflow as pf
    >>> gate = pf.Diverter(component="api", target="10 %", spec=["85 %", "115 %"], rmsep="6 %")
    >>> print(round(gate.lower_limit, 4), round(gate.upper_limit, 4))
    0.9487 1.0513
    """

    type_name = "diverter"
    outlets = ("accept", "reject")

    component: str
    """The active ingredient."""
    target: Annotated[Quantity, Measure("%", above=0, most=1)]
    """Its mass fraction at 100 % potency."""
    spec: tuple[_Share, _Share]
    """The lowest and highest potency in specification, such as ["85 %", "115 %"]."""
    rmsep: _Error = _NO_SHARE
    """The root mean squared error of the predicted potency."""
    weight_sd: _Error = _NO_SHARE
    """The standard deviation of a tablet's weight."""
    confidence: Annotated[Quantity, Measure("", least=0.5, below=1, constant=True)] = Quantity(0.95)
    """One-sided: the chance that material just inside a limit is in specification."""
    lower_limit: _Limit = None  # type: ignore[assignment]
    """Material below it is rejected. By default, the lower `spec` plus z·√(rmsep² + weight_sd²)."""
    upper_limit: _Limit = None  # type: ignore[assignment]
    """Material above it is rejected. By default, the upper `spec` less z·√(rmsep² + weight_sd²)."""
    measure: str | None = None
    """A sensor, or any tag of a fraction or a potency, to act on in place of the prediction at the gate."""
    reading: _Limit | None = None
    """A real analyser's mass fraction of the component, given as a logged input. The gate then acts on this, and
    `measure`, if it is given too, says where the analyser is."""
    delay: Annotated[Quantity | Literal["follow"], _DELAY, PlainValidator(_read_delay)] = _NO_TIME
    """How long material takes from the measurement to the gate. It waits while a unit before the gate stands still.
    "follow" carries each reading to the gate with the material, through the units between."""
    hysteresis: _Share = _NO_SHARE
    """How far inside the limit the potency must return before material is accepted again."""
    margin_before: Instant = _NO_TIME
    """Rejection starts this long before a predicted crossing. Margins count only time in which material flows."""
    margin_after: Instant = _NO_TIME
    """Rejection goes on this long after the potency has returned."""
    min_flow: Annotated[Quantity, Measure("kg/h", least=0, constant=True)] | None = None
    """Below this flow the line counts as stopped, and what still comes is rejected. By default, `after_start` and
    `before_stop` go by 1 % of the running flow."""
    after_start: Instant = _NO_TIME
    """Material is rejected for this long once the flow begins, at start-up and after each pause."""
    before_stop: Instant = _NO_TIME
    """Material is rejected for this long before the flow ends, at each pause and at shutdown."""
    max_gap: Instant = Quantity(10.0, "s")
    """If a logged input is bad for longer than this, the material that it affects is unknown."""
    unknown_share: Annotated[Quantity, Measure("%", least=1e-6, below=1, constant=True)] = Quantity(0.005, "%")
    """Product is unknown while more than this share of a feeder's material in it dates from such a gap."""
    unknown: Literal["reject", "accept"] = "reject"
    """What becomes of unknown material. It is reported either way."""
    force_reject: Annotated[bool, Switch()] = False
    """Rejects whatever the potency, as an operator would. Events and logs can set it."""
    whole_charges: bool = False
    """For a gate straight after a batch step: if any part of a charge is rejected, all of it is."""
    tablet_mass: Annotated[Quantity, Measure("mg", above=0)] | None = None
    """For counting tablets. By default, that of the nearest tablet press."""

    def model_post_init(self, context: object) -> None:
        # The limits are not marked as given, so that a copy with another rmsep or spec works them out again.
        if self.lower_limit is None:
            self.__dict__["lower_limit"] = Quantity(self.spec[0] + self.tightening, "%")
        if self.upper_limit is None:
            self.__dict__["upper_limit"] = Quantity(self.spec[1] - self.tightening, "%")

    @property
    def sd(self) -> float:
        return math.hypot(self.rmsep, self.weight_sd)

    @property
    def tightening(self) -> float:
        """How far each rejection limit lies inside the specification (Hurley 2022, Eqs. 19 and 20)."""
        return NormalDist().inv_cdf(self.confidence) * self.sd

    @property
    def fixed_delay(self) -> float:
        return 0.0 if isinstance(self.delay, str) else float(self.delay)

    @property
    def lookahead(self) -> float:
        """How far ahead the gate must see to act in time."""
        return max(self.margin_before - self.fixed_delay, float(self.before_stop))

    def build(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        inlet = sheet.inlet()

        def rejecting(t: float) -> Expr:
            return maximum(sheet.signals["rejecting"][t], self.force_reject[t])  # type: ignore[index]

        sheet.send(lambda key, t: (1 - rejecting(t)) * inlet.flow[key, t], "accept")
        sheet.send(lambda key, t: rejecting(t) * inlet.flow[key, t], "reject")
        sheet.report("rejecting", rejecting)
        sheet.report("potency", lambda t: inlet.fraction(self.component, t) / self.target[t], where=inlet.total)

    def results(self, context: UnitContext) -> Mapping[str, Reading]:
        return {
            "potency": Reading("%", "The predicted potency of what arrives, as a share of the target", True, least=0),
            "rejecting": Reading("", "1 while it rejects, and 0 while it accepts", True),
            "accept.flow": Reading("kg/h", "Mass flow", True, least=0),
            "reject.flow": Reading("kg/h", "Mass flow", True, least=0),
        }

    def signals(self, context: UnitContext) -> Mapping[str, Signal]:
        return {
            "rejecting": context.scenario.logs.get(schedule_key(context.name)) or Signal(0.0, np.empty(0), np.empty(0))
        }

    def main_outlet(self) -> None:
        return None

    def measured_tag(self, context: UnitContext) -> tuple[str, bool]:
        """The tag that it acts on, and whether that is a potency already, and not a mass fraction."""
        if self.reading is not None:
            return f"{context.name}.reading", False
        if self.measure is None:
            return f"{context.name}.potency", True
        tag, source = self._measurement(context)
        return tag, source.endswith(".potency")

    def _measurement(self, context: UnitContext) -> tuple[str, str]:
        """The tag that `measure` means, and the tag of a stream that a chain of sensors leads back to."""
        units = context.scenario.plant.units
        tag = source = f"{self.measure}.value" if self.measure in units else str(self.measure)
        context.scenario.reading(tag)
        for _ in units:
            if source.endswith(".value") and (read := list(units[source.partition(".")[0]].reads().values())):
                source = read[0]
        if not source.endswith((".potency", f".fraction.{self.component}")):
            raise InputError(f"{quoted(source)} is neither a potency nor the fraction of {quoted(self.component)}")
        return tag, source

    def probe(self, context: UnitContext) -> str | None:
        """The unit at whose outlet the potency is measured, if the case says."""
        return self._measurement(context)[1].partition(".")[0] if self.measure else None

    def idealise(self) -> Idealisation:
        rules = ["measure", "delay", "hysteresis", "margin_before", "margin_after", "min_flow", "after_start"]
        # No potency exceeds that of the pure component, 1/target.
        limits = {"lower_limit": Quantity(0.0, "%"), "upper_limit": Quantity(10 / self.target, "%")}
        changes = {**dict.fromkeys([*rules, "before_stop"]), **limits, "unknown": "accept"}
        return Idealisation(changes, "accepts everything, unless force_reject is set")

    # Checks

    def check_parameters(self) -> Iterator[Problem]:
        if self.spec[0] >= self.spec[1]:
            yield Problem("spec", "must give the lower limit first")
        elif not self.spec[0] <= 1 <= self.spec[1]:
            yield Problem("spec", 'must include 100 %: it is a share of the target, such as ["85 %", "115 %"]')
        elif self.lower_limit >= self.upper_limit:
            yield self._explain_crossed_limits()
        elif self.hysteresis and 2 * self.hysteresis >= self.upper_limit - self.lower_limit:
            yield Problem("hysteresis", "must be less than half the distance between the limits")
        is_measured = self.measure is not None or self.reading is not None
        if is_measured and self.delay != "follow" and self.margin_before > self.fixed_delay:
            cause = "cannot exceed `delay`: a gate that acts on a measurement knows nothing until it is made"
            yield Problem("margin_before", cause)

    def _explain_crossed_limits(self) -> Problem:
        limits = f"{show(self.lower_limit, '%')} is not below {show(self.upper_limit, '%')}"
        if given := [key for key in ("lower_limit", "upper_limit") if key in self.model_fields_set]:
            return Problem(given[0], f"the rejection limits cross: {limits}")
        largest = self.sd * (self.spec[1] - self.spec[0]) / (2 * self.tightening)
        return Problem(
            "rmsep",
            f"the rejection limits cross ({limits}), because the model's error is too large for the specification: "
            f"√(rmsep² + weight_sd²) is {show(self.sd, '%')}, and must be below {show(largest, '%')}",
        )

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        problems: list[Problem] = []
        if self.component not in (present := components_in(context.keys)):
            cause = f"{quoted(self.component)} does not reach the diverter{suggest(self.component, present)}"
            problems.append(Problem("component", cause))
        # Only here is it known whether a log gives the reading.
        if self.delay and self.measure is None and self.reading is None:
            problems.append(
                Problem("delay", "belongs to a measurement upstream; the prediction is for the gate itself")
            )
        with collect_problems(problems, "measure"):
            probe = self.probe(context)
            if self.delay == "follow" and probe is None and self.reading is not None:
                raise InputError(
                    f'is missing; to follow a reading, say where it is taken, as "UNIT.fraction.{self.component}"'
                )
            if self.delay == "follow" and probe and probe not in context.scenario.plant.upstream_of(context.name):
                raise InputError(
                    f"no material from {quoted(probe)} reaches the gate, so a reading there cannot follow it"
                )
        if self.whole_charges and not batch_step_before(context.scenario.plant, context.name):
            cause = "needs the gate straight after a segmented-dryer or a batch-blender, with no hold-up between"
            problems.append(Problem("whole_charges", cause))
        for key in ("lower_limit", "upper_limit", "force_reject", "reading"):
            if context.is_driven(key):
                problems.append(Problem(key, "cannot be driven by a controller"))
        yield from problems


def diverters(scenario: Scenario) -> dict[str, Diverter]:
    """The gates of a scenario, from upstream to downstream."""
    # `isinstance` is slow on a Pydantic class, and every run of a study asks several times.
    units = ((name, context.unit) for name, context in scenario.contexts.items())
    return {name: cast(Diverter, unit) for name, unit in units if Diverter in type(unit).__mro__}
