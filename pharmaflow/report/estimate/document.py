"""The document of `pharmaflow estimate`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pharmaflow.case.description import ValidatedCase
from pharmaflow.case.tables.estimate import Experiment
from pharmaflow.case.vary import Variable
from pharmaflow.errors import blaming
from pharmaflow.estimation.plant.bands import Band, bands
from pharmaflow.estimation.plant.fit import Fit, fit
from pharmaflow.estimation.plant.fitted_cases import fitted_cases
from pharmaflow.estimation.plant.profiles import Profile, profile_warnings, profiles
from pharmaflow.estimation.plant.scores import tag_metrics
from pharmaflow.quantities import scale
from pharmaflow.report.document import Document
from pharmaflow.report.estimate.sections import Replay, estimates_table, sections
from pharmaflow.report.run.document import results_table, run_summary
from pharmaflow.report.trends import plot
from pharmaflow.scenarios.run import simulate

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


def _score_rows(replays: Sequence[Replay], *, fitted: bool) -> list[dict[str, Any]]:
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
        for one in replay.run.scores.each
        if replay.experiment.fits(one.measurement) == fitted
    ]


def _summary(found: Fit, replays: Sequence[Replay], traced: Sequence[Profile]) -> dict[str, Any]:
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
    pooled = tag_metrics([one for replay in replays for one in replay.run.scores.each])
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
        "metrics": first["metrics"] | {name: metric.value for name, metric in pooled.items()},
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


def _replay(found: Fit, experiment: Experiment) -> Replay:
    case = found.fitted(experiment)
    case = case.changed({"run.route": "integrate"}) if case.route == "collocate" else case
    return Replay(experiment, simulate(case), bands(found, experiment))


def _diverted(replay: Replay) -> list[str]:
    """A search and its bands take every diverter as accepting, which the full simulation may show to be wrong."""
    trajectory, warnings = replay.run.trajectory, []
    for band in replay.bands if replay.run.decisions else ():
        true = np.interp(band.time, trajectory.time, trajectory[band.tag])
        if not np.allclose(band.values, true, rtol=0, atol=1e-3 * np.nanmax(np.abs(true), initial=0), equal_nan=True):
            warnings.append(
                f"{band.tag} depends on what a diverter rejects, which a fit and its bands leave out, so they cannot "
                "be trusted. Use a tag from before the diverter."
            )
    return warnings


def document(case: ValidatedCase, *, profile: bool = False) -> Document:
    found = fit(case)
    with blaming(case.origin.name):
        traced = profiles(found) if (profile or found.plan.table.profile) and found.converged else []
        replays = [_replay(found, experiment) for experiment in found.plan.experiments]
        files = fitted_cases(found)
    diverted = [warning for replay in replays for warning in _diverted(replay)]
    warnings = [*diverted, *found.warnings, *profile_warnings(found, traced)]
    warnings += [f"{r.experiment.name}: {w}" if r.experiment.name else w for r in replays for w in r.run.warnings]
    first = replays[0].run
    return Document(
        title=case.title,
        kind="Estimation",
        findings=_findings(found, replays),
        summary=_summary(found, replays, traced),
        sections=lambda: sections(found, replays, traced, files),
        warnings=list(dict.fromkeys(warnings)),
        tables={
            "estimates.csv": estimates_table(found, traced),
            "results.csv": results_table(first),
            "samples.csv": _samples_table(replays),
            "bands.csv": pd.concat([_band_table(r.experiment, b) for r in replays for b in r.bands], ignore_index=True),
        },
        files=files,
        inputs=case.hashes_with((replay.experiment.name, replay.run.case) for replay in replays),
        succeeded=found.converged and not diverted and all(replay.run.scores.passed for replay in replays),
        plot=lambda tags: plot(first.trajectory, first.case.outputs, tags),
    )
