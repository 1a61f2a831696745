"""What a run's report says about the correction of its prediction."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pharmaflow.errors import quoted
from pharmaflow.flowsheet.periods import true_ranges
from pharmaflow.flowsheet.signals import Array
from pharmaflow.quantities import scale, show
from pharmaflow.report.document import Content, Document, Section
from pharmaflow.report.run.diversion import shade_periods
from pharmaflow.report.trends import start_time_chart
from pharmaflow.scenarios.clock import Clock

if TYPE_CHECKING:
    from pharmaflow.scenarios.correction.replay import Correction
    from pharmaflow.scenarios.run import Run


def _plain(run: Run, correction: Correction, tag: str) -> Array:
    return np.interp(correction.time, run.trajectory.time, run.trajectory[tag])


def _alarms(run: Run, correction: Correction) -> Array:
    gaps = [np.abs(own - _plain(run, correction, tag)) for tag, own in correction.potencies.items()]
    firsts, lasts = true_ranges(np.fmax.reduce(gaps) > correction.setup.table.alarm)
    return np.column_stack([correction.time[firsts], correction.time[lasts]])


def _list_warnings(run: Run, correction: Correction, alarms: Array) -> list[str]:
    setup, counts, measured = correction.setup, correction.counts, {one.tag for one in run.case.measurements}
    warnings = [
        f"No data measure {quoted(tag)}, so it corrects nothing." for tag in setup.instruments if tag not in measured
    ]
    if len(alarms):
        warnings.append(
            f"ALARM: the corrected and plain predictions part by more than {show(setup.table.alarm, '%')}, first at "
            f"{Clock.of(run.case).show(alarms[0, 0])}. A feeder or an instrument is off; only assays can tell which."
        )
    if correction.reached_bound:
        warnings.append("The correction reached correction.max_error, so the real error may be larger.")
    if late := counts["too late"]:
        warnings.append(f"{late} results came too late to correct anything; lengthen the delay in correction.measured.")
    return warnings


def _tabulate(run: Run, correction: Correction) -> pd.DataFrame:
    columns = {"time [s]": correction.time}
    for tag, values in correction.potencies.items():
        columns |= {f"{tag} [%]": 100 * _plain(run, correction, tag), f"{tag} corrected [%]": 100 * values}
    columns |= {f"{path} [%]": 100 * values for path, values in correction.calibration_errors.items()}
    for tag, values in correction.offsets.items():
        unit = run.case.scenario.reading(tag).unit
        columns[f"{tag} offset [{unit}]"] = scale(unit).from_si(values, difference=True)
    return pd.DataFrame(columns)


def _build_section(run: Run, correction: Correction, alarms: Array) -> Section:
    content: list[Content] = []
    for tag, values in correction.potencies.items():
        title = f"{tag}; the alarm is raised where it is shaded"
        chart, seconds = start_time_chart(run.case.scenario, title, "share of target [%]")
        chart.line("plain", correction.time / seconds, 100 * _plain(run, correction, tag), colour=0)
        chart.line("corrected", correction.time / seconds, 100 * values, colour=2)
        shade_periods(chart, alarms, seconds, colour=1)
        content.append(chart)
    chart, seconds = start_time_chart(run.case.scenario, "Estimated calibration errors", "share of the rate [%]")
    for path, values in correction.calibration_errors.items():
        chart.line(path, correction.time / seconds, 100 * values)
    return Section("Correction", [*content, chart])


def add_correction(document: Document, run: Run, correction: Correction) -> Document:
    """Return a run's report with the corrected prediction beside the plain one."""
    alarms, errors = _alarms(run, correction), {path: own[-1] for path, own in correction.calibration_errors.items()}
    estimates = ", ".join(f"{path} is {100 * error:+.1f} %" for path, error in errors.items())
    summary = {
        "calibration_errors": errors,
        "offsets": {tag: values[-1] for tag, values in correction.offsets.items()},
        "results": dict(correction.counts),
        "alarms": [{"start": start, "end": end} for start, end in alarms.tolist()],
    }
    return replace(
        document,
        findings=[*document.findings, f"Corrected from {correction.counts['used']} results, {estimates} at the end."],
        summary={**document.summary, "correction": summary},
        sections=lambda: [*document.sections(), _build_section(run, correction, alarms)],
        warnings=[*_list_warnings(run, correction, alarms), *document.warnings],
        tables={**document.tables, "correction.csv": _tabulate(run, correction)},
    )
