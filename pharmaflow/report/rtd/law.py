"""The report of `pharmaflow rtd law`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pharmaflow.errors import quoted
from pharmaflow.report.chart import INK, Chart, to_json_list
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
    """Report a law's coefficients, and the line that puts it into a case."""
    table, fit = analysis.table, analysis.fit
    line = f"rtd.mean = {format_inline_toml(fit.as_table())}"
    columns_used = ", ".join(f"the {role} from {quoted(column)}" for role, column in table.columns.items())
    return Document(
        title=f"Law for the mean residence time: {table.name}",
        kind="Law fit",
        findings=[*describe_law(fit), line],
        summary=summarise_law(fit),
        sections=lambda: [
            Section(
                "Law",
                ["Paste this into the unit's table in a case, beside rtd.n.", Code(line), *build_law_content(fit)],
            ),
            Section("Means", [f"This fit takes {columns_used}.", _tabulate_means(fit)]),
        ],
        warnings=analysis.warnings,
        tables={"means.csv": _tabulate_means(fit), "coefficients.csv": tabulate_coefficients(fit)},
        inputs={table.name: table.sha256},
    )


def format_inline_toml(value: TomlValue) -> str:
    """Return a value as one line of a case file. Its text is not escaped, so it must not be a user's."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {format_inline_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(format_inline_toml, value)) + "]"
    return f'"{value}"' if isinstance(value, str) else f"{value:.15g}"


def _format_formula(fit: LawFit) -> str:
    return "a/ṁ + b/β + c/(ṁβ) + d" if fit.law == "flow-speed" else f"e/ṁ^{fit.power:g} + d"


def describe_law(fit: LawFit) -> list[str]:
    rows = zip(fit.names, fit.values, fit.std_errors, strict=True)
    estimates = ", ".join(
        f"{name} = {float(f'{value:.4g}'):g} ± {float(f'{error:.2g}'):g}" for name, value, error in rows
    )
    return [
        f"The law {_format_formula(fit)} fits {len(fit.fitted)} means with R² {fit.r2:.3f} and an RMS error of "
        f"{fit.rms:.3g} s.",
        f"With standard errors, in s, kg/h and rpm: {estimates}.",
    ]


def summarise_law(fit: LawFit) -> Summary:
    """Give the coefficients in the law's own units, as a case takes them."""
    rows = zip(fit.names, fit.values.tolist(), fit.std_errors.tolist(), strict=True)
    return {
        "law": fit.as_table(),
        "estimates": {name: {"value": value, "std_error": error} for name, value, error in rows},
        "covariance": {"paths": list(fit.names), "matrix": fit.covariance.tolist()},
        "r2": fit.r2,
        "rms": fit.rms,
    }


def tabulate_coefficients(fit: LawFit) -> pd.DataFrame:
    units = [fit.unit(name) for name in fit.names]
    return pd.DataFrame(
        {"coefficient": fit.names, "estimate": fit.values, "standard error": fit.std_errors, "unit": units}
    )


def _tabulate_means(fit: LawFit) -> pd.DataFrame:
    means = fit.means
    columns = {"flow [kg/h]": means.flow, "speed [rpm]": means.speed, "mean [s]": means.mean, "error [s]": means.error}
    columns |= {"law [s]": fit.fitted, "residual [s]": means.mean - fit.fitted}
    return pd.DataFrame({name: column for name, column in columns.items() if column is not None})


def _add_error_bars(chart: Chart, axis: str, fit: LawFit) -> Chart:
    if fit.means.error is not None:
        chart.data[-1][f"error_{axis}"] = {"array": to_json_list(fit.means.error), "thickness": 1, "width": 3}
    return chart


def _draw_law(fit: LawFit) -> Chart:
    means, (flows, speeds, surface) = fit.means, fit.grid()
    if speeds is None or means.speed is None:
        chart = Chart("The mean against the flow", "flow [kg/h]", "mean [s]", half=True).line("law", flows, surface[0])
        return _add_error_bars(chart.points("measured", means.flow, means.mean), "y", fit)
    chart = Chart("The law's mean, and the conditions tested", "flow [kg/h]", "speed [rpm]", half=True)
    chart.surface("mean [s]", flows, speeds, surface, colorscale="YlGnBu", reversescale=True, opacity=0.85)
    marker = {"color": "white", "size": 8, "line": {"color": INK, "width": 1.5}}
    points = {
        "x": to_json_list(means.flow),
        "y": to_json_list(means.speed),
        "text": [f"measured {mean:.4g} s" for mean in means.mean],
    }
    for axis, ends in (("xaxis", flows), ("yaxis", speeds)):
        chart.layout[axis]["range"] = to_json_list(ends[[0, -1]])
    return chart.trace(
        type="scatter", mode="markers", name="", showlegend=False, marker=marker, cliponaxis=False, **points
    )


def build_law_content(fit: LawFit) -> list[Content]:
    """Return the coefficients, the contour plot and the parity plot."""
    ends = [0.0, 1.05 * np.max([fit.means.mean, fit.fitted])]
    parity = Chart(f"Parity: R² {fit.r2:.3f}", "measured mean [s]", "the law's mean [s]", half=True)
    parity.line("", ends, ends, colour=7, dash=True).points("", fit.means.mean, fit.fitted, colour=0)
    weights = _WEIGHTS["equal" if fit.means.error is None else fit.weights]
    symbols = "the flow ṁ in kg/h" + (" and the speed β in rpm" if fit.law == "flow-speed" else "")
    explanation = (
        f"The mean in seconds is {_format_formula(fit)}, with {symbols}. "
        f"Each squared residual is {weights}; R² is unweighted."
    )
    return [explanation, tabulate_coefficients(fit), _draw_law(fit), _add_error_bars(parity, "x", fit)]
