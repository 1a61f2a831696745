"""The samples' own moments, by the trapezoid rule, with an exponential tail for a test that stopped early."""

import math
from typing import NamedTuple

import numpy as np

from pharmaflow.estimation.tracer.response import ResponseModel
from pharmaflow.rtd.base import RTD, Array

STOPPED_EARLY = 0.01


class Moments(NamedTuple):
    """NaN stands for a moment that the samples cannot give, as when noise makes a variance negative."""

    mean: float
    sd: float
    extrapolated: float = 0.0
    """The share of the tracer that is in the added tail."""


def sample_moments(response: ResponseModel, rtd: RTD) -> tuple[Moments, Moments | None]:
    """A curve's moments less those of its inlet; and the same with a tail, if the fit shows that it stopped early."""
    curve, (size, level, slope) = response.curve, response.scaling(rtd)
    if curve.level is not None:
        level = curve.level
    elif abs(level) < 0.05 * curve.height:
        level = 0.0
    time, signal = curve.time[curve.time >= 0], curve.values[curve.time >= 0] - level
    inlet_moments = (0.0, 0.0)
    if inlet_signal := response.inlet_signal:
        entering = inlet_signal.time[inlet_signal.time >= 0], inlet_signal.values[inlet_signal.time >= 0]
        inlet_moments = _mean_and_variance(_raw_moments(*entering, curve.pulse))
        size *= _final_level(*entering)
    plain = _subtract_inlet(_raw_moments(time, signal, curve.pulse), inlet_moments)
    if fraction_remaining(response, rtd) < STOPPED_EARLY:
        return plain, None
    signal = signal - slope * time
    # A step's final level was not reached, so it is the fit's.
    remaining = signal * curve.direction if curve.pulse else 1 - signal / (size or math.inf)
    if remaining[-1] <= 0 or (tail := _fit_exponential_tail(time, remaining)) is None:
        return plain, None
    last, decay = tail
    end = time[-1]
    added = last * decay * np.array([1, end + decay, (end + decay) ** 2 + decay**2])
    if curve.pulse:
        raw = _raw_moments(time, remaining, True) + added
        return plain, _subtract_inlet(raw, inlet_moments)._replace(extrapolated=added[0] / raw[0])
    raw = _raw_moments_of_washout(time, remaining) + np.array([0, added[0], 2 * added[1]])
    return plain, _subtract_inlet(raw, inlet_moments)._replace(extrapolated=last)


def fraction_remaining(response: ResponseModel, rtd: RTD) -> float:
    """The share of the tracer that the model has still inside at the last sample."""
    return float(rtd.washout(response.time[-1] - response.entry))


def _final_level(time: Array, signal: Array) -> float:
    return float(signal[time >= 0.9 * time[-1]].mean())


def _raw_moments(time: Array, signal: Array, pulse: bool) -> Array:
    """The area, and the first and second moments about time 0."""
    if pulse:
        return np.array([np.trapezoid(signal * time**power, time) for power in range(3)])
    return _raw_moments_of_washout(time, 1 - signal / (_final_level(time, signal) or math.nan))


def _raw_moments_of_washout(time: Array, washout: Array) -> Array:
    if time[0] > 0:
        time, washout = np.append(0.0, time), np.append(1.0, washout)
    return np.array([1.0, np.trapezoid(washout, time), 2 * np.trapezoid(time * washout, time)])


def _mean_and_variance(raw: Array) -> tuple[float, float]:
    _, mean, square = raw / (raw[0] or math.nan)
    return float(mean), float(square - mean**2)


def _subtract_inlet(raw: Array, inlet_moments: tuple[float, float]) -> Moments:
    mean, variance = np.subtract(_mean_and_variance(raw), inlet_moments).tolist()
    return Moments(mean if mean > 0 else math.nan, math.sqrt(variance) if mean > 0 and variance > 0 else math.nan)


def _fit_exponential_tail(time: Array, remaining: Array) -> tuple[float, float] | None:
    """The value at the end and the decay time of an exponential through the last third of the decline."""
    peak = time[np.argmax(remaining)]
    late = time >= min(time[-1] - (time[-1] - peak) / 3, time[-3])
    late &= (remaining > 0) & (time >= peak)
    if late.sum() < 3:
        return None
    slope, log_last = np.polyfit(time[late] - time[-1], np.log(remaining[late]), 1, w=remaining[late])
    return (math.exp(log_last), -1 / slope) if slope < 0 else None
