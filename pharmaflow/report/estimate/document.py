"""The document of `pharmaflow estimate`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pharmaflow.case.tables.estimate import Experiment
from pharmaflow.case.vary import Variable
from pharmaflow.quantities import scale
from pharmaflow.report.document import Document, Summary
from pharmaflow.report.estimate.sections import estimates_table, sections
from pharmaflow.report.run.document import results_table, run_summary
from pharmaflow.report.trends import plot

if TYPE_CHECKING:
    from pharmaflow.estimation.plant.bands import Band
    from pharmaflow.estimation.plant.fit import Fit
    from pharmaflow.scenarios.estimate import Estimation, Replay

MOST_LISTED = 12
AS_GOOD = 0.05
"""Two starts agree if their log-likelihoods are this close."""


def _estimate_finding(variable: Variable, value: float, error: float, interval: Sequence[float]) -> str:
    if not math.isfinite(error):
        return f"{variable.path} = {variable.show(value)}, but the data do not determine it."
    unit = scale(variable.unit)
    # Enough digits to show two of the error's.
    ratio = abs(unit.from_si(value)) / unit.from_si(error, difference=True)
    digits = min(max(3, 2 + math.floor(math.log10(ratio)) if ratio else 0), 8)
    low, high = (variable.show(end, digits) for end in interval)
    spread = f"{float(f'{unit.from_si(error, difference=True):.2g}'):g} {variable.unit}".rstrip()
    bound = ", at its bound" if variable.bound_at(value) else ""
    found = f"{variable.path} = {variable.show(value, digits)}{bound}"
    return f"{found}; standard error {spread}, 95 % interval {low} to {high}."


def _search_finding(found: Fit) -> str:
    if not found.converged:
        return "The fit did NOT converge; these are the best values that it found."
    starts, best = len(found.outcomes), found.outcomes[0].objective
    agreeing = sum(outcome.objective <= best + AS_GOOD for outcome in found.outcomes)
    reached = "from one start" if starts == 1 else f"and {agreeing} of {starts} starts reached this optimum"
    return f"The fit to {found.residuals.count} samples converged {reached}."


def _findings(found: Fit, replays: Sequence[Replay]) -> list[str]:
    rows = zip(found.variables, found.values, found.std_errors, found.intervals, strict=True)
    estimates = [_estimate_finding(*row) for row in rows]
    if len(estimates) > MOST_LISTED:
        estimates[MOST_LISTED:] = [f"The other {len(estimates) - MOST_LISTED} estimates are in estimates.csv."]
    fitted, tested = [], []
    for replay in replays:
        to, on = (f" {word} {replay.experiment.name}" if replay.experiment.name else "" for word in ("to", "on"))
        for one in replay.run.scores.each:
            if not replay.experiment.fits(one.measurement):
                tested.append(f"Validation{on}, {one.finding()}")
            elif len(replays) <= 3 or one.passed is False:
                fitted.append(f"Fit{to}, {one.finding('RMS error')}")
    return [_search_finding(found), *estimates, *fitted, *tested]


def _score_rows(replays: Sequence[Replay], *, fitted: bool) -> list[Summary]:
    return [
        {
            "experiment": replay.experiment.name or None,
            "tag": one.measurement.tag,
            "column": one.measurement.series.name,
            "samples": len(one.errors),
            "rmsep": one.rmsep,
            "bias": one.bias,
            "max_rmsep": one.measurement.max_rmsep,
            "passed": one.passed,
        }
        for replay in replays
        for one in replay.select_scores(fitted=fitted)
    ]


def _summary(estimation: Estimation) -> Summary:
    found, replays, traced = estimation.fit, estimation.replays, estimation.profiles
    spread, estimates = found.uncertainty, {}
    for index, (variable, value) in enumerate(zip(found.variables, found.values, strict=True)):
        estimates[variable.path] = {
            "value": value,
            "std_error": spread.std_errors[index],
            "plain_std_error": spread.plain_errors[index],
            "interval": found.intervals[index],
            "at_bound": variable.bound_at(value),
            **({"profile_interval": [traced[index].low, traced[index].high]} if traced else {}),
        }
    first = run_summary(replays[0].run)
    return {
        "converged": found.converged,
        "estimates": estimates,
        "covariance": {"paths": found.paths, "matrix": found.covariance},
        "correlation": {"paths": found.paths, "matrix": spread.correlations},
        "noise": [{"name": n.group.name, "sd": n.sd, "autocorrelation": n.correlation} for n in spread.noises],
        "fitted": _score_rows(replays, fitted=True),
        "validation": _score_rows(replays, fitted=False),
        **first,
        "route": "collocate" if found.case.route == "collocate" else first["route"],
        "metrics": first["metrics"] | {name: metric.value for name, metric in estimation.pooled_metrics.items()},
    }


def _samples_table(replays: Sequence[Replay]) -> pd.DataFrame:
    parts = []
    for replay in replays:
        for one in replay.run.scores.each:
            m, unit = one.measurement, scale(one.measurement.unit)
            use = "fit" if replay.experiment.fits(m) else "validation"
            names = {"experiment": replay.experiment.name, "tag": m.tag, "column": m.series.name, "use": use}
            numbers = {"time [s]": m.time, "measured": unit.from_si(m.values), "predicted": unit.from_si(one.predicted)}
            parts.append(pd.DataFrame({**names, **numbers, "unit": m.unit}))
    return pd.concat(parts, ignore_index=True)


def _band_table(experiment: Experiment, band: Band) -> pd.DataFrame:
    unit, sample = scale(band.unit), np.nan if band.sample is None else band.sample
    offsets = {"predicted": 0.0, "low": -band.model, "high": band.model, "sample low": -sample, "sample high": sample}
    numbers = {name: unit.from_si(band.values + offset) for name, offset in offsets.items()}
    names = {"experiment": experiment.name, "tag": band.tag}
    return pd.DataFrame({**names, "time [s]": band.time, **numbers, "unit": band.unit})


def build_document(estimation: Estimation) -> Document:
    case, found, replays = estimation.case, estimation.fit, estimation.replays
    first = replays[0].run
    return Document(
        title=case.title,
        kind="Estimation",
        findings=_findings(found, replays),
        summary=_summary(estimation),
        sections=lambda: sections(estimation),
        warnings=estimation.warnings,
        tables={
            "estimates.csv": estimates_table(found, estimation.profiles),
            "results.csv": results_table(first),
            "samples.csv": _samples_table(replays),
            "bands.csv": pd.concat([_band_table(r.experiment, b) for r in replays for b in r.bands], ignore_index=True),
        },
        files=estimation.fitted_cases,
        inputs=case.hashes_with((replay.experiment.name, replay.run.case) for replay in replays),
        succeeded=estimation.succeeded,
        plot=lambda tags: plot(first.trajectory, first.case.outputs, tags),
    )
