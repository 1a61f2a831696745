"""The Smith predictor, on a residence time distribution."""

from collections.abc import Iterator, Mapping
from typing import Annotated

from pharmaflow.control.pid import Pid, gain_unit
from pharmaflow.control.pid_equations import PidEquations
from pharmaflow.control.process import find_profile
from pharmaflow.control.tuning import Fopdt, Tuning
from pharmaflow.errors import Problem
from pharmaflow.flowsheet.aliases import Expr
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.dimensions import mismatch, parameter_unit
from pharmaflow.flowsheet.lookup import along, as_constants, from_constants
from pharmaflow.flowsheet.model.builder import Rule, UnitBuilder
from pharmaflow.flowsheet.unit import NominalRtd, Reading, TransportUnit
from pharmaflow.flowsheet.validity import read_validity
from pharmaflow.parameters import Instant, Measure, Period
from pharmaflow.quantities import Quantity, scale
from pharmaflow.rtd.base import RTD
from pharmaflow.rtd.shapes import Shape
from pharmaflow.units.volumetric_feeder import Profile

_EFFECT = "effect"
_MODEL_ADVICE = 'give it, such as { gain = "240 %/(kg/h)", mean = "68 s", n = 17, delay = "39 s" }'


class ProcessModel(Shape):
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
    """A Smith predictor: a PID controller that acts on the measurement that a model expects a dead time from now.

    From Gyürkés 2023, Eqs. 10 to 13, with E the model's residence time distribution and ∗ a convolution:

        modelled(t)   = gain·profile(output) ∗ E
        prediction(t) = modelled(t + dead time) + measurement(t) − modelled(t)
        error(t)      = setpoint(t) − prediction(t)

    modelled(t + dead time) is the model without its dead time; Eq. 12 misprints the sign. `profile` turns a volumetric
    feeder's drive into its rate, and is left out for any other output. The error enters the law of `pid`.

    >>> import pharmaflow as pf
    >>> model = {"gain": "240 %/(kg/h)", "mean": "68 s", "n": 17, "delay": "39 s"}
    >>> loop = pf.Smith(measure="nir.value", manipulate="api.rate", setpoint="15 %", tuning="simc", model=model)
    """

    type_name = "smith"

    model: ProcessModel | None = None
    """A gain and the keys of an `rtd` table. By default, derived from the flowsheet and the sensor at the setpoint."""

    def add_feedback(self, sheet: UnitBuilder, equations: PidEquations) -> Rule:
        measurement, profile = sheet.read(self.measure), from_constants("profile", sheet)

        def steady_effect(output: Expr) -> Expr:
            return sheet.derived["model_gain"] * (along(profile, output) if profile else output)

        # Eq. 10. The effect passes through the model's RTD as material passes through a unit's.
        model = sheet.transport(
            [_EFFECT],
            lambda _, t: steady_effect(equations.output[t]),
            content=lambda _: steady_effect(equations.initial_output) * sheet.derived["mean"],
            typical=sheet.derived["measurement_scale"],
        )

        def prediction(t: float) -> Expr:
            # Eqs. 11 and 12.
            return measurement[t] + model.undelayed[_EFFECT, t] - model.outflow[_EFFECT, t]

        sheet.report("prediction", prediction, where=read_validity(sheet))
        return prediction

    def results(self, context: UnitContext) -> Mapping[str, Reading]:
        readings = super().results(context)
        unit = readings["measurement"].unit
        return {**readings, "prediction": Reading(unit, "The measurement expected a dead time from now")}

    # The model

    def _profile(self, context: UnitContext) -> Profile | None:
        """The profile that the model passes the drive through."""
        gain = self.model.gain if self.model else None
        is_per_rate = gain is None or gain.dimension == self.setpoint.dimension / scale("kg/s").dimension
        return find_profile(context.scenario, self.manipulate) if is_per_rate else None

    def _rtd(self, context: UnitContext) -> RTD:
        if self.model and self.model.has_shape:
            return self.model.distribution()
        return self.require_process(context, "model", _MODEL_ADVICE).rtd

    def _model_gain(self, context: UnitContext) -> float:
        if self.model and self.model.gain:
            return self.model.gain
        return self.require_process(context, "model", _MODEL_ADVICE).gain(self.setpoint, per_rate=True)

    def nominal_rtd(self, context: UnitContext) -> NominalRtd:
        return NominalRtd(self._rtd(context))

    def derive_constants(self, context: UnitContext) -> dict[str, float]:
        profile = self._profile(context)
        points = as_constants("profile", profile.points if profile else ())
        return super().derive_constants(context) | points | {"model_gain": float(self._model_gain(context))}

    # Tuning

    def process_gain(self, context: UnitContext) -> float:
        if not (self.model and self.model.gain):
            return super().process_gain(context)
        if not self._profile(context):
            return self.model.gain
        # The model's gain is for a rate, so it takes the place of the flowsheet's, beside the slope of the profile.
        gain_per_drive = super().process_gain(context)
        gain_per_rate = self.require_process(context, "tuning", "").gain(self.setpoint, per_rate=True)
        return gain_per_drive * self.model.gain / gain_per_rate

    def process_dynamics(self, context: UnitContext, tuning: Tuning) -> tuple[Fopdt, float]:
        """The predictor takes the model's delay out of the loop, but not the wait for the next sample."""
        rtd, wait = self._rtd(context), (self.sampling_period(context) or 0.0) / 2
        model = tuning.fit_model(rtd)
        return Fopdt(model.dead_time - rtd.delay + wait, model.time_constant), rtd.mean / 2

    # Checks

    def check_model(self, context: UnitContext) -> Iterator[Problem]:
        if self.model and not self._profile(context):
            unit = gain_unit(
                context.scenario.reading(self.measure).unit, parameter_unit(context.scenario, self.manipulate)
            )
            yield from mismatch("model.gain", self.model.gain, unit, "this process")
        if not self._rtd(context).mean > 0:
            yield Problem("model", 'the process has no residence time to predict over; use type = "pid"')
