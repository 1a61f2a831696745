"""A study's CSV files and its keys of `summary.json`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pharmaflow.case.tables.study import is_difference
from pharmaflow.flowsheet.signals import Array
from pharmaflow.quantities import scale
from pharmaflow.report.chart import format_heading
from pharmaflow.report.document import Summary
from pharmaflow.scenarios.study import statistics
from pharmaflow.scenarios.study.design import StudyDesign
from pharmaflow.scenarios.study.sensitivity import SobolIndex

if TYPE_CHECKING:
    from pharmaflow.scenarios.study.execution import StudyOutcome


def to_display_unit(outcome: StudyOutcome, metric: str, values: ArrayLike, *, difference: bool = False) -> Array:
    """Convert a metric's SI values to the unit that was asked for."""
    return scale(outcome.metrics[metric]).from_si(np.asarray(values), difference=difference or is_difference(metric))


def _list_point_columns(plan: StudyDesign) -> dict[str, Any]:
    named = plan.study.variants[0].name is not None
    columns: dict[str, Any] = {"scenario": [point.variant.name for point in plan.points]} if named else {}
    for position, axis in enumerate(plan.study.axes):
        variable = axis[0].variable
        columns[format_heading(variable.name, variable.unit or "")] = variable.to_display_unit(
            [point.settings[position].value for point in plan.points]
        )
    return columns


def tabulate_runs(outcome: StudyOutcome) -> pd.DataFrame:
    """Return `study.csv`, which has a row for each run."""
    plan, rows = outcome.plan, outcome.rows
    columns: dict[str, Any] = {"run": np.arange(len(plan))}
    columns |= {name: np.repeat(values, len(plan.draws)) for name, values in _list_point_columns(plan).items()}
    for variable, draws in zip(plan.sampled, plan.draws.T, strict=True):
        columns[format_heading(variable.name, variable.unit or "")] = np.tile(
            variable.to_display_unit(draws), len(plan.points)
        )
    for metric, unit in outcome.metrics.items():
        name = format_heading(metric, unit)
        columns[f"result {name}" if name in columns else name] = to_display_unit(
            outcome, metric, outcome.values[metric].ravel()
        )
    if plan.study.spec:
        columns["in_spec"] = statistics.in_spec(outcome).ravel().astype(int)
    notes = {
        "failure": [row.failure for row in rows],
        "warnings": [" ".join(outcome.run_warnings(row)) for row in rows],
    }
    return pd.DataFrame(columns | {name: texts for name, texts in notes.items() if any(texts)})


def tabulate_points(outcome: StudyOutcome) -> pd.DataFrame:
    """Return `statistics.csv`, which has a row for each point of the grid."""
    plan, columns = outcome.plan, _list_point_columns(outcome.plan)
    columns["samples"] = np.full(len(plan.points), plan.independent.sum())
    columns["failed"] = outcome.failed[:, plan.independent].sum(axis=1)
    if plan.study.spec:
        probability = statistics.probability(outcome)
        names = ("probability", "probability low", "probability high")
        columns |= {f"{name} [%]": 100 * values for name, values in zip(names, probability, strict=True)}
        columns["in_design_space"] = statistics.in_design_space(outcome, probability.value).astype(int)
    for metric, unit in outcome.metrics.items():
        for name, values in statistics.summarise(outcome, metric).items():
            columns[format_heading(f"{metric} {name}", unit)] = to_display_unit(
                outcome, metric, values, difference=name == "sd"
            )
    return pd.DataFrame(columns)


def tabulate_indices(outcome: StudyOutcome, indices: list[SobolIndex]) -> pd.DataFrame:
    """Return `sensitivity.csv`, which has a row for each point, metric and input."""
    table = pd.DataFrame(indices, columns=SobolIndex._fields)
    points = pd.DataFrame(_list_point_columns(outcome.plan), index=range(len(outcome.plan.points)))
    return pd.concat([points.iloc[table.pop("point").astype(int)].reset_index(drop=True), table], axis=1)


def _summarise_points(outcome: StudyOutcome, indices: list[SobolIndex]) -> list[Summary]:
    plan = outcome.plan
    points: list[Summary] = [{"values": point.values} for point in plan.points]
    spreads = {metric: statistics.summarise(outcome, metric) for metric in outcome.metrics}
    for position, point in enumerate(points):
        point["metrics"] = {
            metric: {name: values[position] for name, values in entry.items()}
            if plan.sampled
            else entry["mean"][position]
            for metric, entry in spreads.items()
        }
    if plan.study.spec:
        probability = statistics.probability(outcome)
        for point, (value, low, high) in zip(points, zip(*probability, strict=True), strict=True):
            point["in_design_space"] = bool(statistics.in_design_space(outcome, value))
            point |= {"probability": {"value": value, "low": low, "high": high}} if plan.sampled else {}
    for index in indices:
        entry = points[index.point].setdefault("sensitivity", {}).setdefault(index.metric, {})
        entry[index.input] = {name: getattr(index, name) for name in SobolIndex._fields[3:]}
    return points


def summarise_study(outcome: StudyOutcome, indices: list[SobolIndex]) -> Summary:
    solved = [row for row in outcome.rows if not row.failure]
    return {
        "route": ", ".join(sorted({row.route for row in solved})),
        "balance_error": max((row.balance_error for row in solved), key=abs, default=None),
        "runs": len(outcome.rows),
        "failed": len(outcome.rows) - len(solved),
        "resumed": outcome.resumed,
        "saved_as": outcome.saved_as,
        "seed": int(outcome.plan.study.table.seed),
        "points": _summarise_points(outcome, indices),
    }
