"""The report of `pharmaflow rtd campaign`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pharmaflow.case.saving import CaseFile
from pharmaflow.errors import InputError
from pharmaflow.report.chart import Chart, choose_time_axis
from pharmaflow.report.document import Code, Content, Document, Section, Summary
from pharmaflow.report.inputs import build_flowsheet_section
from pharmaflow.report.rtd.law import (
    build_law_content,
    describe_law,
    format_inline_toml,
    summarise_law,
    tabulate_coefficients,
)

if TYPE_CHECKING:
    from pharmaflow.estimation.campaign.hurley import Campaign, UnitFit

_NOTE_ON_ERRORS = (
    "The error of a mean includes what the earlier units pass on to it, and the correlation of τ with R; it weights "
    "the law. Its own part leaves out the earlier units. Hurley's Eq. 15 leaves out both."
)


def build_document(campaign: Campaign) -> Document:
    """Report each unit's tests, its RTD and its law."""
    case = campaign.case
    stages, (files, case_warnings) = campaign.stages, _format_fitted_case(campaign)
    tables = {"means.csv": {stage.unit: _tabulate_means(stage) for stage in stages}}
    tables["coefficients.csv"] = {stage.unit: tabulate_coefficients(stage.law) for stage in stages if stage.law}
    tables["fit.csv"] = {stage.unit: _tabulate_samples(stage) for stage in stages}
    return Document(
        title=case.title,
        kind="Tracer campaign",
        findings=[finding for stage in stages for finding in _describe_stage(stage)],
        summary={"units": {stage.unit: _summarise_stage(stage) for stage in stages}},
        sections=lambda: [*map(_build_section, stages), build_flowsheet_section(case)],
        warnings=[*campaign.warnings, *case_warnings],
        tables={
            name: pd.concat(by_unit, names=["fitted unit"]).reset_index(0).reset_index(drop=True)
            for name, by_unit in tables.items()
            if by_unit
        },
        files=files,
        inputs=case.hashes | campaign.hashes,
        succeeded=all(stage.converged for stage in stages),
    )


def _format_fitted_case(campaign: Campaign) -> tuple[dict[str, CaseFile], list[str]]:
    """Return the fitted case as a file, or else a warning that says why there is none."""
    try:
        return {"fitted.toml": CaseFile(campaign.fitted(), ["Fitted by `pharmaflow rtd campaign`."])}, []
    except InputError as error:
        return {}, [f"No fitted case is written, because it would not be valid: {'; '.join(str(error).splitlines())}."]


def _describe_stage(stage: UnitFit) -> list[str]:
    (delay_fraction, delay_error), (ratio, error), mean = stage.delay_share, stage.ratio, stage.means.mean
    shape = f"R = {ratio:.3g} ± {error:.2g}"
    if delay_fraction < 2 * delay_error:
        shape = f"no delay can be told from none (R > {stage.ratio_at(min(delay_fraction + 2 * delay_error, 1.0)):.3g})"
    span = f"means of {mean.min():.4g} to {mean.max():.4g} s" if len(mean) > 1 else f"a mean of {mean[0]:.4g} s"
    other_units = [
        unit for unit in dict.fromkeys(u for test in stage.tests for u in test.conditions) if unit != stage.unit
    ]
    through = f", seen through {' and '.join(other_units)}" if other_units else ""
    tests = f"{len(stage.tests)} tests give" if len(stage.tests) > 1 else "one test gives"
    return [
        " ".join(
            [f"{stage.unit}{through}: {tests} {span}, and {shape}.", *(describe_law(stage.law) if stage.law else ())]
        )
    ]


def _summarise_stage(stage: UnitFit) -> Summary:
    rows = zip(stage.conditions, stage.means.mean, np.atleast_1d(stage.means.error), strict=True)  # type: ignore[arg-type]
    return {
        "rtd": stage.as_table(),
        "converged": stage.converged,
        "tank_to_delay": dict(zip(("value", "std_error"), stage.ratio, strict=True)),
        "means": [
            {"flow": flow / 3600, "speed": speed and speed / 60, "value": mean, "std_error": error}
            for (flow, speed), mean, error in rows
        ],
    } | (summarise_law(stage.law) if stage.law else {})


def _tabulate_means(stage: UnitFit) -> pd.DataFrame:
    means = stage.means
    columns = {"flow [kg/h]": means.flow, "speed [rpm]": np.nan if means.speed is None else means.speed}
    columns |= {
        "tank [s]": stage.tank_times,
        "delay [s]": (means.mean * stage.delay_share[0]).round(6),
        "mean [s]": means.mean,
    }
    errors = {"error [s]": means.error, "own part [s]": stage.own_errors, "Eq. 15 [s]": stage.equation_15}
    return pd.DataFrame({**columns, **errors, "law [s]": stage.law.fitted if stage.law else np.nan})


def _tabulate_samples(stage: UnitFit) -> pd.DataFrame:
    return pd.concat(
        pd.DataFrame({"test": test.where, "time [s]": response.time, "measured": response.values}).assign(
            fitted=response.fitted(test.rtd(stage.known.values), response.time)
        )
        for test in stage.tests
        for response in [test.response]
    )


def _draw_tests(stage: UnitFit, flow: float) -> Chart:
    """Draw the tests at one flow, less their baselines and divided by their doses."""
    tests = [test for test in stage.tests if test.conditions[stage.unit].flow == flow]
    end = max(min(test.response.time[-1], 2 * test.rtd(stage.known.values).quantile(0.99)) for test in tests)
    axis, seconds = choose_time_axis(end)
    pulses = {test.response.curve.pulse for test in tests}
    measure = " or ".join("E [1/s]" if pulse else "F" for pulse in sorted(pulses))
    chart = Chart(f"The tests at {flow:g} kg/h, and their fits", axis, measure, half=True)
    for colour, test in enumerate(tests):
        response, rtd, speed = test.response, test.rtd(stage.known.values), test.conditions[stage.unit].speed
        dose, level, slope = response.scaling(rtd)
        grid = np.linspace(0.0, min(response.time[-1], end), 300)
        normalised = (response.values - level - slope * response.time) / (dose or np.nan)
        chart.points("", response.time / seconds, normalised, colour=colour).data[-1]["marker"]["size"] = 4
        name = f"{'' if speed is None else f'{speed:g} rpm, '}R² {test.r2(stage.known.values):.3f}"
        chart.line(name, grid / seconds, response.shape(rtd, grid), colour=colour)
    chart.layout["xaxis"]["range"] = [-0.03 * end / seconds, end / seconds]
    chart.layout |= {"height": 260, "showlegend": True}
    return chart


def _build_section(stage: UnitFit) -> Section:
    content: list[Content] = []
    if table := stage.as_table():
        content.append(Code("\n".join(f"rtd.{key} = {format_inline_toml(value)}" for key, value in table.items())))
    content += build_law_content(stage.law) if stage.law else []
    content += [_NOTE_ON_ERRORS, _tabulate_means(stage).dropna(axis=1, how="all")]
    return Section(stage.unit, content + [_draw_tests(stage, flow) for flow in np.unique(stage.means.flow)])
