"""The report of `pharmaflow trace`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from pharmaflow.quantities import show
from pharmaflow.report.chart import Chart, choose_time_axis
from pharmaflow.report.clock_times import add_clock_times, label_time_origin, tabulate_with_clock, tidy_for_page
from pharmaflow.report.document import Document, Section, Summary
from pharmaflow.report.inputs import build_flowsheet_section, build_inputs_section
from pharmaflow.report.run import lots
from pharmaflow.report.run.diversion import shade_periods
from pharmaflow.report.series import tabulate_tag
from pharmaflow.scenarios.clock import Clock
from pharmaflow.scenarios.diversion.review import show_mass
from pharmaflow.scenarios.genealogy.lots import UNNAMED, TracerAccount
from pharmaflow.scenarios.genealogy.queries import FeederContribution

if TYPE_CHECKING:
    from pharmaflow.scenarios.genealogy.trace import BackwardAnswer, ForwardAnswer, Trace

MOST_NAMED = 6


class _AnswerReport(NamedTuple):
    """What the answer to a question adds to the report of the genealogy."""

    findings: list[str]
    summary: Summary
    table: pd.DataFrame
    section: Section


def _join_names(names: Sequence[str]) -> str:
    """Join names as "a, b and c", and count those that are too many to list."""
    listed = [*names[:MOST_NAMED], *([f"{len(names) - MOST_NAMED} more"] if len(names) > MOST_NAMED else [])]
    return " and ".join(filter(None, (", ".join(listed[:-1]), listed[-1])))


def _name_material(trace: ForwardAnswer, clock: Clock) -> str:
    if trace.fed:
        return f"What {trace.feeder or 'the feeders'} fed {clock.between(*trace.fed)}"
    return f"Lot {trace.lot} of {_join_names(list(trace.spread.curves))}"


def _describe_affected_product(trace: ForwardAnswer, at: str, clock: Clock) -> list[str]:
    material, limit = _name_material(trace, clock), show(trace.threshold, "%")
    if not trace.periods:
        peak = show(max(np.fmax.reduce(curve, initial=0.0) for _, curve in trace.spread.curves.values()), "%", 3)
        return [f"{material} is never more than {limit} of its feeder's material at {at}; its peak is {peak}."]
    when = _join_names([clock.between(period.start, period.end) for period in trace.periods])
    product = show_mass(sum(period.mass for period in trace.periods))
    findings = [f"{material} is more than {limit} of its feeder's material in the {product} that passes {at} {when}."]
    if trace.portions:
        findings.append(f"That product is in {_join_names([portion.name for portion in trace.portions])}.")
    return findings


def _describe_balance(balance: TracerAccount, at: str) -> list[str]:
    masses = {
        f"passed {at}": balance.passed - balance.returned,
        "left elsewhere": balance.elsewhere,
        "is still inside": balance.inside,
    }
    total = balance.first + balance.fed
    parts = [f"{show_mass(mass)} {destination}" for destination, mass in masses.items() if mass > lots.ROUNDING * total]
    if len(parts) > 1:
        return [f"Of its {show_mass(total)}, {_join_names(parts)}."]
    return [f"All {part}." for part in parts]


def _draw_spread(trace: ForwardAnswer, at: str, clock: Clock) -> Chart:
    axis, seconds = choose_time_axis(clock.duration)
    chart = Chart(f"{_name_material(trace, clock)}, at {at}", axis, "share of its feeder's material [%]")
    for feeder, (times, curve) in trace.spread.curves.items():
        chart.line(feeder, times / seconds, 100 * curve)
    chart.level(100 * trace.threshold, show(trace.threshold, "%"))
    shade_periods(chart, trace.spread.periods, seconds)
    return label_time_origin(clock, chart)


def _report_forward(trace: ForwardAnswer, at: str, clock: Clock) -> _AnswerReport:
    columns = ["portion", "start [s]", "end [s]", "product above the share [kg]", "traced material [kg]"]
    table = tabulate_with_clock(clock, trace.portions, columns)
    findings = [*_describe_affected_product(trace, at, clock), *_describe_balance(trace.spread.response.account, at)]
    summary = {
        "periods": [add_clock_times(clock, period._asdict(), "start", "end") for period in trace.periods],
        "portions": [portion.name for portion in trace.portions],
    }
    section = Section(
        "Where it went", [_draw_spread(trace, at, clock), *([tidy_for_page(table)] if trace.portions else [])]
    )
    return _AnswerReport(findings, summary, table, section)


def _describe_feeding_time(source: FeederContribution, clock: Clock) -> str:
    if source.latest is None:
        return "fed before the run"
    if source.earliest is None:
        return f"fed from before the run to {clock.show(source.latest)}"
    return f"fed {clock.between(source.earliest, source.latest)}"


def _describe_sources(trace: BackwardAnswer, at: str, clock: Clock) -> list[str]:
    start, end = trace.made
    when = f"at {clock.show(start)}" if start == end else clock.between(start, end)
    if not trace.sources:
        return [f"Nothing from {_join_names(trace.feeders)} passes {at} {when}."]
    findings = [f"The product that passes {at} {when} is in {_join_names(trace.portions)}."] if trace.portions else []
    for source in trace.sources:
        parts = [f"{show(part, '%', 3)} lot {lot}" for lot, part in source.lots.items() if lot != UNNAMED or part < 1]
        composition = f"{_join_names(parts)}, " if parts else ""
        findings.append(f"{source.feeder}: {composition}{_describe_feeding_time(source, clock)}.")
    return findings


def _report_backward(trace: BackwardAnswer, at: str, clock: Clock) -> _AnswerReport:
    total = sum(source.mass for source in trace.sources)
    rows, entries = [], []
    for source in trace.sources:
        times = source.earliest, source.median, source.latest
        rows += [(source.feeder, lot, 100 * fraction, *times) for lot, fraction in source.lots.items()]
        entry = source._asdict()
        entry["share"] = entry.pop("mass") / total
        entries.append(add_clock_times(clock, entry, "earliest", "median", "latest"))
    columns = ["feeder", "lot", "share of feeder [%]", "fed from [s]", "half fed by [s]", "fed until [s]"]
    table = tabulate_with_clock(clock, rows, columns)
    tail = show(trace.tail, "%")
    note = f"The times of feeding leave out the oldest and the newest {tail}. An empty time is before the run."
    summary = {"sources": entries, "portions": trace.portions}
    section = Section("Where it came from", [tidy_for_page(table), note])
    return _AnswerReport(_describe_sources(trace, at, clock), summary, table, section)


def _add_answer(document: Document, answer: _AnswerReport) -> Document:
    return replace(
        document,
        findings=answer.findings,
        summary={**answer.summary, **document.summary},
        tables={"trace.csv": answer.table, **document.tables},
        sections=lambda: [answer.section, *document.sections()],
    )


def build_document(trace: Trace) -> Document:
    """Report the genealogy, led by the answer if a question was asked."""
    run, genealogy, case = trace.run, trace.genealogy, trace.run.case
    clock = Clock.of(case)
    document = Document(
        title=case.title,
        kind="Traceability",
        findings=lots.describe_lots(genealogy, clock),
        summary={"route": run.trajectory.route, **lots.summarise_lots(genealogy, clock)},
        sections=lambda: [
            *lots.build_sections(genealogy, clock),
            build_flowsheet_section(case),
            build_inputs_section(case),
        ],
        warnings=[*run.warnings, *lots.list_warnings(genealogy, clock)],
        tables=lots.tabulate_lots(genealogy, clock),
        inputs=case.hashes,
        series=lambda tag: tabulate_tag(run, tag),
        case=case,
    )
    if trace.forward:
        return _add_answer(document, _report_forward(trace.forward, genealogy.at, clock))
    if trace.backward:
        return _add_answer(document, _report_backward(trace.backward, genealogy.at, clock))
    return document
