"""The report of a simulator's forecast, or of its totals where trends were not kept."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import pandas as pd

from pharmaflow.quantities import scale, show_time
from pharmaflow.report.chart import Chart, choose_time_axis, format_heading
from pharmaflow.report.clock_times import tidy_for_page
from pharmaflow.report.document import Content, Document, Section, Summary
from pharmaflow.report.inputs import build_inputs_section
from pharmaflow.report.run import lots
from pharmaflow.report.run.diversion import diversion_records, diversion_table, shade_periods
from pharmaflow.report.series import tabulate_series
from pharmaflow.report.trends import draw_trends, plot_tags
from pharmaflow.scenarios.clock import Clock

if TYPE_CHECKING:
    from pharmaflow.flowsheet.trajectory import Trajectory
    from pharmaflow.scenarios.simulator.simulator import Excerpt


def _for_charts(excerpt: Excerpt) -> Trajectory:
    return replace(excerpt.trajectory, scenario=replace(excerpt.trajectory.scenario, duration=excerpt.end))


def _show_span(excerpt: Excerpt, chart: Chart) -> Chart:
    seconds = choose_time_axis(excerpt.end)[1]
    chart.layout["xaxis"]["range"] = [excerpt.start / seconds, excerpt.end / seconds]
    for decision in excerpt.decisions:
        shade_periods(chart, decision.periods, seconds)
    return chart


def build_document(excerpt: Excerpt) -> Document:
    case, trajectory, rows = excerpt.case, excerpt.trajectory, excerpt.rows
    clock = replace(Clock.of(case), duration=excerpt.end)
    outputs = dict(case.outputs)
    if not case.given_outputs:
        outputs |= {path: trajectory.scenario.reading(path).unit for path in trajectory.scenario.inputs}
    columns = {format_heading(tag, unit): scale(unit).from_si(trajectory[tag][rows]) for tag, unit in outputs.items()}
    tables = {"results.csv": pd.DataFrame({"time [s]": trajectory.time[rows], **columns})}
    summary: Summary = {"start": excerpt.start, "end": excerpt.end, "route": trajectory.route}
    summary |= {"metrics": {name: metric.value for name, metric in excerpt.metrics.items()}}
    if excerpt.metrics:
        tables["diversions.csv"] = diversion_table(excerpt.diversions, clock)
        summary["diversions"] = diversion_records(excerpt.diversions, clock)
    if genealogy := excerpt.genealogy:
        tables |= lots.tabulate_lots(genealogy, clock)
        summary |= lots.summarise_lots(genealogy, clock)

    def build_sections() -> list[Section]:
        diversions: list[Content] = [tidy_for_page(tables["diversions.csv"])] if excerpt.diversions else []
        charts = draw_trends(_for_charts(excerpt), outputs) if excerpt.is_forecast else []
        trends = Section("Trends", [_show_span(excerpt, chart) for chart in charts])
        batches = lots.build_sections(genealogy, clock) if genealogy else []
        return [Section("Diversion", diversions), *batches, trends, build_inputs_section(case)]

    if excerpt.is_forecast:
        opening = f"This is a forecast {clock.between(excerpt.start, excerpt.end)}, with the inputs held."
    else:
        opening = f"The simulator has run for {show_time(excerpt.end)}. Trends were not kept, so these are its totals."
    return Document(
        title=case.title,
        kind="Forecast" if excerpt.is_forecast else "Simulation",
        findings=[*excerpt.findings, *(lots.describe_lots(genealogy, clock) if genealogy else ()), opening],
        summary=summary,
        sections=build_sections,
        warnings=[*excerpt.warnings, *(lots.list_warnings(genealogy, clock) if genealogy else ())],
        tables=tables,
        inputs=case.hashes,
        plot=lambda tags: _show_span(excerpt, plot_tags(_for_charts(excerpt), outputs, tags)),
        series=lambda tag: tabulate_series(tag, trajectory.time[rows], trajectory[tag][rows]),
        case=case,
    )
