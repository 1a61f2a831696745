"""The page of `pharmaflow estimate`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pharmaflow.case.vary import Variable
from pharmaflow.quantities import scale
from pharmaflow.report.chart import Chart, heading
from pharmaflow.report.document import Code, Content, Section
from pharmaflow.report.inputs import flowsheet_section, inputs_section
from pharmaflow.report.run.scores import by_tag, parity_chart, residual_chart, with_samples
from pharmaflow.report.trends import time_chart

if TYPE_CHECKING:
    from pharmaflow.estimation.plant.bands import Band
    from pharmaflow.estimation.plant.fit import Fit
    from pharmaflow.estimation.plant.profiles import Profile
    from pharmaflow.estimation.plant.scores import Score
    from pharmaflow.scenarios.estimate import Estimation, Replay

MOST_IN_DETAIL = 12
"""With more fitted tags than this, each has one chart in place of three."""
MOST_CHARTS = 60
LOSSES = {
    "likelihood": "Maximum likelihood, with normal errors of one variance for each measured tag.",
    "least-squares": "Least squares, with each tag weighted by its stated sd, if any.",
    "robust": "Maximum likelihood with Student's t errors (4 degrees of freedom), which discounts outliers.",
}


def estimates_table(fit: Fit, traced: Sequence[Profile]) -> pd.DataFrame:
    rows = []
    for index, variable in enumerate(fit.variables):
        unit, (low, high) = scale(variable.unit), fit.intervals[index]
        levels = {"95 % low": low, "95 % high": high}
        if traced:
            ends = np.array([traced[index].low, traced[index].high], dtype=float)
            levels |= {"profile low": ends[0], "profile high": ends[1]}
        levels |= {"first guess": variable.first, "min": variable.low, "max": variable.high}
        rows.append(
            {
                "parameter": variable.path,
                "unit": variable.unit,
                "estimate": unit.from_si(fit.values[index], difference=variable.difference),
                "standard error": unit.from_si(fit.std_errors[index], difference=True),
                **{name: unit.from_si(level, difference=variable.difference) for name, level in levels.items()},
            }
        )
    return pd.DataFrame(rows)


def _band_chart(replay: Replay, band: Band, *, half: bool) -> Chart:
    unit, name = scale(band.unit), replay.experiment.name
    title = f"{name}: {band.tag}" if name else band.tag
    chart, seconds = time_chart(replay.run.case.scenario, title, heading("", band.unit).strip(), half=half)
    for label, reach in (("95 % of samples", band.sample), ("95 % band of the model", band.model)):
        if reach is not None:
            low, high = unit.from_si(band.values - reach), unit.from_si(band.values + reach)
            chart.band(label, band.time / seconds, low, high, colour=0 if reach is band.model else 7)
    trajectory = replay.run.trajectory
    return chart.line("model", trajectory.time / seconds, unit.from_si(trajectory[band.tag]), colour=0)


def _tabulate_scores(groups: Sequence[tuple[Replay, str, list[Score]]], *, fitted: bool, named: bool) -> pd.DataFrame:
    rows = [
        {
            **({"Experiment": replay.experiment.name} if named else {}),
            "Tag": tag,
            "Column": score.measurement.series.name,
            "Samples": len(score.errors),
            "RMS error" if fitted else "RMSEP": score.show(score.rmsep),
            "Bias": score.show(score.bias),
            "Criterion": None if score.measurement.max_rmsep is None else score.show(score.measurement.max_rmsep),
            "Verdict": {None: None, True: "met", False: "NOT met"}[score.passed],
        }
        for replay, tag, scores in groups
        for score in scores
    ]
    return pd.DataFrame(rows).dropna(axis=1, how="all")


def _draw_comparison(replay: Replay, tag: str, scores: list[Score], *, brief: bool) -> list[Chart]:
    scenario = replay.run.case.scenario
    band = replace(next(band for band in replay.bands if band.tag == tag), unit=scores[0].measurement.unit)
    prediction = with_samples(_band_chart(replay, band, half=brief), scores, scenario)
    return [prediction] if brief else [prediction, residual_chart(scores, scenario), parity_chart(scores)]


def _comparisons(replays: Sequence[Replay], *, fitted: bool) -> list[Content]:
    """Set the predictions beside the measurements that were fitted, or else beside those kept for validation."""
    groups = [
        (replay, tag, scores)
        for replay in replays
        for tag, scores in by_tag(replay.select_scores(fitted=fitted)).items()
    ]
    if not groups:
        return []
    brief = len(groups) > MOST_IN_DETAIL
    charts = [chart for group in groups[:MOST_CHARTS] for chart in _draw_comparison(*group, brief=brief)]
    return [_tabulate_scores(groups, fitted=fitted, named=len(replays) > 1), *charts]


def _correlations(fit: Fit) -> list[Content]:
    if len(fit.paths) < 2:
        return []
    labels = {"texttemplate": "%{z:.2f}"} if len(fit.paths) <= 12 else {}
    chart = Chart("Correlations of the estimates", "", "", half=len(fit.paths) <= 4)
    look = {"colorscale": [[0, "#1f6fb2"], [0.5, "#ffffff"], [1, "#d9730d"]], "zmin": -1, "zmax": 1, **labels}
    chart.surface("", fit.paths, fit.paths, fit.uncertainty.correlations, contours=False, **look)
    chart.layout["yaxis"]["autorange"] = "reversed"
    return [chart]


def _profile_chart(variable: Variable, one: Profile, value: float, error: float) -> Chart:
    def shown(values: np.ndarray) -> np.ndarray:
        return scale(variable.unit).from_si(values, difference=variable.difference)

    chart = Chart(f"Profile of {variable.path}", heading("", variable.unit).strip(), "deviance", half=True)
    chart.line("profile likelihood", shown(one.values), one.deviances, colour=0)
    chart.points("", shown(one.values), one.deviances, colour=0)
    if np.isfinite(error):
        fine = np.linspace(one.values[0], one.values[-1], 60)
        chart.line("by the standard error", shown(fine), ((fine - value) / error) ** 2, colour=7, dash=True)
    chart.layout["yaxis"]["range"] = [min(one.deviances.min(), 0.0) - 0.2, 2.5 * one.threshold]
    return chart.level(one.threshold, "95 %")


def _uncertainty(fit: Fit, traced: Sequence[Profile]) -> list[Content]:
    charts = [_profile_chart(*row) for row in zip(fit.variables, traced, fit.values, fit.std_errors, strict=False)]
    words = "Standard errors, intervals and bands come from the model's gradients at the estimates. "
    if traced:
        words += "A profile refits the other parameters at each value, so it holds where the model is far from linear."
    else:
        words += "Where the model may be far from linear, check them with --profile."
    return [words, *_correlations(fit), *charts]


def _search(fit: Fit) -> list[Content]:
    best = fit.outcomes[0].objective
    rows = [
        {
            "Log-likelihood lost": round(abs(outcome.objective - best), 3),
            "Iterations": outcome.iterations,
            "Outcome": "converged" if outcome.converged else f"did not converge: {outcome.reason}",
            **{v.path: v.show(value) for v, value in zip(fit.variables[:3], outcome.values, strict=False)},
        }
        for outcome in fit.outcomes
    ]
    return [f"{LOSSES[fit.plan.table.loss]} Each row is one start, set against the best.", pd.DataFrame(rows)]


def sections(estimation: Estimation) -> list[Section]:
    fit, replays, traced = estimation.fit, estimation.replays, estimation.profiles
    table = estimates_table(fit, traced).rename(columns=str.capitalize)
    asked = [_band_chart(r, b, half=False) for r in replays for b in r.bands if b.tag in fit.plan.table.bands]
    return [
        Section("Estimates", [table, Code(estimation.fitted_cases["fitted.toml"], "fitted.toml")]),
        Section("Validation on data not used in the fit", _comparisons(replays, fitted=False)),
        Section("Fit to the data", _comparisons(replays, fitted=True)),
        Section("Predictions", asked[:MOST_CHARTS]),
        Section("Uncertainty", _uncertainty(fit, traced)),
        Section("Search", _search(fit)),
        flowsheet_section(fit.case),
        inputs_section(fit.case),
    ]
