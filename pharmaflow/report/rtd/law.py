"""The outcome of `pharmaflow rtd law`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pharmaflow.errors import quoted
from pharmaflow.report.chart import INK, Chart, listed
from pharmaflow.report.document import Code, Content, Document, Section, Summary, TomlValue

if TYPE_CHECKING:
    from pharmaflow.estimation.campaign.law import LawFit
    from pharmaflow.estimation.campaign.law_analysis import LawAnalysis

_WEIGHTS = {
    "error": "divided by its mean's error",
    "variance": "divided by its mean's variance",
    "equal": "counted alike",
}


def build_document(analysis: LawAnalysis) -> Document:
    table, fit = analysis.table, analysis.fit
    line = f"rtd.mean = {inline(fit.as_table())}"
    read = ", ".join(f"the {role} from {quoted(heading)}" for role, heading in table.columns.items())
    return Document(
        title=f"Law for the mean residence time: {table.name}",
        kind="Law fit",
        findings=[*law_findings(fit), line],
        summary=law_summary(fit),
        sections=lambda: [
            Section(
                "Law", ["Paste this into the unit's table in a case, beside rtd.n.", Code(line), *law_content(fit)]
            ),
            Section("Means", [f"This fit takes {read}.", means_table(fit)]),
        ],
        warnings=analysis.warnings,
        tables={"means.csv": means_table(fit), "coefficients.csv": coefficients(fit)},
        inputs={table.name: table.sha256},
    )


def inline(value: TomlValue) -> str:
    """A table of our own making, as one line of a case file."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {inline(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(inline, value)) + "]"
    return f'"{value}"' if isinstance(value, str) else f"{value:.15g}"


def _formula(fit: LawFit) -> str:
    return "a/ṁ + b/β + c/(ṁβ) + d" if fit.law == "flow-speed" else f"e/ṁ^{fit.power:g} + d"


def law_findings(fit: LawFit) -> list[str]:
    rows = zip(fit.names, fit.values, fit.std_errors, strict=True)
    stated = ", ".join(f"{name} = {float(f'{v:.4g}'):g} ± {float(f'{e:.2g}'):g}" for name, v, e in rows)
    return [
        f"The law {_formula(fit)} fits {len(fit.fitted)} means with R² {fit.r2:.3f} and an RMS error of "
        f"{fit.rms:.3g} s.",
        f"With standard errors, in s, kg/h and rpm: {stated}.",
    ]


def law_summary(fit: LawFit) -> Summary:
    """The coefficients are in the law's own units, as a case takes them."""
    rows = zip(fit.names, fit.values.tolist(), fit.std_errors.tolist(), strict=True)
    return {
        "law": fit.as_table(),
        "estimates": {name: {"value": value, "std_error": error} for name, value, error in rows},
        "covariance": {"paths": list(fit.names), "matrix": fit.covariance.tolist()},
        "r2": fit.r2,
        "rms": fit.rms,
    }


def coefficients(fit: LawFit) -> pd.DataFrame:
    units = [fit.unit(name) for name in fit.names]
    return pd.DataFrame(
        {"coefficient": fit.names, "estimate": fit.values, "standard error": fit.std_errors, "unit": units}
    )


def means_table(fit: LawFit) -> pd.DataFrame:
    means = fit.means
    columns = {"flow [kg/h]": means.flow, "speed [rpm]": means.speed, "mean [s]": means.mean, "error [s]": means.error}
    columns |= {"law [s]": fit.fitted, "residual [s]": means.mean - fit.fitted}
    return pd.DataFrame({name: column for name, column in columns.items() if column is not None})


def _with_bars(chart: Chart, axis: str, fit: LawFit) -> Chart:
    if fit.means.error is not None:
        chart.data[-1][f"error_{axis}"] = {"array": listed(fit.means.error), "thickness": 1, "width": 3}
    return chart


def _law_chart(fit: LawFit) -> Chart:
    means, (flows, speeds, surface) = fit.means, fit.grid()
    if speeds is None or means.speed is None:
        chart = Chart("The mean against the flow", "flow [kg/h]", "mean [s]", half=True).line("law", flows, surface[0])
        return _with_bars(chart.points("measured", means.flow, means.mean), "y", fit)
    chart = Chart("The law's mean, and the conditions tested", "flow [kg/h]", "speed [rpm]", half=True)
    chart.surface("mean [s]", flows, speeds, surface, colorscale="YlGnBu", reversescale=True, opacity=0.85)
    marker = {"color": "white", "size": 8, "line": {"color": INK, "width": 1.5}}
    where = {
        "x": listed(means.flow),
        "y": listed(means.speed),
        "text": [f"measured {mean:.4g} s" for mean in means.mean],
    }
    for axis, ends in (("xaxis", flows), ("yaxis", speeds)):
        chart.layout[axis]["range"] = listed(ends[[0, -1]])
    return chart.trace(
        type="scatter", mode="markers", name="", showlegend=False, marker=marker, cliponaxis=False, **where
    )


def law_content(fit: LawFit) -> list[Content]:
    """The coefficients, the contour plot and the parity plot."""
    ends = [0.0, 1.05 * np.max([fit.means.mean, fit.fitted])]
    parity = Chart(f"Parity: R² {fit.r2:.3f}", "measured mean [s]", "the law's mean [s]", half=True)
    parity.line("", ends, ends, colour=7, dash=True).points("", fit.means.mean, fit.fitted, colour=0)
    weights = _WEIGHTS["equal" if fit.means.error is None else fit.weights]
    symbols = "the flow ṁ in kg/h" + (" and the speed β in rpm" if fit.law == "flow-speed" else "")
    words = (
        f"The mean in seconds is {_formula(fit)}, with {symbols}. Each squared residual is {weights}; R² is unweighted."
    )
    return [words, coefficients(fit), _law_chart(fit), _with_bars(parity, "x", fit)]
