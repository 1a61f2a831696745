"""The report of `pharmaflow rtd fit`."""

from __future__ import annotations

import math
import tomllib
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pharmaflow.report.chart import Chart, choose_time_axis, format_heading
from pharmaflow.report.document import Code, Content, Document, Section, Summary, TomlValue

if TYPE_CHECKING:
    from pharmaflow.estimation.tracer.analysis import TracerAnalysis
    from pharmaflow.estimation.tracer.fit import TracerFit
    from pharmaflow.estimation.tracer.search import ModelFit

_DIMENSIONLESS_KEYS = ("n", "bodenstein", "share")


def build_document(analysis: TracerAnalysis) -> Document:
    """Report the best model of a tracer test, and how the other models and baselines compare."""
    test = analysis.fit
    return Document(
        title=f"Tracer test: {', '.join(export.name for export in test.exports)}",
        kind="Residence time fit",
        findings=_describe_fit(test),
        summary=_summarise_fit(test),
        sections=lambda: _build_sections(test),
        warnings=analysis.warnings,
        tables={"fit.csv": _tabulate_samples(test), "models.csv": _tabulate_models(test)},
        inputs={export.name: export.sha256 for export in test.exports},
        succeeded=test.best.converged and test.found_tracer,
    )


def _format_rtd_line(fit: ModelFit) -> str:
    """Return the fit as a line of a case file."""
    # A sharp peak after a long delay needs more digits to keep its width.
    width = float(np.diff(fit.rtd.quantile([0.25, 0.75]))[0])
    digits = min(max(4, 3 + math.ceil(math.log10(fit.rtd.mean / max(width, 1e-9 * fit.rtd.mean)))), 12)

    def format_value(key: str, value: TomlValue) -> str:
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{name} = {format_value(name, item)}" for name, item in value.items()) + " }"
        if isinstance(value, list):
            return "[" + ", ".join(format_value(key, item) for item in value) + "]"
        if isinstance(value, str):
            return f'"{value}"'
        return _format_number(value, 4) if key in _DIMENSIONLESS_KEYS else f'"{_format_number(value, digits)} s"'

    return f"rtd = {format_value('rtd', fit.table)}"


def _format_number(value: float, digits: int = 4) -> str:
    return f"{float(f'{value:.{digits}g}'):.15g}"


def _format_seconds(value: float) -> str:
    return f"{_format_number(value)} s" if math.isfinite(value) else "undetermined" if math.isnan(value) else "infinite"


def _describe_fit(test: TracerFit) -> list[str]:
    best, other = test.best, test.other_baseline
    if not test.found_tracer:
        return ["No response to a tracer was found."]

    def format_estimate(name: str) -> str:
        value, _, low, high = test.intervals[name]
        if not math.isfinite(value):
            return _format_seconds(value)
        return _format_seconds(value) + (
            f" (95 %: {_format_number(low)} to {_format_seconds(high)})" if high < math.inf else " (unbounded)"
        )

    together = f", to {len(test.curves)} replicates together," if len(test.curves) > 1 else ""
    findings = [
        f"The mean residence time is {format_estimate('mean')}, and the standard deviation is {format_estimate('sd')}.",
        f"The best fit of {len(test.ranking)}{together} is {best.family.name}, with R² {best.r2:.4f}."
        if len(test.ranking) > 1
        else f"The fit of {best.family.name}{together} has R² {best.r2:.4f}.",
        f"The samples' own mean is {_format_seconds(test.moments.mean)} "
        f"and their sd is {_format_seconds(test.moments.sd)}.",
    ]
    if other:
        findings.append(
            f"A {'drifting' if other.search.drift else 'constant'} baseline would make the mean "
            f"{_format_seconds(other.rtd.mean)} ({100 * (other.rtd.mean / best.rtd.mean - 1):+.1f} %)."
        )
    return [*findings, _format_rtd_line(best)]


def _summarise_fit(test: TracerFit) -> Summary:
    def summarise_moments(fit: ModelFit) -> Summary:
        return {"model": fit.family.model, "mean": fit.rtd.mean, "sd": fit.rtd.sd, "delay": fit.rtd.delay, "r2": fit.r2}

    def summarise_model(fit: ModelFit) -> Summary:
        return summarise_moments(fit) | {"aicc": fit.aicc, **tomllib.loads(_format_rtd_line(fit))}

    best, other = test.best, test.other_baseline
    tail = {"with_tail": test.with_tail._asdict()} if test.with_tail else {}
    means = {"drift" if fit.search.drift else "constant": fit.rtd.mean for fit in (best, other) if fit}
    return {
        "moments": {"mean": test.moments.mean, "sd": test.moments.sd} | tail,
        "fit": summarise_model(best),
        "estimates": {name: interval._asdict() for name, interval in test.intervals.items()},
        "models": [summarise_model(fit) for fit in test.ranking],
        "mean_by_baseline": means,
        "replicates": [summarise_moments(fit) | {"name": fit.search.curves[0].name} for fit in test.separate],
    }


def _tabulate_samples(test: TracerFit) -> pd.DataFrame:
    tables = []
    for response in test.best.search.responses:
        fitted, (_, level, slope) = response.fitted(test.best.rtd, response.time), response.scaling(test.best.rtd)
        columns = {"measured": response.values, "fitted": fitted, "baseline": level + slope * response.time}
        columns["residual"] = response.values - fitted
        named = {format_heading(name, response.curve.unit): column for name, column in columns.items()}
        tables.append(pd.DataFrame({"time [s]": response.time, "signal": response.curve.name, **named}))
    return pd.concat(tables, ignore_index=True)


def _tabulate_models(test: TracerFit) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "model": fit.family.name,
            "ΔAICc": round(fit.aicc - test.best.aicc, 1),
            "R²": fit.r2,
            "mean [s]": fit.rtd.mean,
            "sd [s]": fit.rtd.sd,
            "rtd": _format_rtd_line(fit).removeprefix("rtd = "),
        }
        for fit in test.ranking
    )


def _build_sections(test: TracerFit) -> list[Section]:
    best = test.best
    estimates = pd.DataFrame(
        {"quantity": format_heading(name, "" if name.endswith(("share", "bodenstein", ".n")) or name == "n" else "s")}
        | dict(zip(("estimate", "standard error", "95 % from", "to"), interval, strict=True))
        for name, interval in test.intervals.items()
    )
    replicates = pd.DataFrame(
        {"replicate": fit.search.curves[0].name, "mean [s]": fit.rtd.mean, "sd [s]": fit.rtd.sd, "R²": fit.r2}
        for fit in test.separate
    )
    ranking = (
        "A model within about 2 of the lowest AICc is as well supported as the best, and one beyond 10 hardly at all. "
        "Any of these can be a unit's rtd."
    )
    return [
        Section("Fit", _draw_fit(test)),
        Section(
            "Estimates",
            [
                "Paste this into the unit's table in a case. The intervals of the mean and the sd also allow for "
                "the other models that fit about as well.",
                Code(_format_rtd_line(best)),
                estimates,
                *_draw_distribution(best),
            ],
        ),
        Section("Replicates", ["The same model, fitted to each alone.", replicates] if test.separate else []),
        Section("Models", [ranking, _tabulate_models(test)]),
        Section("Baseline and tail", [_tabulate_baselines(test)]),
    ]


def _draw_fit(test: TracerFit) -> list[Content]:
    best, curves = test.best, test.curves
    title, seconds = choose_time_axis(best.search.span)
    axis = title.replace("time", "time since the start")
    units = {curve.unit for curve in curves}
    unit = units.pop() if len(units) == 1 else ""
    signal = format_heading(curves[0].name if len(curves) == 1 else "signal", unit)
    fit = Chart(f"Samples, and the fit of {best.family.name}", axis, signal)
    residuals = Chart("Residuals: measured less fitted", axis, format_heading("residual", unit)).level(0.0)
    inlets = Chart("The measured inlet", axis, "signal")
    for index, response in enumerate(best.search.responses):
        time, curve = response.time, response.curve
        grid = np.union1d(np.linspace(time[0], time[-1], 600), time[:: 1 + len(time) // 2000])
        _, level, slope = response.scaling(best.rtd)
        alone = len(curves) == 1
        fit.points("samples" if alone else curve.name, curve.time / seconds, curve.values, colour=index)
        fit.line("fit" if alone else "", grid / seconds, response.fitted(best.rtd, grid), colour=index + alone)
        fit.line("" if index else "baseline", grid / seconds, level + slope * grid, colour=7, dash=True)
        residuals.points("", time / seconds, response.values - response.fitted(best.rtd, time), colour=index)
        if inlet := curve.inlet:
            inlets.line(format_heading(inlet.name, inlet.unit), inlet.time / seconds, inlet.values, colour=index)
    residuals.layout["height"] = inlets.layout["height"] = 230
    return [fit, residuals, *([inlets] if inlets.data else [])]


def _draw_distribution(fit: ModelFit) -> list[Content]:
    rtd = fit.rtd
    time = np.linspace(0, 1.2 * rtd.quantile(0.99), 800)
    axis, seconds = choose_time_axis(time[-1])
    density = Chart("The fitted distribution, E", axis, "E [1/s]", half=True).line("", time / seconds, rtd.E(time))
    cumulative = Chart("The share that has left, F", axis, "F [%]", half=True).line(
        "", time / seconds, 100 * rtd.F(time)
    )
    for percent in (10, 50, 90):
        cumulative.mark(
            rtd.quantile(percent / 100) / seconds, f"t{percent}", _format_seconds(rtd.quantile(percent / 100))
        )
    return [density.mark(rtd.mean / seconds, "mean"), cumulative]


def _tabulate_baselines(test: TracerFit) -> pd.DataFrame:
    rows = [
        (f"the fit, with a {'drifting' if fit.search.drift else 'constant'} baseline", fit.rtd.mean, fit.rtd.sd, fit.r2)
        for fit in (test.best, test.other_baseline)
        if fit
    ]
    rows.append(("the samples, less their level up to the start", test.moments.mean, test.moments.sd, math.nan))
    if tail := test.with_tail:
        label = f"the same less any drift, with an exponential tail of {100 * tail.extrapolated:.1f} % of the tracer"
        rows.append((label, tail.mean, tail.sd, math.nan))
    return pd.DataFrame(rows, columns=["from", "mean [s]", "sd [s]", "R²"])
