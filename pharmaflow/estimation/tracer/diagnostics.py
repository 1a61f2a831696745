"""The reasons, in sentences, not to trust a tracer fit."""

import math
from collections.abc import Iterator

import numpy as np

from pharmaflow.errors import quoted
from pharmaflow.estimation.statistics.autocorrelation import Autocorrelation
from pharmaflow.estimation.tracer.curves import TracerCurve
from pharmaflow.estimation.tracer.fit import TracerFit
from pharmaflow.estimation.tracer.inlet import InletSignal
from pharmaflow.estimation.tracer.models import select_families
from pharmaflow.estimation.tracer.moments import STOPPED_EARLY, fraction_remaining
from pharmaflow.estimation.tracer.search import ModelFit, ModelSearch
from pharmaflow.quantities import show
from pharmaflow.rtd.base import RTD, Array

POOR_R2 = 0.9
NOTABLE_SHIFT = 0.05


def diagnose(test: TracerFit) -> list[str]:
    if not test.found_tracer:
        nothing = "The signal shows no response that stands out from its noise, so the fitted figures mean nothing."
        return [*test.reading_warnings, f"{nothing} Check --signal, --start and --test."]
    return [*test.reading_warnings, *_check_test(test), *_check_tail(test), *_check_fit(test), *_check_mean(test)]


def _show_seconds(time: float) -> str:
    return show(time, "s")


def _check_test(test: TracerFit) -> Iterator[str]:
    best = test.best
    for response, residuals in zip(best.search.responses, best.residuals, strict=True):
        curve = response.curve
        if curve.inlet and response.inlet_signal:
            yield from _check_inlet(curve.inlet, response.inlet_signal)
        else:
            yield from _check_outlet(curve, residuals, best.rtd)
    if not any(curve.inlet for curve in test.curves):
        yield from _check_shape(test)


def _check_inlet(inlet: TracerCurve, signal: InletSignal) -> Iterator[str]:
    if signal.wander > 0.25:
        yield f"The inlet {quoted(inlet.name)} wanders away from its pulse. That is taken as drift."
    if inlet.pulse and abs(signal.values[-1]) > 0.05 * np.abs(signal.values).max():
        yield (
            f"The inlet {quoted(inlet.name)} does not return to its first level, and the difference is "
            "taken as tracer. If the sensor drifted, use --baseline drift."
        )


def _check_outlet(curve: TracerCurve, residuals: Array, rtd: RTD) -> Iterator[str]:
    name, before_start = quoted(curve.name), curve.smooth[curve.time < 0]
    noise = 1.05 * np.median(np.abs(np.diff(residuals)))
    if len(before_start) and np.ptp(before_start) / curve.height > max(0.2, 6 * noise):
        yield f"{name} moves before the start. Check --start: an error in it goes straight into the mean."
    descending = np.sort(curve.values * curve.direction)[::-1]
    clipped = int(np.sum(descending == descending[0]))
    # A coarse converter repeats its highest reading too, but then the next ones as well.
    if curve.pulse and clipped >= 4 and len(np.unique(descending[: 3 * clipped])) > clipped:
        yield f"{clipped} samples of {name} share its extreme value. If the sensor saturated, the fit is biased."
    if curve.level is None and (missed := float(rtd.F(curve.time[0]))) > 0.05:
        yield f"The fit has {100 * missed:.0f} % of the tracer leaving before the first sample of {name}."


def _check_shape(test: TracerFit) -> Iterator[str]:
    """Warn if the curve fits the other kind of test better, or has too few samples to show its shape."""
    best = test.best
    early, late = best.rtd.quantile([0.05, 0.95])
    unfinished = late > best.search.span
    if (best.r2 < 0.995 or unfinished) and (other := _fit_as_other_test(best)):
        ratio_to_beat = 1 if unfinished and other.rtd.mean < best.rtd.mean / 3 else 0.5
        if other.sum_of_squares < best.sum_of_squares * ratio_to_beat:
            kind = "step" if test.options.test == "pulse" else "pulse"
            yield f"The curve looks like the response to a {kind} (R² {other.r2:.3f}). If it is, use --test {kind}."
            return
    count = sum(int(np.sum((curve.time >= early) & (curve.time <= late))) for curve in test.curves)
    if count < 5:
        yield f"Too few samples ({count}) fall where 90 % of the tracer leaves to settle the curve's shape."


def _fit_as_other_test(best: ModelFit) -> ModelFit | None:
    search = ModelSearch([curve.as_test(not curve.pulse) for curve in best.search.curves], best.search.drift)
    family = select_families("tanks")[1]
    return search.fit(family) if search.can_fit(family) else None


def _check_tail(test: TracerFit) -> Iterator[str]:
    remaining = min(fraction_remaining(response, test.best.rtd) for response in test.best.search.responses)
    if remaining < STOPPED_EARLY:
        return
    warning = f"{100 * remaining:.1f} % of the fitted distribution is extrapolated past the last sample."
    if (tail := test.with_tail) and math.isfinite(tail.mean):
        warning = (
            f"The test stopped early: {warning} An exponential tail on the samples holds "
            f"{100 * tail.extrapolated:.1f} % of the tracer, and makes their mean {_show_seconds(tail.mean)}."
        )
    yield warning


def _check_fit(test: TracerFit) -> Iterator[str]:
    best = test.best
    if not best.converged:
        yield "The fit did not converge."
    rms, autocorrelation = math.sqrt(best.sum_of_squares / best.search.samples), Autocorrelation.of(best.residuals)
    if best.r2 < POOR_R2:
        yield f"The fit explains only {100 * best.r2:.0f} % of the signal's variance. Look at the residuals."
    if autocorrelation and (correlation := autocorrelation.lag1) > 0.5 and rms > 0.005:
        remedy = "" if test.options.model == "parallel" else " For two peaks or a long tail, try --model parallel."
        yield (
            f"The residuals run together (correlation {correlation:.2f}): the noise is slow, or the model misses "
            "part of the shape. The intervals are widened for this, but AICc overstates the differences "
            f"between models.{remedy}"
        )
    for response, residuals in zip(best.search.responses, best.residuals, strict=True):
        worst = int(np.argmax(np.abs(residuals)))
        if len(residuals) > 30 and residuals[worst] ** 2 > max(0.5 * residuals @ residuals, 0.05**2):
            yield (
                f"One sample of {quoted(response.curve.name)}, {_show_seconds(response.time[worst])} from the "
                "start, makes over half of the misfit. If it is a fault, remove it and fit again."
            )
    if math.isinf(best.rtd.sd):
        yield "This model's tail is so long that its standard deviation is infinite."
    if math.isnan(test.moments.sd):
        yield "The samples' own variance is not given: noise, drift or coarse sampling leaves none that is positive."
    elif not test.with_tail and abs(test.moments.mean / best.rtd.mean - 1) > NOTABLE_SHIFT:
        yield (
            f"The samples' own mean, {_show_seconds(test.moments.mean)}, differs from the fit's. It is the more "
            "sensitive to noise and drift in the baseline; the fit is the more sensitive to the model's tail."
        )


def _check_mean(test: TracerFit) -> Iterator[str]:
    best, mean = test.best, test.intervals["mean"]
    if not mean.high < 1.5 * mean.low:
        yield "The samples do not settle the mean: its 95 % interval spans more than a factor of 1.5."
    close = [fit for fit in test.ranking[1:] if fit.aicc < best.aicc + 4]
    rival = max(close, key=lambda fit: abs(fit.rtd.mean - mean.value), default=best)
    if abs(rival.rtd.mean / mean.value - 1) > NOTABLE_SHIFT:
        yield f"The model of {rival.family.name} fits about as well, with a mean of {_show_seconds(rival.rtd.mean)}."
    other = test.other_baseline
    if other and abs(other.rtd.mean / mean.value - 1) > NOTABLE_SHIFT:
        yield (
            f"The baseline matters: a {'drifting' if other.search.drift else 'constant'} one gives a mean of "
            f"{_show_seconds(other.rtd.mean)} (R² {other.r2:.4f}), against {_show_seconds(mean.value)} "
            f"(R² {best.r2:.4f}). Log for longer before and after the tracer to settle it."
        )
    means = [fit.rtd.mean for fit in test.separate]
    if means and np.ptp(means) > 2 * NOTABLE_SHIFT * mean.value:
        shortest, longest = _show_seconds(min(means)), _show_seconds(max(means))
        yield f"The replicates disagree: alone, their means run from {shortest} to {longest}."
