"""A study's CSV files and its keys of `summary.json`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pharmaflow.case.tables.study import is_difference
from pharmaflow.flowsheet.signals import Array
from pharmaflow.quantities import scale
from pharmaflow.report.chart import heading
from pharmaflow.report.document import Summary
from pharmaflow.scenarios.study import statistics
from pharmaflow.scenarios.study.plan import Plan
from pharmaflow.scenarios.study.sensitivity import Index

if TYPE_CHECKING:
    from pharmaflow.scenarios.study.conduct import Outcome


def shown(outcome: Outcome, metric: str, values: ArrayLike, *, difference: bool = False) -> Array:
    """A metric's SI values in the unit that was asked for."""
    return scale(outcome.metrics[metric]).from_si(np.asarray(values), difference=difference or is_difference(metric))


def point_columns(plan: Plan) -> dict[str, Any]:
    named = plan.study.variants[0].name is not None
    columns: dict[str, Any] = {"scenario": [point.variant.name for point in plan.points]} if named else {}
    for place, axis in enumerate(plan.study.axes):
        one = axis[0].variable
        columns[heading(one.name, one.unit or "")] = one.displayed([p.settings[place].value for p in plan.points])
    return columns


def runs_table(outcome: Outcome) -> pd.DataFrame:
    plan, rows = outcome.plan, outcome.rows
    columns: dict[str, Any] = {"run": np.arange(len(plan))}
    columns |= {name: np.repeat(values, len(plan.draws)) for name, values in point_columns(plan).items()}
    for one, draws in zip(plan.sampled, plan.draws.T, strict=True):
        columns[heading(one.name, one.unit or "")] = np.tile(one.displayed(draws), len(plan.points))
    for metric, unit in outcome.metrics.items():
        name = heading(metric, unit)
        columns[f"result {name}" if name in columns else name] = shown(outcome, metric, outcome.values[metric].ravel())
    if plan.study.spec:
        columns["in_spec"] = statistics.in_spec(outcome).ravel().astype(int)
    notes = {
        "failure": [row.failure for row in rows],
        "warnings": [" ".join(outcome.own_warnings(row)) for row in rows],
    }
    return pd.DataFrame(columns | {name: texts for name, texts in notes.items() if any(texts)})


def points_table(outcome: Outcome) -> pd.DataFrame:
    plan, columns = outcome.plan, point_columns(outcome.plan)
    columns["samples"] = np.full(len(plan.points), plan.independent.sum())
    columns["failed"] = outcome.failed[:, plan.independent].sum(axis=1)
    if plan.study.spec:
        found = statistics.probability(outcome)
        names = ("probability", "probability low", "probability high")
        columns |= {f"{name} [%]": 100 * values for name, values in zip(names, found, strict=True)}
        columns["in_design_space"] = statistics.inside(outcome, found.value).astype(int)
    for metric, unit in outcome.metrics.items():
        for name, values in statistics.spread(outcome, metric).items():
            columns[heading(f"{metric} {name}", unit)] = shown(outcome, metric, values, difference=name == "sd")
    return pd.DataFrame(columns)


def indices_table(outcome: Outcome, indices: list[Index]) -> pd.DataFrame:
    table = pd.DataFrame(indices, columns=Index._fields)
    points = pd.DataFrame(point_columns(outcome.plan), index=range(len(outcome.plan.points)))
    return pd.concat([points.iloc[table.pop("point").astype(int)].reset_index(drop=True), table], axis=1)


def _points(outcome: Outcome, indices: list[Index]) -> list[Summary]:
    plan = outcome.plan
    points: list[Summary] = [{"values": point.values} for point in plan.points]
    spreads = {metric: statistics.spread(outcome, metric) for metric in outcome.metrics}
    for place, point in enumerate(points):
        point["metrics"] = {
            metric: {name: values[place] for name, values in own.items()} if plan.sampled else own["mean"][place]
            for metric, own in spreads.items()
        }
    if plan.study.spec:
        found = statistics.probability(outcome)
        for point, (value, low, high) in zip(points, zip(*found, strict=True), strict=True):
            point["in_design_space"] = bool(statistics.inside(outcome, value))
            point |= {"probability": {"value": value, "low": low, "high": high}} if plan.sampled else {}
    for index in indices:
        own = points[index.point].setdefault("sensitivity", {}).setdefault(index.metric, {})
        own[index.input] = {name: getattr(index, name) for name in Index._fields[3:]}
    return points


def study_summary(outcome: Outcome, indices: list[Index]) -> Summary:
    solved = [row for row in outcome.rows if not row.failure]
    return {
        "route": ", ".join(sorted({row.route for row in solved})),
        "balance_error": max((row.balance_error for row in solved), key=abs, default=None),
        "runs": len(outcome.rows),
        "failed": len(outcome.rows) - len(solved),
        "resumed": outcome.resumed,
        "saved_as": outcome.saved_as,
        "seed": int(outcome.plan.study.table.seed),
        "points": _points(outcome, indices),
    }
