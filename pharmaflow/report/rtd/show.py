"""The outcome of `pharmaflow rtd show`."""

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
from pharmaflow.scenarios.rtd_design.feeders import Record
from pharmaflow.scenarios.rtd_design.line import Design
from pharmaflow.scenarios.rtd_design.sampling import Advice

if TYPE_CHECKING:
    from pharmaflow.scenarios.rtd_design.analysis import Funnel, LineAnalysis


def build_document(analysis: LineAnalysis) -> Document:
    case, line = analysis.case, analysis.line
    return Document(
        title=case.title,
        kind="Residence times",
        findings=_findings(analysis),
        summary=_summary(analysis),
        sections=lambda: _sections(analysis),
        warnings=[*case.warnings, *line.warnings],
        tables={"rtd.csv": _curves(line), "funnel.csv": _funnels(analysis.funnels)},
        inputs=case.hashes,
    )


def _summary(analysis: LineAnalysis) -> Summary:
    line, sampling = analysis.line, analysis.sampling
    return {
        "product": {"unit": line.product, "component": line.component, "lower": line.spec[0], "upper": line.spec[1]},
        "units": analysis.units,
        "feeders": analysis.feeders,
        "sampling": sampling and sampling._asdict() | {"detections": [one._asdict() for one in sampling.detections]},
    }


def _time(seconds: float) -> str:
    return "infinite" if math.isinf(seconds) else show(seconds, "s" if seconds < 7200 else "h")


def _mass(kilograms: float) -> str:
    return show(kilograms, "g" if kilograms < 1 else "kg", 3)


def _findings(analysis: LineAnalysis) -> list[str]:
    line, sampling = analysis.line, analysis.sampling
    main = line.paths[0].feeder
    found, limits = analysis.feeders[main], " to ".join(show(limit, "%") for limit in line.spec)
    lasting = "however long it lasts" if math.isinf(found["longest_upset"]) else f"for {_time(found['longest_upset'])}"
    held = sum(stage.holdup for name, stage in line.stages.items() if name not in analysis.feeders)
    findings = [
        f"From {main} to the outlet of {line.product}, the mean residence time is {_time(found['mean'])} and the sd is "
        f"{_time(found['sd'])}; 10, 50 and 90 % have left by {_time(found['t10'])}, {_time(found['t50'])} and "
        f"{_time(found['t90'])}. The line holds {_mass(held)}.",
        f"At constant throughput, the potency of {line.component} stays within {limits} if {main} is off by "
        f"±{show(line.options.upset, '%')} {lasting}, or drops a lump of up to {_mass(found['largest_lump'])}.",
    ]
    if math.isfinite(found["cutoff"]):
        findings.append(f"Fluctuations with a period below {_time(1 / found['cutoff'])} are damped at least tenfold.")
    findings += [
        f"The relative sd of {name} is {show(one['rsd_fed'], '%', 3)} as fed and {show(one['rsd_out'], '%', 3)} at the "
        "outlet."
        for name, one in analysis.feeders.items()
        if "rsd_fed" in one
    ]
    if sampling:
        findings.append(
            f"Measure the product every {_time(sampling.shortest_interval)} to {_time(sampling.longest_interval)}, and "
            f"alarm at {show(sampling.tightened_limit, '%', 5)} to see any lump that reaches {show(line.spec[1], '%')}."
        )
    return findings


def _by_route(line: Design) -> dict[str, RTD]:
    """Each different distribution to the product, named by the feeders that share it."""
    feeders: dict[RTD, list[str]] = {}
    for path in line.paths:
        feeders.setdefault(path.rtd, []).append(path.feeder)
    return {", ".join(names): rtd for rtd, names in feeders.items()}


def _curves(line: Design) -> pd.DataFrame:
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


def _funnels(funnels: Mapping[str, Funnel]) -> pd.DataFrame:
    tables = []
    for feeder, (sizes, durations, potency) in funnels.items():
        duration, size = np.meshgrid(durations, 100 * sizes)
        columns = {"size [%]": size, "duration [s]": duration, "worst potency [%]": 100 * potency}
        tables.append(pd.DataFrame({"feeder": feeder} | {name: grid.ravel() for name, grid in columns.items()}))
    return pd.concat(tables, ignore_index=True)


def _table(first: str, rows: Mapping[str, Mapping[str, float]], columns: dict[str, tuple[str, float]]) -> pd.DataFrame:
    """Summary entries as a table. `columns` gives each key's heading and its factor from SI."""

    def cell(value: float) -> float | str:
        return "∞" if math.isinf(value) else float(f"{value:.4g}") if abs(value) > 1e-6 or value != value else 0.0

    return pd.DataFrame(
        {first: name} | {title: cell(row[key] * factor) for key, (title, factor) in columns.items() if key in row}
        for name, row in rows.items()
    )


_TIMES = {key: (f"{key} [s]", 1.0) for key in ("mean", "sd", "delay", "t10", "t50", "t90")} | {
    "holdup": ("hold-up [kg]", 1.0),
    "bypass": ("bypass [%]", 100.0),
}


def _sections(analysis: LineAnalysis) -> list[Section]:
    line, sampling = analysis.line, analysis.sampling
    routes, units = _by_route(line), {name: stage.rtd for name, stage in line.stages.items()}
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
            [_table("feeder", feeders, _TIMES), *charts.distribution_charts(routes)],
        ),
        Section(
            "Units",
            [_table("unit", analysis.units, _TIMES), bypass, *charts.distribution_charts(units)] if units else [],
        ),
        Section(
            "Upsets",
            [
                "An upset between the red lines leaves the product in specification. The throughput is taken as "
                "constant, so the component takes the place of other material.",
                *(
                    charts.funnel_chart(line, path, analysis.funnels[path.feeder])
                    for path in line.paths
                    if path.of_component
                ),
                f"When one feeder alone goes wrong, the throughput changes with it. This is what each can do before "
                f"{line.component} leaves its specification, with the residence times as they are at the start.",
                _table("feeder", feeders, allowances),
            ],
        ),
        Section(
            "Fluctuations",
            [
                charts.filter_chart(f"Filterability from the feeders to {line.product}", routes),
                *([charts.filter_chart("Filterability of each unit", units)] if units else []),
                *_spectra(line.records),
            ],
        ),
        Section("Sampling", _sampling(line, sampling)),
    ]


def _spectra(fed: dict[str, Record]) -> list[Content]:
    if not fed:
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
        for name, record in fed.items()
    )
    return [variances, *(charts.spectrum_chart(name, one.spectrum, one.mean) for name, one in fed.items())]


def _sampling(line: Design, sampling: Advice | None) -> list[Content]:
    if sampling is None:
        return [
            "The response to a lump has no finite peak or no finite standard deviation, so no sampling interval "
            "follows from it. A lump can pass between any two samples."
        ]
    limit, alarm = show(line.spec[1], "%"), show(sampling.tightened_limit, "%", 5)
    table = pd.DataFrame(
        [(100 * share, plain, tightened) for share, plain, tightened in sampling.detections],
        columns=[
            f"out of specification [% of a {show(line.options.batch, 'min')} batch]",
            f"certain at {limit}: every [s]",
            f"certain at {alarm}: every [s]",
        ],
    )
    words = (
        f"Sampling every {_time(sampling.shortest_interval)} to {_time(sampling.longest_interval)} puts five to three "
        f"measurements across two standard deviations. A lump that just reaches {limit} stays above {alarm} for one "
        "standard deviation, so that limit catches it. The sensor's own error is not allowed for."
    )
    return [words, table, charts.detection_chart(line, sampling)]
