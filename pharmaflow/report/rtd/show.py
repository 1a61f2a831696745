"""The report of `pharmaflow rtd show`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pharmaflow.quantities import show
from pharmaflow.report.document import Content, Document, Section, Summary
from pharmaflow.report.rtd import show_charts as charts
from pharmaflow.rtd.base import RTD
from pharmaflow.scenarios.rtd_design.feeders import FeederRecord
from pharmaflow.scenarios.rtd_design.line import LineDesign
from pharmaflow.scenarios.rtd_design.sampling import SamplingAdvice

if TYPE_CHECKING:
    from pharmaflow.scenarios.rtd_design.analysis import Funnel, LineAnalysis


def build_document(analysis: LineAnalysis) -> Document:
    """Report a line's residence times, the disturbances that it tolerates, and how to sample it."""
    case, line = analysis.case, analysis.line
    return Document(
        title=case.title,
        kind="Residence times",
        findings=_describe_line(analysis),
        summary=_summarise_line(analysis),
        sections=lambda: _build_sections(analysis),
        warnings=[*case.warnings, *line.warnings],
        tables={"rtd.csv": _tabulate_curves(line), "funnel.csv": _tabulate_funnels(analysis.funnels)},
        inputs=case.hashes,
    )


def _summarise_line(analysis: LineAnalysis) -> Summary:
    line, sampling = analysis.line, analysis.sampling
    return {
        "product": {"unit": line.product, "component": line.component, "lower": line.spec[0], "upper": line.spec[1]},
        "units": analysis.units,
        "feeders": analysis.feeders,
        "sampling": sampling
        and sampling._asdict() | {"detections": [detection._asdict() for detection in sampling.detections]},
    }


def _format_time(seconds: float) -> str:
    return "infinite" if math.isinf(seconds) else show(seconds, "s" if seconds < 7200 else "h")


def _format_mass(kilograms: float) -> str:
    return show(kilograms, "g" if kilograms < 1 else "kg", 3)


def _describe_main_feeder(analysis: LineAnalysis) -> list[str]:
    line = analysis.line
    feeder = line.paths[0].feeder
    figures = analysis.feeders[feeder]
    mean, sd, t10, t50, t90 = (_format_time(figures[key]) for key in ("mean", "sd", "t10", "t50", "t90"))
    holdup = sum(stage.holdup for name, stage in line.stages.items() if name not in analysis.feeders)
    limits = " to ".join(show(limit, "%") for limit in line.spec)
    longest, lump = figures["longest_upset"], _format_mass(figures["largest_lump"])
    duration = "however long it lasts" if math.isinf(longest) else f"for {_format_time(longest)}"
    findings = [
        f"From {feeder} to the outlet of {line.product}, the mean residence time is {mean} and the sd is {sd}; "
        f"10, 50 and 90 % have left by {t10}, {t50} and {t90}. The line holds {_format_mass(holdup)}.",
        f"At constant throughput, the potency of {line.component} stays within {limits} if {feeder} is off by "
        f"±{show(line.options.upset, '%')} {duration}, or drops a lump of up to {lump}.",
    ]
    if math.isfinite(figures["cutoff"]):
        period = _format_time(1 / figures["cutoff"])
        findings.append(f"Fluctuations with a period below {period} are damped at least tenfold.")
    return findings


def _format_intervals(sampling: SamplingAdvice) -> str:
    return f"{_format_time(sampling.shortest_interval)} to {_format_time(sampling.longest_interval)}"


def _describe_line(analysis: LineAnalysis) -> list[str]:
    findings = _describe_main_feeder(analysis)
    for name, figures in analysis.feeders.items():
        if "rsd_fed" in figures:
            as_fed, at_outlet = (show(figures[key], "%", 3) for key in ("rsd_fed", "rsd_out"))
            findings.append(f"The relative sd of {name} is {as_fed} as fed and {at_outlet} at the outlet.")
    if sampling := analysis.sampling:
        alarm, limit = show(sampling.tightened_limit, "%", 5), show(analysis.line.spec[1], "%")
        findings.append(
            f"Measure the product every {_format_intervals(sampling)}, and alarm at {alarm} to see any lump that "
            f"reaches {limit}."
        )
    return findings


def _group_feeders_by_rtd(line: LineDesign) -> dict[str, RTD]:
    """Return each different RTD to the product, named by the feeders that share it."""
    feeders: dict[RTD, list[str]] = {}
    for path in line.paths:
        feeders.setdefault(path.rtd, []).append(path.feeder)
    return {", ".join(names): rtd for rtd, names in feeders.items()}


def _tabulate_curves(line: LineDesign) -> pd.DataFrame:
    rtds = {name: stage.rtd for name, stage in line.stages.items()} | {
        f"{path.feeder} to {line.product}": path.rtd for path in line.paths
    }
    end = max(float(rtd.quantile(0.999)) for rtd in set(rtds.values())) or 1.0
    step = 10.0 ** math.floor(math.log10(end / 500))
    time = step * np.arange(math.ceil(end / step) + 1)
    columns = {"time [s]": time}
    for name, rtd in rtds.items():
        columns |= {f"{name}.E [1/s]": rtd.E(time), f"{name}.F": rtd.F(time)}
    return pd.DataFrame(columns)


def _tabulate_funnels(funnels: Mapping[str, Funnel]) -> pd.DataFrame:
    tables = []
    for feeder, (sizes, durations, potency) in funnels.items():
        duration, size = np.meshgrid(durations, 100 * sizes)
        columns = {"size [%]": size, "duration [s]": duration, "worst potency [%]": 100 * potency}
        tables.append(pd.DataFrame({"feeder": feeder} | {name: grid.ravel() for name, grid in columns.items()}))
    return pd.concat(tables, ignore_index=True)


def _tabulate_figures(
    name_heading: str, rows: Mapping[str, Mapping[str, float]], columns: dict[str, tuple[str, float]]
) -> pd.DataFrame:
    """Make a table of entries of the summary. `columns` gives each key's heading and its factor from SI."""

    def format_cell(value: float) -> float | str:
        return "∞" if math.isinf(value) else float(f"{value:.4g}") if abs(value) > 1e-6 or value != value else 0.0

    return pd.DataFrame(
        {name_heading: name}
        | {title: format_cell(row[key] * factor) for key, (title, factor) in columns.items() if key in row}
        for name, row in rows.items()
    )


_RTD_COLUMNS = {key: (f"{key} [s]", 1.0) for key in ("mean", "sd", "delay", "t10", "t50", "t90")} | {
    "holdup": ("hold-up [kg]", 1.0),
    "bypass": ("bypass [%]", 100.0),
}


def _build_sections(analysis: LineAnalysis) -> list[Section]:
    line, sampling = analysis.line, analysis.sampling
    to_product, units = _group_feeders_by_rtd(line), {name: stage.rtd for name, stage in line.stages.items()}
    upset, feeders = show(line.options.upset, "%"), analysis.feeders
    allowances = {
        "largest_added_lump": ("largest lump [g]", 1e3),
        "longest_overfeed": (f"{upset} too fast for [s]", 1.0),
        "longest_underfeed": (f"{upset} too slow for [s]", 1.0),
        "longest_stoppage": ("stopped for [s]", 1.0),
    }
    bypass = "Bypass is the share that has left by a tenth of the mean; an ideal stirred tank's is 9.5 %."
    return [
        Section(
            f"From the feeders to {line.product}",
            [_tabulate_figures("feeder", feeders, _RTD_COLUMNS), *charts.draw_distributions(to_product)],
        ),
        Section(
            "Units",
            [_tabulate_figures("unit", analysis.units, _RTD_COLUMNS), bypass, *charts.draw_distributions(units)]
            if units
            else [],
        ),
        Section(
            "Upsets",
            [
                "An upset between the red lines leaves the product in specification. The throughput is taken as "
                "constant, so the component takes the place of other material.",
                *(
                    charts.draw_funnel(line, path, analysis.funnels[path.feeder])
                    for path in line.paths
                    if path.of_component
                ),
                f"When one feeder alone goes wrong, the throughput changes with it. This is what each can do before "
                f"{line.component} leaves its specification, with the residence times as they are at the start.",
                _tabulate_figures("feeder", feeders, allowances),
            ],
        ),
        Section(
            "Fluctuations",
            [
                charts.draw_filterability(f"Filterability from the feeders to {line.product}", to_product),
                *([charts.draw_filterability("Filterability of each unit", units)] if units else []),
                *_build_spectra(line.records),
            ],
        ),
        Section("Sampling", _build_sampling(line, sampling)),
    ]


def _build_spectra(records: dict[str, FeederRecord]) -> list[Content]:
    if not records:
        return [
            "To see a feeder's spectrum before and after the line, bind its logged rate in [[data]] or give it noise."
        ]
    variances = pd.DataFrame(
        {
            "feeder": name,
            "relative sd as fed [%]": 100 * record.rsd_fed,
            "at the outlet [%]": 100 * record.rsd_out,
            "variance passed [%]": 100 * (record.rsd_out / record.rsd_fed) ** 2,
            "sampled every [s]": record.period,
        }
        for name, record in records.items()
    )
    return [variances, *(charts.draw_spectrum(name, record.spectrum, record.mean) for name, record in records.items())]


def _build_sampling(line: LineDesign, sampling: SamplingAdvice | None) -> list[Content]:
    if sampling is None:
        return [
            "The response to a lump has no finite peak or no finite standard deviation, so no sampling interval "
            "follows from it. A lump can pass between any two samples."
        ]
    limit, alarm = show(line.spec[1], "%"), show(sampling.tightened_limit, "%", 5)
    table = pd.DataFrame(
        [(100 * fraction, at_limit, tightened) for fraction, at_limit, tightened in sampling.detections],
        columns=[
            f"out of specification [% of a {show(line.options.batch, 'min')} batch]",
            f"certain at {limit}: every [s]",
            f"certain at {alarm}: every [s]",
        ],
    )
    explanation = (
        f"Sampling every {_format_intervals(sampling)} puts five to three "
        f"measurements across two standard deviations. A lump that just reaches {limit} stays above {alarm} for one "
        "standard deviation, so that limit catches it. The sensor's own error is not allowed for."
    )
    return [explanation, table, charts.draw_detection_chance(line, sampling)]
