"""A run's prediction beside its measurements."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from pharmaflow.estimation.plant.scores import Score
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.quantities import scale
from pharmaflow.report.chart import Chart, choose_time_axis, format_heading
from pharmaflow.report.document import Content, Section
from pharmaflow.report.trends import draw_trend, start_time_chart

if TYPE_CHECKING:
    from pharmaflow.scenarios.run import Run


def group_by_tag(scores: Sequence[Score]) -> dict[str, list[Score]]:
    tags = dict.fromkeys(score.measurement.tag for score in scores)
    return {tag: [score for score in scores if score.measurement.tag == tag] for tag in tags}


def _name_series(score: Score) -> str:
    return score.measurement.series.name + (", validation" if score.measurement.table.validation else "")


def add_measurements(chart: Chart, scores: Sequence[Score], scenario: Scenario) -> Chart:
    """Put the measurements beneath the chart's lines, and return the chart."""
    lines, unit, seconds = [*chart.data], scale(scores[0].measurement.unit), choose_time_axis(scenario.duration)[1]
    chart.data.clear()
    for colour, score in enumerate(scores, 1):
        chart.points(
            _name_series(score), score.measurement.time / seconds, unit.from_si(score.measurement.values), colour=colour
        )
    chart.data += lines
    chart.layout["yaxis"].pop("range", None)
    return chart


def draw_residuals(scores: Sequence[Score], scenario: Scenario) -> Chart:
    unit = scale(scores[0].measurement.unit)
    chart, seconds = start_time_chart(
        scenario, "Prediction less measurement", format_heading("error", unit.text), half=True
    )
    for colour, score in enumerate(scores, 1):
        errors = unit.from_si(score.predicted - score.measurement.values, difference=True)
        chart.points(_name_series(score), score.measurement.time / seconds, errors, colour=colour)
    return chart.level(0.0)


def draw_parity(scores: Sequence[Score]) -> Chart:
    unit = scale(scores[0].measurement.unit)
    chart = Chart("Parity", format_heading("measured", unit.text), format_heading("predicted", unit.text), half=True)
    for colour, score in enumerate(scores, 1):
        chart.points(
            _name_series(score), unit.from_si(score.measurement.values), unit.from_si(score.predicted), colour=colour
        )
    values = unit.from_si(
        np.concatenate([part for score in scores for part in (score.measurement.values, score.predicted)])
    )
    ends = [np.nanmin(values), np.nanmax(values)]
    return chart.line("", ends, ends, colour=7, dash=True)


def build_sections(run: Run) -> list[Section]:
    content: list[Content] = []
    for tag, scores in group_by_tag(run.scores.each).items():
        chart = draw_trend(run.trajectory, [tag], scores[0].measurement.unit)
        content += [add_measurements(chart, scores, run.case.scenario), draw_residuals(scores, run.case.scenario)]
        content.append(draw_parity(scores))
    return [Section("Prediction and measurements", content)]
