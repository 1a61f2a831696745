"""A run's prediction beside its measurements."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pharmaflow.estimation.plant.scores import Score
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.quantities import scale
from pharmaflow.report.chart import Chart, heading, time_axis
from pharmaflow.report.document import Content, Section
from pharmaflow.report.trends import time_chart, trend

if TYPE_CHECKING:
    from pharmaflow.scenarios.run import Run


def by_tag(scores: Sequence[Score]) -> dict[str, list[Score]]:
    tags = dict.fromkeys(one.measurement.tag for one in scores)
    return {tag: [one for one in scores if one.measurement.tag == tag] for tag in tags}


def _label(one: Score) -> str:
    return one.measurement.series.name + (", validation" if one.measurement.table.validation else "")


def with_samples(chart: Chart, scores: Sequence[Score], scenario: Scenario) -> Chart:
    """The measurements, put beneath the chart's lines."""
    lines, unit, seconds = [*chart.data], scale(scores[0].measurement.unit), time_axis(scenario.duration)[1]
    chart.data.clear()
    for colour, one in enumerate(scores, 1):
        chart.points(_label(one), one.measurement.time / seconds, unit.from_si(one.measurement.values), colour=colour)
    chart.data += lines
    chart.layout["yaxis"].pop("range", None)
    return chart


def residual_chart(scores: Sequence[Score], scenario: Scenario) -> Chart:
    unit = scale(scores[0].measurement.unit)
    chart, seconds = time_chart(scenario, "Prediction less measurement", heading("error", unit.text), half=True)
    for colour, one in enumerate(scores, 1):
        errors = unit.from_si(one.predicted - one.measurement.values, difference=True)
        chart.points(_label(one), one.measurement.time / seconds, errors, colour=colour)
    return chart.level(0.0)


def parity_chart(scores: Sequence[Score]) -> Chart:
    unit = scale(scores[0].measurement.unit)
    chart = Chart("Parity", heading("measured", unit.text), heading("predicted", unit.text), half=True)
    for colour, one in enumerate(scores, 1):
        chart.points(_label(one), unit.from_si(one.measurement.values), unit.from_si(one.predicted), colour=colour)
    values = unit.from_si(np.concatenate([part for one in scores for part in (one.measurement.values, one.predicted)]))
    ends = [np.nanmin(values), np.nanmax(values)]
    return chart.line("", ends, ends, colour=7, dash=True)


def sections(run: Run) -> list[Section]:
    content: list[Content] = []
    for tag, scores in by_tag(run.scores.each).items():
        chart = trend(run.trajectory, [tag], scores[0].measurement.unit)
        content += [with_samples(chart, scores, run.case.scenario), residual_chart(scores, run.case.scenario)]
        content.append(parity_chart(scores))
    return [Section("Prediction and measurements", content)]
