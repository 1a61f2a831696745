"""The page of `pharmaflow estimate`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pharmaflow.case.vary import Variable
from pharmaflow.quantities import scale
from pharmaflow.report.chart import Chart, format_heading
from pharmaflow.report.document import Code, Content, Section
from pharmaflow.report.inputs import build_flowsheet_section, build_inputs_section
from pharmaflow.report.run.scores import add_measurements, draw_parity, draw_residuals, group_by_tag
from pharmaflow.report.trends import start_time_chart

if TYPE_CHECKING:
    from pharmaflow.estimation.plant.bands import Band
    from pharmaflow.estimation.plant.fit import PlantFit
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


def tabulate_estimates(fit: PlantFit, profiles: Sequence[Profile]) -> pd.DataFrame:
    """Tabulate each estimate with its interval and its bounds, in the unit that the case gives it."""
    rows = []
    for index, variable in enumerate(fit.variables):
        unit, (low, high) = scale(variable.unit), fit.intervals[index]
        levels = {"95 % low": low, "95 % high": high}
        if profiles:
            ends = np.array([profiles[index].low, profiles[index].high], dtype=float)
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


def _draw_bands(replay: Replay, band: Band, *, half: bool) -> Chart:
    unit, name = scale(band.unit), replay.experiment.name
    title = f"{name}: {band.tag}" if name else band.tag
    chart, seconds = start_time_chart(replay.run.case.scenario, title, format_heading("", band.unit).strip(), half=half)
    for label, half_width in (("95 % of samples", band.sample), ("95 % band of the model", band.model)):
        if half_width is not None:
            low, high = unit.from_si(band.values - half_width), unit.from_si(band.values + half_width)
            chart.band(label, band.time / seconds, low, high, colour=0 if half_width is band.model else 7)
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
    prediction = add_measurements(_draw_bands(replay, band, half=brief), scores, scenario)
    return [prediction] if brief else [prediction, draw_residuals(scores, scenario), draw_parity(scores)]


def _build_comparisons(replays: Sequence[Replay], *, fitted: bool) -> list[Content]:
    """Set the predictions beside the measurements that were fitted, or else beside those kept for validation."""
    groups = [
        (replay, tag, scores)
        for replay in replays
        for tag, scores in group_by_tag(replay.select_scores(fitted=fitted)).items()
    ]
    if not groups:
        return []
    brief = len(groups) > MOST_IN_DETAIL
    charts = [chart for group in groups[:MOST_CHARTS] for chart in _draw_comparison(*group, brief=brief)]
    return [_tabulate_scores(groups, fitted=fitted, named=len(replays) > 1), *charts]


def _draw_correlations(fit: PlantFit) -> list[Content]:
    if len(fit.paths) < 2:
        return []
    labels = {"texttemplate": "%{z:.2f}"} if len(fit.paths) <= 12 else {}
    chart = Chart("Correlations of the estimates", "", "", half=len(fit.paths) <= 4)
    style = {"colorscale": [[0, "#1f6fb2"], [0.5, "#ffffff"], [1, "#d9730d"]], "zmin": -1, "zmax": 1, **labels}
    chart.surface("", fit.paths, fit.paths, fit.uncertainty.correlations, contours=False, **style)
    chart.layout["yaxis"]["autorange"] = "reversed"
    return [chart]


def _draw_profile(variable: Variable, profile: Profile, value: float, error: float) -> Chart:
    def to_display(values: np.ndarray) -> np.ndarray:
        return scale(variable.unit).from_si(values, difference=variable.difference)

    chart = Chart(f"Profile of {variable.path}", format_heading("", variable.unit).strip(), "deviance", half=True)
    chart.line("profile likelihood", to_display(profile.values), profile.deviances, colour=0)
    chart.points("", to_display(profile.values), profile.deviances, colour=0)
    if np.isfinite(error):
        grid = np.linspace(profile.values[0], profile.values[-1], 60)
        chart.line("by the standard error", to_display(grid), ((grid - value) / error) ** 2, colour=7, dash=True)
    chart.layout["yaxis"]["range"] = [min(profile.deviances.min(), 0.0) - 0.2, 2.5 * profile.threshold]
    return chart.level(profile.threshold, "95 %")


def _build_uncertainty(fit: PlantFit, profiles: Sequence[Profile]) -> list[Content]:
    charts = [_draw_profile(*row) for row in zip(fit.variables, profiles, fit.values, fit.std_errors, strict=False)]
    explanation = "Standard errors, intervals and bands come from the model's gradients at the estimates. "
    if profiles:
        explanation += (
            "A profile refits the other parameters at each value, so it holds where the model is far from linear."
        )
    else:
        explanation += "Where the model may be far from linear, check them with --profile."
    return [explanation, *_draw_correlations(fit), *charts]


def _build_search(fit: PlantFit) -> list[Content]:
    best = fit.outcomes[0].objective
    rows = [
        {
            "Log-likelihood lost": round(abs(outcome.objective - best), 3),
            "Iterations": outcome.iterations,
            "Outcome": "converged" if outcome.converged else f"did not converge: {outcome.reason}",
            **{
                variable.path: variable.show(value)
                for variable, value in zip(fit.variables[:3], outcome.values, strict=False)
            },
        }
        for outcome in fit.outcomes
    ]
    return [f"{LOSSES[fit.plan.table.loss]} Each row is one start, set against the best.", pd.DataFrame(rows)]


def build_sections(estimation: Estimation) -> list[Section]:
    fit, replays, profiles = estimation.fit, estimation.replays, estimation.profiles
    table = tabulate_estimates(fit, profiles).rename(columns=str.capitalize)
    predictions = [
        _draw_bands(replay, band, half=False)
        for replay in replays
        for band in replay.bands
        if band.tag in fit.plan.table.bands
    ]
    return [
        Section("Estimates", [table, Code(estimation.fitted_cases["fitted.toml"].preview(), "fitted.toml")]),
        Section("Validation on data not used in the fit", _build_comparisons(replays, fitted=False)),
        Section("Fit to the data", _build_comparisons(replays, fitted=True)),
        Section("Predictions", predictions[:MOST_CHARTS]),
        Section("Uncertainty", _build_uncertainty(fit, profiles)),
        Section("Search", _build_search(fit)),
        build_flowsheet_section(fit.case),
        build_inputs_section(fit.case),
    ]
