"""The charts of `Result.plot` for a run: its tags, with what its gates rejected and the limits that they acted on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from pharmaflow.quantities import scale
from pharmaflow.report.chart import Chart, choose_time_axis
from pharmaflow.report.run.diversion import draw_limits, shade_periods
from pharmaflow.report.trends import group_by_dimension, plot_tags

if TYPE_CHECKING:
    from pharmaflow.scenarios.run import Run


def plot_run(run: Run, tags: Sequence[str]) -> list[Chart]:
    """Draw a chart for each dimension among the tags. With none, draw the gates' potencies or the first output."""
    scenario, outputs = run.case.scenario, run.case.outputs
    tags = tags or [f"{decision.name}.potency" for decision in run.decisions] or list(outputs)[:1]
    seconds, charts = choose_time_axis(scenario.duration)[1], []
    for group in group_by_dimension(scenario, tags):
        chart = plot_tags(run.trajectory, outputs, group)
        unit = outputs.get(group[0], scenario.reading(group[0]).unit)
        for decision in run.decisions:
            shade_periods(chart, decision.periods, seconds)
            # With one gate, its limits apply to a potency anywhere in the line.
            ending = ".potency" if len(run.decisions) == 1 else f"{decision.name}.potency"
            if any(tag.endswith(ending) for tag in group):
                draw_limits(chart, decision, seconds, per_unit=1 / scale(unit).factor)
                chart.layout["yaxis"].pop("range", None)
        charts.append(chart)
    return charts
