"""The document of `pharmaflow study`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from pharmaflow.errors import InputError
from pharmaflow.quantities import show
from pharmaflow.report.chart import Chart, heading
from pharmaflow.report.document import Content, Document, Section
from pharmaflow.report.inputs import flowsheet_section, inputs_section
from pharmaflow.report.study import charts
from pharmaflow.report.study.findings import findings, spec_text, warnings
from pharmaflow.report.study.maps import Field, drawn
from pharmaflow.report.study.tables import indices_table, points_table, runs_table, shown, study_summary
from pharmaflow.scenarios.study import statistics

if TYPE_CHECKING:
    from pharmaflow.scenarios.study.analysis import StudyAnalysis
    from pharmaflow.scenarios.study.conduct import Outcome
    from pharmaflow.scenarios.study.sensitivity import Index

MOST_METRICS_DRAWN = 8
MOST_ROWS_SHOWN = 40
_OPTIONAL_TABLES = ("statistics.csv", "sensitivity.csv")
_SAFETY = ("#c8553d", "#f0b67f", "#f6efd9", "#6db5d9")
"""From never in specification to always. The pale one marks the probability that is needed."""


def _design_space(outcome: Outcome) -> list[Content]:
    plan = outcome.plan
    if not plan.study.spec or len(plan.points) == 1:
        return []
    found, needed = statistics.probability(outcome), plan.study.table.probability
    edge = min(needed, 0.99)
    style = {"zmin": 0, "zmax": 100, "colorscale": list(zip((0, 0.6 * edge, edge, 1), _SAFETY, strict=True))}
    field = Field("In specification", "in specification [%]", 100 * found.value, style=style)
    field = field._replace(inside=statistics.inside(outcome, found.value))
    text = f"A run is in specification if {spec_text(outcome)}."
    if plan.sampled:
        interval = ("its 95 % interval", 100 * found.low, 100 * found.high)
        field = field._replace(name="probability [%]", interval=interval, levels=[100 * needed])
        text += f" The design space is where the probability of that is at least {show(needed, '%')}."
    maps = drawn(plan, field)
    outlined = any(isinstance(one, Chart) and one.data[0]["type"] == "heatmap" for one in maps)
    return [text + " It is outlined." * (outlined and bool(plan.sampled)), *maps]


def _metrics(outcome: Outcome, metrics: Sequence[str], points: Sequence[int]) -> list[Content]:
    plan, content = outcome.plan, list[Content]()
    for metric in metrics:
        found = {name: shown(outcome, metric, own) for name, own in statistics.spread(outcome, metric).items()}
        interval = ("5 to 95 % of the runs", found["p5"], found["p95"]) if plan.sampled else None
        title, name = f"Mean of {metric}" if plan.sampled else metric, heading(metric, outcome.metrics[metric])
        content += drawn(plan, Field(title, name, found["mean"], interval, levels=charts.limits_of(outcome, metric)))
    return content + [charts.histogram(outcome, metric, points) for metric in metrics if plan.sampled]


def _influences(outcome: Outcome, metrics: Sequence[str], points: Sequence[int], found: list[Index]) -> list[Content]:
    plan, content = outcome.plan, list[Content]()
    for metric in metrics:
        for place, variant in enumerate(plan.study.variants[: charts.MOST_FOCUSED]):
            if len(swings := statistics.grid_swings(outcome, metric, place)) > 1:
                title = ": ".join(filter(None, (f"{metric} across the grid", variant.name)))
                content.append(charts.tornado(outcome, metric, title, swings, ("lowest value", "highest value")))
        for point in points:
            if swings := statistics.swings(outcome, metric, point):
                title = charts.titled(outcome, f"{metric} across the samples", point)
                content.append(charts.tornado(outcome, metric, title, swings, ("lowest fifth", "highest fifth")))
            if own := [index for index in found if (index.point, index.metric) == (point, metric)]:
                title = charts.titled(outcome, f"Sobol indices of {metric}, with 95 % intervals", point)
                content.append(charts.index_chart(title, own))
    return content


def _samples(outcome: Outcome) -> list[Content]:
    plan, rows = outcome.plan, []
    shapes = [spread.shape for _, spread in plan.study.uncertain]
    for place, one in enumerate(plan.sampled):
        draws = one.displayed(plan.draws[plan.independent, place])
        shape = shapes[place] if place < len(shapes) else "from the fit"
        rows.append((one.name, shape, one.unit, draws.mean(), draws.std(ddof=1), draws.min(), draws.max()))
    names = ["Sampled", "Distribution", "Unit", "Mean", "sd", "Lowest", "Highest"]
    return [pd.DataFrame(rows, columns=names)] if rows else []


def _numbers(outcome: Outcome, tables: dict[str, pd.DataFrame]) -> list[Content]:
    name = "statistics.csv" if outcome.plan.sampled else "study.csv"
    table = tables[name].drop(columns="warnings", errors="ignore")
    if len(table) == 1:
        table = table.astype(object).T.reset_index().set_axis(["", "Value"], axis=1)
    more = [f"{name} holds all {len(table):,} rows."] if len(table) > MOST_ROWS_SHOWN else []
    return [*_samples(outcome), table.head(MOST_ROWS_SHOWN), *more]


def _filled(content: list[Content]) -> list[Content]:
    """A chart with no neighbour takes the whole width."""
    if len(own := [one for one in content if isinstance(one, Chart)]) == 1:
        own[0].half = False
    return content


def _sections(outcome: Outcome, found: list[Index], tables: dict[str, pd.DataFrame]) -> list[Section]:
    closing = [Section("Numbers", _numbers(outcome, tables)), flowsheet_section(outcome.case)]
    if outcome.failed.all():
        return [*closing, inputs_section(outcome.case)]
    metrics, points = list(outcome.metrics)[:MOST_METRICS_DRAWN], charts.focus(outcome)
    return [
        Section("Design space", _filled(_design_space(outcome))),
        Section("Over time", [charts.trend(outcome, tag, points) for tag in outcome.trends]),
        Section("Metrics", _filled(_metrics(outcome, metrics, points))),
        Section("What matters most", _filled(_influences(outcome, metrics, points, found))),
        *closing,
        inputs_section(outcome.case),
    ]


def _warn_of_stale_files(folder: Path | None, tables: dict[str, pd.DataFrame]) -> list[str]:
    return [
        f"{name} in the results folder is left from an earlier study, and is no part of this one."
        for name in _OPTIONAL_TABLES
        if folder is not None and name not in tables and (folder / name).exists()
    ]


def build_document(analysis: StudyAnalysis) -> Document:
    outcome, found = analysis.runs, analysis.indices
    tables = {"study.csv": runs_table(outcome)}
    tables |= {"statistics.csv": points_table(outcome)} if outcome.plan.sampled else {}
    tables |= {"sensitivity.csv": indices_table(outcome, found)} if outcome.plan.study.table.sensitivity else {}

    def plot(tags: Sequence[str]) -> Chart:
        if len(tags := tags or list(outcome.trends)[:1]) != 1:
            raise InputError("a study plots one tag at a time, of those in study.trends")
        return charts.trend(outcome, tags[0], charts.focus(outcome) if outcome.metrics else [0])

    return Document(
        title=outcome.case.title,
        kind="Study",
        findings=findings(outcome, found),
        summary=study_summary(outcome, found),
        sections=lambda: _sections(outcome, found, tables),
        warnings=[*warnings(outcome), *analysis.index_warnings, *_warn_of_stale_files(analysis.folder, tables)],
        tables=tables,
        inputs=outcome.hashes,
        succeeded=not outcome.failed.all(),
        plot=plot,
    )
