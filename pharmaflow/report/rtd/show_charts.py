"""The charts of `pharmaflow rtd show`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from pharmaflow.report.chart import ALERT, Chart, choose_time_axis, to_json_list
from pharmaflow.rtd.base import RTD
from pharmaflow.rtd.disturbances import passed_share, tabulate_cumulative
from pharmaflow.rtd.filtering import Fluctuations, filterability
from pharmaflow.rtd.sampling import detection_chance, random_detection_chance
from pharmaflow.scenarios.rtd_design.line import FeederPath, LineDesign
from pharmaflow.scenarios.rtd_design.sampling import SamplingAdvice

if TYPE_CHECKING:
    from pharmaflow.scenarios.rtd_design.analysis import Funnel

_FUNNEL_COLOURS = [[0, "#2166ac"], [0.25, "#92c5de"], [0.5, "#ffffff"], [0.75, "#f4a582"], [1, "#b2182b"]]


def draw_distributions(rtds: Mapping[str, RTD]) -> list[Chart]:
    """Draw E and F of each RTD."""
    end = 1.1 * max(float(rtd.quantile(0.99)) for rtd in rtds.values()) or 1.0
    axis, seconds = choose_time_axis(end)
    density = Chart("Response to a pulse, E", axis, "E [1/s]", half=True)
    cumulative = Chart("Response to a step, F", axis, "F [%]", half=True)
    for name, rtd in rtds.items():
        times = np.union1d(tabulate_cumulative(rtd)[0], [0.0, max(rtd.delay - 1e-6 * end, 0.0), end])
        times = times[times <= end]
        even = np.union1d(np.linspace(0, end, 500), times[:: max(len(times) // 300, 1)] + end / 2000)
        density.line(name, even / seconds, rtd.E(even))
        cumulative.line(name, times / seconds, 100 * rtd.F(times))
        for time, fraction in sorted(rtd.atoms, key=lambda atom: -atom[1])[:3]:
            density.mark(time / seconds, f"{100 * fraction:.3g} % at once", name)
    return [density, cumulative]


def draw_funnel(line: LineDesign, path: FeederPath, funnel: Funnel) -> Chart:
    """Draw the worst potency against the size and the duration of a feeder's disturbance."""
    sizes, durations, potency = funnel
    axis, seconds = choose_time_axis(durations[-1])
    title = f"Worst potency of {line.component} after an upset of {path.feeder}; the red lines are the limits"
    chart = Chart(title, axis.replace("time", "duration of the upset"), "size of the upset [%]")
    half_range = 5 * math.ceil(20 * np.abs(potency - 1).max())
    bands = {
        "start": 100 - half_range,
        "end": 100 + half_range,
        "size": 5 if half_range <= 50 else 10,
        "showlines": False,
    }
    style = {
        "colorscale": _FUNNEL_COLOURS,
        "contours": bands,
        "autocontour": False,
        "zmin": 100 - half_range,
        "zmax": 100 + half_range,
    }
    hover = "%{y} % for %{x}: %{z:.1f} % of target<extra></extra>"
    chart.surface("% of target", durations / seconds, 100 * sizes, 100 * potency, hovertemplate=hover, **style)
    grid = np.linspace(0, durations[-1], 201)[1:]
    passed = passed_share(path.rtd, grid) * path.of_component
    for limit in path.limits:
        edge = {
            "x": to_json_list(grid / seconds),
            "y": to_json_list(100 * (limit - 1) / passed),
            "line": {"color": ALERT},
        }
        chart.trace(type="scatter", mode="lines", name="limit", showlegend=False, **edge)
    chart.layout["yaxis"]["range"], chart.layout["xaxis"]["range"] = [-100, 100], [0, durations[-1] / seconds]
    chart.layout["height"] = 420
    return chart


def draw_filterability(title: str, rtds: Mapping[str, RTD]) -> Chart:
    widths = [width for rtd in rtds.values() if (width := rtd.mean - rtd.delay)] or [1.0]
    frequency = np.geomspace(0.01 / max(widths), 100 / min(widths), 400)
    chart = Chart(title, "frequency [Hz]", "amplitude passed [%]", log_x=True, log_y=True, half=True)
    for name, rtd in rtds.items():
        chart.line(name, frequency, 100 * np.maximum(filterability(rtd, frequency), 1e-12))
    chart.layout["yaxis"]["range"] = [-2, 2.1]
    return _tick_by_decades(chart)


def _tick_by_decades(chart: Chart) -> Chart:
    chart.layout["xaxis"]["dtick"] = chart.layout["yaxis"]["dtick"] = 1
    return chart


def draw_spectrum(feeder: str, spectrum: Fluctuations, mean: float) -> Chart:
    """Draw the variance in bands of equal width on the logarithmic axis, which reduces a periodogram's scatter."""
    count = len(spectrum.frequency)
    band_starts = np.unique(np.geomspace(1, count, 150).astype(int)) - 1
    widths = np.diff(band_starts, append=count)
    chart = Chart(f"Spectrum of {feeder}", "frequency [Hz]", "power [%²/Hz]", log_x=True, log_y=True, half=True)
    centres = np.add.reduceat(spectrum.frequency, band_starts) / widths
    before, after = (
        np.add.reduceat(variance, band_starts) / widths / spectrum.frequency[0] * (100 / mean) ** 2
        for variance in (spectrum.before, spectrum.after)
    )
    floor = 1e-8 * before.max()
    chart.line("as fed", centres, np.where(before > floor, before, np.nan))
    return _tick_by_decades(chart.line("in the product", centres, np.where(after > floor, after, np.nan)))


def draw_detection_chance(line: LineDesign, advice: SamplingAdvice) -> Chart:
    batch = float(line.options.batch)
    samples = np.linspace(0, 110, 441)[1:]
    chart = Chart(
        "Chance of seeing an upset: even sampling with the tightened limit, and random samples of the batch (dashed)",
        "sampling rate [1/min]",
        "chance of detection [%]",
    )
    for colour, (fraction, _, in_view) in enumerate(advice.detections):
        name, rate = f"{100 * fraction:g} % of the batch out of specification", 60 * samples / batch
        chart.line(name, rate, 100 * detection_chance(in_view, batch / samples), colour=colour)
        chart.line("", rate, 100 * random_detection_chance(fraction, samples), colour=colour, dash=True)
    return chart
