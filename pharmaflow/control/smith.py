"""The Smith predictor, on a residence time distribution (Gyürkés 2023, Eqs. 10 to 13)."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any

from pharmaflow.control.pid import Pid, per
from pharmaflow.control.pid_law import Law
from pharmaflow.control.process import profile_of
from pharmaflow.control.tuning import Lag, Tuning
from pharmaflow.errors import Problem
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.dimensions import mismatch, parameter_unit
from pharmaflow.flowsheet.lookup import along, as_constants, from_constants
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.unit import NominalRtd, Reading, TransportUnit
from pharmaflow.flowsheet.validity import meaning
from pharmaflow.parameters import Instant, Measure, Period
from pharmaflow.quantities import Quantity, scale
from pharmaflow.rtd.base import RTD
from pharmaflow.rtd.shapes import Shape
from pharmaflow.units.volumetric_feeder import Profile

_EFFECT = "effect"
_INSTEAD = 'give it, such as { gain = "240 %/(kg/h)", mean = "68 s", n = 17, delay = "39 s" }'


class Model(Shape):
    """The controller's picture of the process. Its gain, or its whole distribution, can be left to the flowsheet."""

    gain: Annotated[Quantity, Measure(None, constant=True, difference=True)] | None = None
    """The steady change of the measurement for a change of the output. Given for a mass flow where the output is a
    volumetric feeder's drive, it makes the drive pass through the feeder's profile, as a derived gain does."""
    mean: Period | None = None
    """The mean residence time, delay included."""
    delay: Instant | None = None
    """The dead time that the predictor takes out of the loop."""

    @property
    def has_shape(self) -> bool:
        return bool(self.model_fields_set - {"gain"})

    def check_parameters(self) -> Iterator[Problem]:
        if self.gain == 0:
            yield Problem("gain", "cannot be zero")
        yield from super().check_parameters() if self.has_shape else ()


class Smith(Pid, TransportUnit):
    """A PID controller that acts on measurement + (the model without its dead time − the model with it)."""

    type_name = "smith"

    model: Model | None = None
    """A gain and the keys of an `rtd` table. By default, derived from the flowsheet and the sensor at the setpoint."""

    def feedback(self, sheet: UnitBuilder, law: Law) -> Any:
        measurement, profile, number = sheet.read(self.measure), from_constants("profile", sheet), sheet.derived

        def effect(setting: Any) -> Any:
            return number["model_gain"] * (along(profile, setting) if profile else setting)

        model = sheet.transport(
            [_EFFECT],
            lambda _, t: effect(law.output[t]),
            content=lambda _: effect(law.first) * number["mean"],
            typical=number["measurement_scale"],
        )

        def prediction(t: float) -> Any:
            # Eq. 12 prints t − t_D; it is the model without its dead time that is meant.
            return measurement[t] + model.undelayed[_EFFECT, t] - model.outflow[_EFFECT, t]

        sheet.report("prediction", prediction, where=meaning(sheet))
        return prediction

    def results(self, context: UnitContext) -> Mapping[str, Reading]:
        own = super().results(context)
        return {**own, "prediction": Reading(own["measurement"].unit, "The measurement expected a dead time from now")}

    def _profile(self, context: UnitContext) -> Profile | None:
        """The profile that the model passes the drive through."""
        gain, per_rate = self.model.gain if self.model else None, self.setpoint.dimension / scale("kg/s").dimension
        return profile_of(context.scenario, self.manipulate) if gain is None or gain.dimension == per_rate else None

    def _rtd(self, context: UnitContext) -> RTD:
        if self.model and self.model.has_shape:
            return self.model.distribution()
        return self.process(context, "model", _INSTEAD).rtd

    def _model_gain(self, context: UnitContext) -> float:
        if self.model and self.model.gain:
            return self.model.gain
        return self.process(context, "model", _INSTEAD).gain(self.setpoint, per_rate=True)

    def model_problems(self, context: UnitContext) -> Iterator[Problem]:
        if self.model and not self._profile(context):
            unit = per(context.scenario.reading(self.measure).unit, parameter_unit(context.scenario, self.manipulate))
            yield from mismatch("model.gain", self.model.gain, unit, "this process")
        if not self._rtd(context).mean > 0:
            yield Problem("model", 'the process has no residence time to predict over; use type = "pid"')

    def nominal_rtd(self, context: UnitContext) -> NominalRtd:
        return NominalRtd(self._rtd(context))

    def process_gain(self, context: UnitContext) -> float:
        if not (self.model and self.model.gain):
            return super().process_gain(context)
        if not self._profile(context):
            return self.model.gain
        return (
            super().process_gain(context)
            * self.model.gain
            / self.process(context, "tuning", "").gain(self.setpoint, per_rate=True)
        )

    def process_lag(self, context: UnitContext, tuning: Tuning) -> tuple[Lag, float]:
        """The predictor takes the model's delay out of the loop, but not the wait for the next sample."""
        rtd, wait = self._rtd(context), (self.sampling_period(context) or 0.0) / 2
        lag = tuning.lag(rtd)
        return Lag(lag.dead_time - rtd.delay + wait, lag.time_constant), rtd.mean / 2

    def constants(self, context: UnitContext) -> dict[str, float]:
        profile = self._profile(context)
        points = as_constants("profile", profile.points if profile else ())
        return super().constants(context) | points | {"model_gain": float(self._model_gain(context))}
