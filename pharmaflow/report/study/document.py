"""The sections and the files of `pharmaflow study`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from pharmaflow.errors import InputError
from pharmaflow.quantities import show
from pharmaflow.report.chart import Chart, format_heading
from pharmaflow.report.document import Content, Document, Section
from pharmaflow.report.inputs import build_flowsheet_section, build_inputs_section
from pharmaflow.report.study import charts
from pharmaflow.report.study.findings import describe_study, format_specification, list_warnings
from pharmaflow.report.study.maps import PointValues, draw_over_grid
from pharmaflow.report.study.tables import (
    summarise_study,
    tabulate_indices,
    tabulate_points,
    tabulate_runs,
    to_display_unit,
)
from pharmaflow.scenarios.study import statistics

if TYPE_CHECKING:
    from pharmaflow.scenarios.study.analysis import StudyAnalysis
    from pharmaflow.scenarios.study.execution import StudyOutcome
    from pharmaflow.scenarios.study.sensitivity import SobolIndex

MOST_METRICS_DRAWN = 8
MOST_ROWS_SHOWN = 40
_PROBABILITY_COLOURS = ("#c8553d", "#f0b67f", "#f6efd9", "#6db5d9")
"""From never in specification to always. The pale one marks the probability that is needed."""


def _build_design_space(outcome: StudyOutcome) -> list[Content]:
    plan = outcome.plan
    if not plan.study.spec or len(plan.points) == 1:
        return []
    probability, required = statistics.probability(outcome), plan.study.table.probability
    edge = min(required, 0.99)
    style = {
        "zmin": 0,
        "zmax": 100,
        "colorscale": list(zip((0, 0.6 * edge, edge, 1), _PROBABILITY_COLOURS, strict=True)),
    }
    quantity = PointValues("In specification", "in specification [%]", 100 * probability.value, style=style)
    quantity = quantity._replace(inside=statistics.in_design_space(outcome, probability.value))
    text = f"A run is in specification if {format_specification(outcome)}."
    if plan.sampled:
        interval = ("its 95 % interval", 100 * probability.low, 100 * probability.high)
        quantity = quantity._replace(name="probability [%]", interval=interval, levels=[100 * required])
        text += f" The design space is where the probability of that is at least {show(required, '%')}."
    maps = draw_over_grid(plan, quantity)
    outlined = any(isinstance(item, Chart) and item.data[0]["type"] == "heatmap" for item in maps)
    return [text + " It is outlined." * (outlined and bool(plan.sampled)), *maps]


def _draw_metrics(outcome: StudyOutcome, metrics: Sequence[str], points: Sequence[int]) -> list[Content]:
    plan, content = outcome.plan, list[Content]()
    for metric in metrics:
        spread = {
            name: to_display_unit(outcome, metric, values)
            for name, values in statistics.summarise(outcome, metric).items()
        }
        interval = ("5 to 95 % of the runs", spread["p5"], spread["p95"]) if plan.sampled else None
        title, name = f"Mean of {metric}" if plan.sampled else metric, format_heading(metric, outcome.metrics[metric])
        content += draw_over_grid(
            plan, PointValues(title, name, spread["mean"], interval, levels=charts.find_limits(outcome, metric))
        )
    return content + [charts.draw_histogram(outcome, metric, points) for metric in metrics if plan.sampled]


def _draw_sensitivities(
    outcome: StudyOutcome, metrics: Sequence[str], points: Sequence[int], indices: list[SobolIndex]
) -> list[Content]:
    plan, content = outcome.plan, list[Content]()
    for metric in metrics:
        for number, variant in enumerate(plan.study.variants[: charts.MOST_DETAILED_POINTS]):
            if len(swings := statistics.grid_swings(outcome, metric, number)) > 1:
                title = ": ".join(filter(None, (f"{metric} across the grid", variant.name)))
                content.append(charts.draw_tornado(outcome, metric, title, swings, ("lowest value", "highest value")))
        for point in points:
            if swings := statistics.swings(outcome, metric, point):
                title = charts.format_title(outcome, f"{metric} across the samples", point)
                content.append(charts.draw_tornado(outcome, metric, title, swings, ("lowest fifth", "highest fifth")))
            if point_indices := [index for index in indices if (index.point, index.metric) == (point, metric)]:
                title = charts.format_title(outcome, f"Sobol indices of {metric}, with 95 % intervals", point)
                content.append(charts.draw_sobol_indices(title, point_indices))
    return content


def _tabulate_draws(outcome: StudyOutcome) -> list[Content]:
    plan, rows = outcome.plan, []
    shapes = [distribution.shape for _, distribution in plan.study.uncertain]
    for column, variable in enumerate(plan.sampled):
        draws = variable.to_display_unit(plan.draws[plan.independent, column])
        shape = shapes[column] if column < len(shapes) else "from the fit"
        rows.append((variable.name, shape, variable.unit, draws.mean(), draws.std(ddof=1), draws.min(), draws.max()))
    names = ["Sampled", "Distribution", "Unit", "Mean", "sd", "Lowest", "Highest"]
    return [pd.DataFrame(rows, columns=names)] if rows else []


def _build_tables(outcome: StudyOutcome, tables: dict[str, pd.DataFrame]) -> list[Content]:
    name = "statistics.csv" if outcome.plan.sampled else "study.csv"
    table = tables[name].drop(columns="warnings", errors="ignore")
    if len(table) == 1:
        table = table.astype(object).T.reset_index().set_axis(["", "Value"], axis=1)
    more = [f"{name} holds all {len(table):,} rows."] if len(table) > MOST_ROWS_SHOWN else []
    return [*_tabulate_draws(outcome), table.head(MOST_ROWS_SHOWN), *more]


def _widen_single_chart(content: list[Content]) -> list[Content]:
    """Give a chart with no neighbour the whole width."""
    if len(drawn := [item for item in content if isinstance(item, Chart)]) == 1:
        drawn[0].half = False
    return content


def _build_sections(outcome: StudyOutcome, indices: list[SobolIndex], tables: dict[str, pd.DataFrame]) -> list[Section]:
    closing = [Section("Numbers", _build_tables(outcome, tables)), build_flowsheet_section(outcome.case)]
    if outcome.failed.all():
        return [*closing, build_inputs_section(outcome.case)]
    metrics, points = list(outcome.metrics)[:MOST_METRICS_DRAWN], charts.choose_points(outcome)
    return [
        Section("Design space", _widen_single_chart(_build_design_space(outcome))),
        Section("Over time", [charts.draw_trend(outcome, tag, points) for tag in outcome.trends]),
        Section("Metrics", _widen_single_chart(_draw_metrics(outcome, metrics, points))),
        Section("What matters most", _widen_single_chart(_draw_sensitivities(outcome, metrics, points, indices))),
        *closing,
        build_inputs_section(outcome.case),
    ]


def build_document(analysis: StudyAnalysis) -> Document:
    """Report the design space, the spread of each metric, and the inputs that matter most."""
    outcome, indices = analysis.runs, analysis.indices
    tables = {"study.csv": tabulate_runs(outcome)}
    tables |= {"statistics.csv": tabulate_points(outcome)} if outcome.plan.sampled else {}
    tables |= {"sensitivity.csv": tabulate_indices(outcome, indices)} if outcome.plan.study.table.sensitivity else {}

    def plot(tags: Sequence[str]) -> Chart:
        if len(tags := tags or list(outcome.trends)[:1]) != 1:
            raise InputError("a study plots one tag at a time, of those in study.trends")
        return charts.draw_trend(outcome, tags[0], charts.choose_points(outcome) if outcome.metrics else [0])

    return Document(
        title=outcome.case.title,
        kind="Study",
        findings=describe_study(outcome, indices),
        summary=summarise_study(outcome, indices),
        sections=lambda: _build_sections(outcome, indices, tables),
        warnings=[*list_warnings(outcome), *analysis.index_warnings],
        tables=tables,
        inputs=outcome.hashes,
        succeeded=not outcome.failed.all(),
        plot=plot,
    )
