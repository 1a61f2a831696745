"""Rules that give a PI controller its gain and integral time from a first-order model with dead time."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import model_validator

from pharmaflow.errors import InputError, Problem
from pharmaflow.parameters import Instant, Measure, Parameters, Period
from pharmaflow.quantities import Quantity
from pharmaflow.rtd.base import RTD, Curve

NEGLIGIBLE_TIME = 1e-3
"""A time below this fraction of the dead time and time constant together counts as none."""


class Fopdt(NamedTuple):
    """The times of a first-order-plus-dead-time model."""

    dead_time: float
    time_constant: float


class PiSettings(NamedTuple):
    gain: float
    integral_time: float


def fit_tangent(rtd: RTD) -> Fopdt:
    """The tangent to the step response where it is steepest (Gyürkés 2023, Fig. 4)."""
    if rtd.variance <= 0 or sum(share for _, share in rtd.atoms) > 1 - 1e-9:
        return Fopdt(rtd.mean, 0.0)
    # Each pass narrows the search to the neighbours of the steepest point.
    low, high = rtd.delay, float(rtd.quantile(0.99))
    for _ in range(3):
        times = np.linspace(low, high, 801)
        steepest = int(np.argmax(rtd.continuous(Curve.E, times)))
        low, high = times[max(steepest - 1, 0)], times[min(steepest + 1, 800)]
    inflection = float(times[steepest])
    slope = float(rtd.E(inflection))
    return Fopdt(max(inflection - float(rtd.F(inflection)) / slope, rtd.delay), 1 / slope)


def fit_moments(rtd: RTD) -> Fopdt:
    """The delay and one tank that have the distribution's mean and, as far as they can, its variance."""
    time_constant = min(rtd.sd, rtd.mean - rtd.delay)
    return Fopdt(rtd.mean - time_constant, time_constant)


def tune_gyurkes(process_gain: float, model: Fopdt) -> PiSettings:
    """Gyürkés 2023, Table 1. Its K_P is a loop gain, so it is divided by the gain of the process."""
    return PiSettings(model.time_constant / model.dead_time / process_gain, 3.3 * model.dead_time)


def tune_simc(process_gain: float, model: Fopdt, closed_loop_time: float) -> PiSettings:
    """The SIMC rule of Skogestad 2003, J. Process Control 13, 291."""
    horizon = closed_loop_time + model.dead_time
    return PiSettings(model.time_constant / (process_gain * horizon), min(model.time_constant, 4 * horizon))


class Tuning(Parameters):
    """A tuning rule. What is not given of the process is derived from the flowsheet."""

    rule: Literal["gyurkes", "simc"]
    """The rule. `tuning = "simc"` is short for a table with this key alone."""
    closed_loop_time: Period | None = None
    """For "simc": the time constant wanted of the loop. By default the dead time, or for `smith` half the mean."""
    process_gain: Annotated[Quantity, Measure(None, constant=True, difference=True)] | None = None
    """The steady change of the measurement for a change of the output."""
    dead_time: Instant | None = None
    """The dead time that the controller has to cope with."""
    time_constant: Period | None = None
    """The time constant of the process."""

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, given: object) -> object:
        return given if isinstance(given, Mapping | Tuning) else {"rule": given}

    def check_parameters(self) -> Iterator[Problem]:
        if self.closed_loop_time and self.rule != "simc":
            yield Problem("closed_loop_time", 'belongs to the rule "simc"')
        if self.process_gain == 0:
            yield Problem("process_gain", "cannot be zero")
        if (self.dead_time is None) != (self.time_constant is None):
            yield Problem(
                "time_constant" if self.time_constant is None else "dead_time", "is missing; give both or neither"
            )

    def fit_model(self, rtd: RTD) -> Fopdt:
        return fit_tangent(rtd) if self.rule == "gyurkes" else fit_moments(rtd)

    def apply(self, process_gain: float, model: Fopdt, default_time: float) -> PiSettings:
        """`default_time` is the closed-loop time if the table gives none."""
        if model.time_constant <= NEGLIGIBLE_TIME * sum(model):
            raise InputError("the process has no mixing, so the rule gives no gain; give gain and integral_time")
        if self.rule == "simc":
            if not self.closed_loop_time and default_time <= NEGLIGIBLE_TIME * sum(model):
                raise InputError("is missing; the process has no dead time to take it from", where="closed_loop_time")
            return tune_simc(process_gain, model, self.closed_loop_time or default_time)
        if model.dead_time <= NEGLIGIBLE_TIME * sum(model):
            raise InputError('with no dead time left, this rule gives an endless gain; use "simc"')
        return tune_gyurkes(process_gain, model)
