"""A study's answer and its warnings, in sentences."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from pharmaflow.case.tables.study import is_difference
from pharmaflow.quantities import show
from pharmaflow.scenarios.study import statistics

if TYPE_CHECKING:
    from pharmaflow.scenarios.study.execution import StudyOutcome
    from pharmaflow.scenarios.study.sensitivity import SobolIndex

MOST_METRICS = 4
MOST_KINDS = 10
_NUMBERS = re.compile(r"(?<![\w.])[-+]?\d[\d.,]*(?:e[-+]?\d+)?")


def _format_metric(outcome: StudyOutcome, metric: str, value: float, *, difference: bool = False) -> str:
    return show(value, outcome.metrics[metric], difference=difference or is_difference(metric))


def format_specification(outcome: StudyOutcome) -> str:
    parts = []
    for metric, (low, high, _) in outcome.plan.study.spec.items():
        ends = [(sign, end) for sign, end in (("≥", low), ("≤", high)) if np.isfinite(end)]
        parts.append(
            f"{metric} " + " and ".join(f"{sign} {_format_metric(outcome, metric, end)}" for sign, end in ends)
        )
    return ", ".join(parts)


def _describe_design(outcome: StudyOutcome) -> str:
    plan, study, parts = outcome.plan, outcome.plan.study, []
    if study.variants[0].name is not None:
        parts.append(f"{len(study.variants)} scenario" + "s" * (len(study.variants) > 1))
    parts += [f"{len(axis)} value{'s' * (len(axis) > 1)} of {axis[0].variable.name}" for axis in study.axes]
    if plan.sampled:
        kind = "Sobol" if study.table.sensitivity or study.table.sampling == "sobol" else "Latin hypercube"
        parts.append(f"{study.samples:,} {kind} samples (seed {study.table.seed:.0f})")
        parts += [f"{plan.runs_per_sample} runs a sample for the indices"] if study.table.sensitivity else []
    failures = f" {outcome.failed.sum():,} failed." if outcome.failed.any() else ""
    resumed = f" {outcome.resumed:,} were saved already." if outcome.resumed else ""
    return f"{len(plan):,} run{'s' * (len(plan) > 1)}: {' × '.join(parts)}.{failures}{resumed}"


def _describe_specification(outcome: StudyOutcome) -> Iterator[str]:
    plan, probability = outcome.plan, statistics.probability(outcome)
    count, inside = len(plan.points), statistics.in_design_space(outcome, probability.value)
    specification = format_specification(outcome)

    def format_probability(point: int) -> str:
        value, low, high = (show(values[point], "%", 3) for values in probability)
        return f"{value} (95 % interval {low} to {high})"

    if not plan.sampled:
        yield f"{inside.sum()} of {count} runs stay in specification: {specification}."
    elif count == 1:
        yield f"The probability of staying in specification ({specification}) is {format_probability(0)}."
    else:
        required = show(plan.study.table.probability, "%")
        confirmed = statistics.in_design_space(outcome, probability.low).sum()
        yield (
            f"{inside.sum()} of {count} points stay in specification ({specification}) with a probability of at "
            f"least {required}; at {confirmed} of them, the 95 % interval agrees."
        )
        best, worst = int(probability.value.argmax()), int(probability.value.argmin())
        for word, point in (("highest", best), ("lowest", worst)) if best != worst else ():
            ties = int(np.sum(probability.value == probability.value[point]))
            where = (f"{ties} points, such as " if ties > 1 else "") + plan.points[point].label
            yield f"The {word} probability is {format_probability(point)}, at {where}."


def _describe_metric(outcome: StudyOutcome, metric: str) -> Iterator[str]:
    plan, spread = outcome.plan, statistics.summarise(outcome, metric)
    if np.isnan(means := spread["mean"]).all():
        return
    low, high = int(np.nanargmin(means)), int(np.nanargmax(means))
    lowest, highest = (_format_metric(outcome, metric, means[point]) for point in (low, high))
    subject = f"The mean of {metric}" if plan.sampled else metric
    if plan.sampled and len(plan.points) == 1:
        ends = " to ".join(_format_metric(outcome, metric, spread[name][0]) for name in ("p5", "p95"))
        sd = _format_metric(outcome, metric, spread["sd"][0], difference=True)
        yield f"{metric} has a mean of {lowest} and an sd of {sd}; 90 % of the runs give {ends}."
    elif lowest == highest:
        yield f"{subject} is {lowest} throughout."
    else:
        yield f"{subject} ranges from {lowest} ({plan.points[low].label}) to {highest} ({plan.points[high].label})."


def _describe_sensitivities(outcome: StudyOutcome, indices: list[SobolIndex]) -> Iterator[str]:
    for metric in list(outcome.metrics)[:MOST_METRICS]:
        largest = list({index.point: index for index in reversed(indices) if index.metric == metric}.values())
        if len(largest) == len(outcome.plan.points) == 1:
            share = f"{100 * largest[0].total:.0f} ± {100 * largest[0].total_margin:.0f} %"
            yield f"The largest share of the variance of {metric}, {share}, involves {largest[0].input}."
        elif largest:
            names = " or ".join(dict.fromkeys(index.input for index in largest))
            yield f"The largest share of the variance of {metric} involves {names}."


def describe_study(outcome: StudyOutcome, indices: list[SobolIndex]) -> list[str]:
    if outcome.failed.all():
        return [f"Every run failed. The first: {outcome.rows[0].failure}", _describe_design(outcome)]
    return [
        *(_describe_specification(outcome) if outcome.plan.study.spec else ()),
        *(
            sentence
            for metric in list(outcome.metrics)[:MOST_METRICS]
            for sentence in _describe_metric(outcome, metric)
        ),
        *_describe_sensitivities(outcome, indices),
        _describe_design(outcome),
    ]


def _group_messages(texts: Iterable[tuple[int, str]]) -> list[tuple[int, int, str]]:
    """Group texts that differ only in their numbers. Return each group's count of runs, first run and first text."""
    kinds: dict[str, dict[int, str]] = {}
    for run, text in texts:
        kinds.setdefault(_NUMBERS.sub("", text), {}).setdefault(run, text)
    return sorted(((len(runs), *next(iter(runs.items()))) for runs in kinds.values()), key=lambda kind: -kind[0])


def _warn_of_runs(outcome: StudyOutcome) -> Iterator[str]:
    plan, rows = outcome.plan, outcome.rows
    failures = _group_messages((row.run, row.failure) for row in rows if row.failure)
    run_warnings = _group_messages((row.run, text) for row in rows for text in outcome.run_warnings(row))
    for kinds, verb in ((failures, "failed"), (run_warnings, "gave a warning")):
        for count, run, text in kinds[:MOST_KINDS]:
            who = f"{count:,} of {len(rows):,} runs {verb}, such as run {run}" if count > 1 else f"Run {run} {verb}"
            yield f"{who}: {text.rstrip('.')}."
        if len(kinds) > MOST_KINDS:
            yield f"Runs {verb} in {len(kinds) - MOST_KINDS} more ways, which study.csv lists."
    if failures and (plan.sampled or plan.study.spec) and not outcome.failed.all():
        consequence = ", and counts as out of specification" if plan.study.spec else ""
        yield f"A failed run is left out of the means and percentiles{consequence}."


def _warn_of_missing_values(outcome: StudyOutcome) -> Iterator[str]:
    for metric, values in outcome.values.items():
        if missing := int(np.sum(np.isnan(values) & ~outcome.failed)):
            consequence = "; they count as out of specification" if metric in outcome.plan.study.spec else ""
            yield f"{missing:,} of the runs that solved have no value of {metric}{consequence}."


def _warn_of_sample_size(outcome: StudyOutcome) -> Iterator[str]:
    plan = outcome.plan
    if plan.sampled and plan.study.spec:
        count, required = int(plan.independent.sum()), plan.study.table.probability
        if (best_lower_bound := float(statistics.wilson_interval(np.ones(1), count).low[0])) < required:
            yield (
                f"{count} samples cannot show a probability of {show(required, '%')}: even where all are in "
                f"specification, the 95 % interval reaches down to {show(best_lower_bound, '%', 3)}."
            )


def list_warnings(outcome: StudyOutcome) -> list[str]:
    return [
        *outcome.warnings,
        *outcome.common_warnings,
        *_warn_of_runs(outcome),
        *_warn_of_missing_values(outcome),
        *_warn_of_sample_size(outcome),
    ]
