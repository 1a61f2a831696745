"""The findings, the summary and the files of `pharmaflow estimate`."""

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
from pharmaflow.report.estimate.sections import build_sections, tabulate_estimates
from pharmaflow.report.run.document import summarise_run, tabulate_results
from pharmaflow.report.run.plot import plot_run
from pharmaflow.report.series import tabulate_tag

if TYPE_CHECKING:
    from pharmaflow.estimation.plant.bands import Band
    from pharmaflow.estimation.plant.fit import PlantFit
    from pharmaflow.scenarios.estimate import Estimation, Replay

MOST_LISTED = 12
AS_GOOD = 0.05
"""Two starts agree if their log-likelihoods are this close."""


def _describe_estimate(
    variable: Variable, value: float, error: float, interval: Sequence[float], at_bound: str | None
) -> str:
    if not math.isfinite(error):
        return f"{variable.path} = {variable.show(value)}, but the data do not determine it."
    unit = scale(variable.unit)
    # Enough digits to show two of the error's.
    ratio = abs(unit.from_si(value)) / unit.from_si(error, difference=True)
    digits = min(max(3, 2 + math.floor(math.log10(ratio)) if ratio else 0), 8)
    low, high = (variable.show(end, digits) for end in interval)
    standard_error = f"{float(f'{unit.from_si(error, difference=True):.2g}'):g} {variable.unit}".rstrip()
    bound = ", at its bound" if at_bound else ""
    estimate = f"{variable.path} = {variable.show(value, digits)}{bound}"
    return f"{estimate}; standard error {standard_error}, 95 % interval {low} to {high}."


def _describe_search(fit: PlantFit) -> str:
    if not fit.converged:
        return "The fit did NOT converge; these are the best values that it found."
    starts, best = len(fit.outcomes), fit.outcomes[0].objective
    agreeing = sum(outcome.objective <= best + AS_GOOD for outcome in fit.outcomes)
    reached = "from one start" if starts == 1 else f"and {agreeing} of {starts} starts reached this optimum"
    return f"The fit to {fit.residuals.count} samples converged {reached}."


def _describe_fit(fit: PlantFit, replays: Sequence[Replay]) -> list[str]:
    rows = zip(fit.variables, fit.values, fit.std_errors, fit.intervals, fit.at_bounds, strict=True)
    estimates = [_describe_estimate(*row) for row in rows]
    if len(estimates) > MOST_LISTED:
        estimates[MOST_LISTED:] = [f"The other {len(estimates) - MOST_LISTED} estimates are in estimates.csv."]
    missed, fitted, validated = list[str](), list[str](), list[str]()
    for replay in replays:
        to, on = (f" {word} {replay.experiment.name}" if replay.experiment.name else "" for word in ("to", "on"))
        for score in replay.run.scores.each:
            if not replay.experiment.fits(score.measurement):
                (missed if score.passed is False else validated).append(f"Validation{on}, {score.finding()}")
            elif len(replays) <= 3 or score.passed is False:
                (missed if score.passed is False else fitted).append(f"Fit{to}, {score.finding('RMS error')}")
    return [*missed, _describe_search(fit), *estimates, *validated, *fitted]


def _summarise_scores(replays: Sequence[Replay], *, fitted: bool) -> list[Summary]:
    return [
        {
            "experiment": replay.experiment.name or None,
            "tag": score.measurement.tag,
            "column": score.measurement.series.name,
            "samples": len(score.errors),
            "rmsep": score.rmsep,
            "bias": score.bias,
            "max_rmsep": score.measurement.max_rmsep,
            "passed": score.passed,
        }
        for replay in replays
        for score in replay.select_scores(fitted=fitted)
    ]


def _summarise_estimation(estimation: Estimation) -> Summary:
    fit, replays, profiles = estimation.fit, estimation.replays, estimation.profiles
    uncertainty, estimates = fit.uncertainty, {}
    for index, (variable, value) in enumerate(zip(fit.variables, fit.values, strict=True)):
        estimates[variable.path] = {
            "value": value,
            "std_error": uncertainty.std_errors[index],
            "plain_std_error": uncertainty.plain_errors[index],
            "interval": fit.intervals[index],
            "at_bound": fit.at_bounds[index],
            **({"profile_interval": [profiles[index].low, profiles[index].high]} if profiles else {}),
        }
    first_run = summarise_run(replays[0].run)
    return {
        "converged": fit.converged,
        "estimates": estimates,
        "covariance": {"paths": fit.paths, "matrix": fit.covariance},
        "correlation": {"paths": fit.paths, "matrix": uncertainty.correlations},
        "noise": [
            {"name": noise.group.name, "sd": noise.sd, "autocorrelation": noise.correlation}
            for noise in uncertainty.noises
        ],
        "input_noise": fit.input_noise
        and {
            "jitter": dict(fit.input_noise.jitter),
            "share": fit.input_noise.share,
            "bias": dict(zip(fit.paths, fit.input_noise.bias, strict=True)),
        },
        "fitted": _summarise_scores(replays, fitted=True),
        "validation": _summarise_scores(replays, fitted=False),
        **first_run,
        "route": "collocate" if fit.case.route == "collocate" else first_run["route"],
        "metrics": first_run["metrics"] | {name: metric.value for name, metric in estimation.pooled_metrics.items()},
    }


def _tabulate_samples(replays: Sequence[Replay]) -> pd.DataFrame:
    parts = []
    for replay in replays:
        for score in replay.run.scores.each:
            measurement, unit = score.measurement, scale(score.measurement.unit)
            use = "fit" if replay.experiment.fits(measurement) else "validation"
            names = {
                "experiment": replay.experiment.name,
                "tag": measurement.tag,
                "column": measurement.series.name,
                "use": use,
            }
            numbers = {
                "time [s]": measurement.time,
                "measured": unit.from_si(measurement.values),
                "predicted": unit.from_si(score.predicted),
            }
            parts.append(pd.DataFrame({**names, **numbers, "unit": measurement.unit}))
    return pd.concat(parts, ignore_index=True)


def _tabulate_band(experiment: Experiment, band: Band) -> pd.DataFrame:
    unit, sample = scale(band.unit), np.nan if band.sample is None else band.sample
    offsets = {"predicted": 0.0, "low": -band.model, "high": band.model, "sample low": -sample, "sample high": sample}
    numbers = {name: unit.from_si(band.values + offset) for name, offset in offsets.items()}
    names = {"experiment": experiment.name, "tag": band.tag}
    return pd.DataFrame({**names, "time [s]": band.time, **numbers, "unit": band.unit})


def build_document(estimation: Estimation) -> Document:
    """Report the estimates, their uncertainty, and how well they predict the data."""
    case, fit, replays = estimation.case, estimation.fit, estimation.replays
    first_run = replays[0].run
    return Document(
        title=case.title,
        kind="Estimation",
        findings=_describe_fit(fit, replays),
        summary=_summarise_estimation(estimation),
        sections=lambda: build_sections(estimation),
        warnings=estimation.warnings,
        tables={
            "estimates.csv": tabulate_estimates(fit, estimation.profiles),
            "results.csv": tabulate_results(first_run),
            "samples.csv": _tabulate_samples(replays),
            "bands.csv": pd.concat(
                [_tabulate_band(replay.experiment, band) for replay in replays for band in replay.bands],
                ignore_index=True,
            ),
        },
        files=estimation.fitted_cases,
        inputs=case.hashes_with((replay.experiment.name, replay.run.case) for replay in replays),
        succeeded=estimation.succeeded,
        plot=lambda tags: plot_run(first_run, tags),
        series=lambda tag: tabulate_tag(first_run, tag),
    )
