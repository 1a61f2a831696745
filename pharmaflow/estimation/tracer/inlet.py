"""The tracer in a measured inlet, told apart from that sensor's own baseline."""

from typing import NamedTuple

import numpy as np

from pharmaflow.estimation.tracer.curves import TracerCurve
from pharmaflow.rtd.base import Array


class InletSignal(NamedTuple):
    time: Array
    values: Array
    wander: float = 0.0
    """The area that was put down to the baseline's wandering, as a share of the tracer's."""

    @property
    def entry(self) -> float:
        """When the inlet first reaches half its height."""
        return float(self.time[np.argmax(np.abs(self.values) >= 0.5 * np.abs(self.values).max())])


def subtract_baseline(inlet: TracerCurve, drift: bool) -> InletSignal:
    """Return the tracer in a measured inlet, without the baseline of its sensor."""
    time, values = inlet.time, inlet.values
    noise = 1.05 * np.median(np.abs(np.diff(values)))
    threshold = min(max(0.1 * np.ptp(values), 5 * noise), 0.4 * np.ptp(values))
    onset = int(np.argmax(np.abs(values - values[0]) > threshold))
    quiet = slice(max(onset // 2, int(np.sum(time[:onset] <= 0)), 1))
    level = inlet.final_level if inlet.responds_at_start and inlet.level is None else values[quiet].mean()
    if not inlet.pulse:
        return InletSignal(time, values - level)
    # A small drift over a long record can outweigh a short pulse, so the baseline is drawn just either side of it.
    low, high = _pulse_window(np.abs(values - level), threshold)
    flanks = [slice(max(2 * low - high, 0), low), slice(high, 2 * high - low)]
    if low and high + 3 <= len(time):
        baseline = np.interp(time, [time[flank].mean() for flank in flanks], [values[flank].mean() for flank in flanks])
        tracer = np.zeros_like(values)
        tracer[low:high] = (values - baseline)[low:high]
        whole_area, tracer_area = np.trapezoid(values - level, time), np.trapezoid(tracer, time)
        return InletSignal(time, tracer, abs(whole_area / (tracer_area or np.inf) - 1))
    since = time[quiet].mean()
    slope = (inlet.final_level - level) / (0.975 * time[-1] - since) if drift else 0.0
    return InletSignal(time, values - level - slope * (time - since))


def _pulse_window(excursion: Array, threshold: float) -> tuple[int, int]:
    """The samples above 2 % of the peak, with half as many before, and twice as many after for the tail."""
    above, small = np.flatnonzero(excursion >= min(threshold, excursion.max())), excursion < 0.02 * excursion.max()
    first = max(np.flatnonzero(small[: above[0]]), default=0)
    last = above[-1] + min(np.flatnonzero(small[above[-1] :]), default=len(small))
    return int(max(first - (last - first) // 2, min(first, max(first // 2, 1)))), int(last + 2 * (last - first))
