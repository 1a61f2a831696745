"""The document of `pharmaflow trace`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pharmaflow.case.description import ValidatedCase
from pharmaflow.errors import InputError, Problem
from pharmaflow.parameters import Measure
from pharmaflow.quantities import show
from pharmaflow.report.chart import Chart, time_axis
from pharmaflow.report.document import Document, Section
from pharmaflow.report.inputs import flowsheet_section, inputs_section
from pharmaflow.report.run import lots
from pharmaflow.report.run.diversion import shade
from pharmaflow.report.timed import dated, on_page, stamped, timed_table
from pharmaflow.scenarios.clock import Clock
from pharmaflow.scenarios.diversion.review import show_mass
from pharmaflow.scenarios.genealogy import queries
from pharmaflow.scenarios.genealogy.batches import Genealogy, genealogy, passing
from pharmaflow.scenarios.genealogy.lots import UNNAMED
from pharmaflow.scenarios.run import simulate

MOST_NAMED = 6


def _some(names: Sequence[str]) -> str:
    shown = [*names[:MOST_NAMED], *([f"{len(names) - MOST_NAMED} more"] if len(names) > MOST_NAMED else [])]
    return " and ".join(filter(None, (", ".join(shown[:-1]), shown[-1])))


def _answered(base: Document, findings: list[str], summary: dict[str, Any], table: Any, section: Section) -> Document:
    return replace(
        base,
        findings=findings,
        summary={**summary, **base.summary},
        tables={"trace.csv": table, **base.tables},
        sections=lambda: [section, *base.sections()],
    )


def _forward(
    base: Document, tree: Genealogy, clock: Clock, what: str, spread: queries.Spread, share: float
) -> Document:
    at, account, limit = tree.lots.at, spread.fate.account, show(share, "%")
    periods = [
        {"start": start, "end": end, "mass": tree.lots.mass_between(start, end), "traced": traced}
        for (start, end), traced in zip(
            spread.periods.tolist(), passing(tree.lots, spread.fate, spread.periods), strict=True
        )
    ]
    rows = []
    for portion, traced in zip(tree.portions, tree.held_by(spread.fate), strict=True):
        overlaps = np.vstack([np.empty((0, 2)), *(np.clip(portion.periods, *period) for period in spread.periods)])
        overlaps = overlaps[overlaps[:, 1] - overlaps[:, 0] > queries.INSTANT]
        if len(overlaps):
            mass = sum(tree.lots.mass_between(*overlap) for overlap in overlaps)
            rows.append((portion.name, overlaps.min(), overlaps.max(), mass, traced))
    table = timed_table(
        clock, rows, ["portion", "start [s]", "end [s]", "product above the share [kg]", "traced material [kg]"]
    )
    if periods:
        when = _some([clock.between(period["start"], period["end"]) for period in periods])
        product = show_mass(sum(period["mass"] for period in periods))
        findings = [f"{what} is more than {limit} of its feeder's material in the {product} that passes {at} {when}."]
        findings += [f"That product is in {_some([row[0] for row in rows])}."] if rows else []
    else:
        peak = max(np.fmax.reduce(curve, initial=0.0) for _, curve in spread.curves.values())
        findings = [
            f"{what} is never more than {limit} of its feeder's material at {at}; its peak is {show(peak, '%', 3)}."
        ]
    fates = {
        f"passed {at}": account.passed - account.returned,
        "left elsewhere": account.elsewhere,
        "is still inside": account.inside,
    }
    total = account.first + account.fed
    if went := [f"{show_mass(mass)} {fate}" for fate, mass in fates.items() if mass > lots.TRACE * total]:
        whole = f"All {went[0]}." if len(went) == 1 else f"Of its {show_mass(total)}, {_some(went)}."
        findings.append(whole)
    axis, seconds = time_axis(clock.duration)
    chart = Chart(f"{what}, at {at}", axis, "share of its feeder's material [%]")
    for feeder, (times, curve) in spread.curves.items():
        chart.line(feeder, times / seconds, 100 * curve)
    shade(chart.level(100 * share, limit), spread.periods, seconds)
    summary = {
        "periods": [stamped(clock, period, "start", "end") for period in periods],
        "portions": [r[0] for r in rows],
    }
    section = Section("Where it went", [dated(clock, chart), *([on_page(table)] if rows else [])])
    return _answered(base, findings, summary, table, section)


def _fed(source: queries.Source, clock: Clock) -> str:
    if source.latest is None:
        return "fed before the run"
    if source.earliest is None:
        return f"fed from before the run to {clock.show(source.latest)}"
    return f"fed {clock.between(source.earliest, source.latest)}"


def _backward(
    base: Document, tree: Genealogy, clock: Clock, feeders: list[str], made: tuple[float, float], share: float
) -> Document:
    (start, end), at = made, tree.lots.at
    found = queries.sources(tree.lots, feeders, start, end, share)
    when = f"at {clock.show(start)}" if start == end else clock.between(start, end)
    if start == end:
        portions = [portion.name] if (portion := tree.portion_at(start)) else []
    else:
        portions = [p.name for p in tree.portions if np.ptp(np.clip(p.periods, start, end), axis=1).any()]
    findings = [f"The product that passes {at} {when} is in {_some(portions)}."] if found and portions else []
    findings += [] if found else [f"Nothing from {_some(feeders)} passes {at} {when}."]
    for source in found:
        parts = [f"{show(part, '%', 3)} lot {lot}" for lot, part in source.lots.items() if lot != UNNAMED or part < 1]
        findings.append(f"{source.feeder}: {', '.join([*([_some(parts)] if parts else []), _fed(source, clock)])}.")
    total = sum(source.mass for source in found)
    rows = [(s.feeder, lot, 100 * part, s.earliest, s.median, s.latest) for s in found for lot, part in s.lots.items()]
    columns = ["feeder", "lot", "share of feeder [%]", "fed from [s]", "half fed by [s]", "fed until [s]"]
    table = timed_table(clock, rows, columns)
    entries = [{k: v for k, v in s._asdict().items() if k != "mass"} | {"share": s.mass / total} for s in found]
    summary = {"sources": [stamped(clock, e, "earliest", "median", "latest") for e in entries], "portions": portions}
    note = (
        f"The times of feeding leave out the oldest and the newest {show(share, '%')}. An empty time is before the run."
    )
    return _answered(base, findings, summary, table, Section("Where it came from", [on_page(table), note]))


def _period(clock: Clock, given: dict[str, Any], first: str, last: str) -> tuple[float, float]:
    start = 0.0 if given[first] is None else clock.read(given[first], first)
    end = clock.duration if given[last] is None else clock.read(given[last], last)
    if end <= start:
        raise InputError(f"must be later than {clock.show(start)}", where=last)
    return start, end


def document(
    case: ValidatedCase,
    *,
    lot: str | None = None,
    feeder: str | None = None,
    fed_from: Any = None,
    fed_until: Any = None,
    made_at: Any = None,
    made_until: Any = None,
    share: Any = None,
    at: str | None = None,
) -> Document:
    case = case if at is None else case.changed({"trace.at": at}).checked()
    clock, times = (
        Clock.of(case),
        {"fed_from": fed_from, "fed_until": fed_until, "made_at": made_at, "made_until": made_until},
    )
    by_feeding, by_product = (fed_from, fed_until) != (None, None), (made_at, made_until) != (None, None)
    if (asked := (lot is not None) + by_feeding + by_product) > 1:
        raise InputError("ask one thing at a time: a lot, a period of feeding, or a time of making")
    if not asked and (
        unused := [key for key, value in {"feeder": feeder, "share": share}.items() if value is not None]
    ):
        raise InputError(
            [Problem(key, "belongs to a question: a lot, a period of feeding, or a time of making") for key in unused]
        )
    period = _period(clock, times, "fed_from", "fed_until") if by_feeding else (0.0, 0.0)
    if by_product:
        period = (
            (clock.read(made_at, "made_at"),) * 2
            if made_until is None
            else _period(clock, times, "made_at", "made_until")
        )
    try:
        threshold = None if share is None else Measure("%", least=1e-6, below=0.5 if by_product else 1).read(share)
    except InputError as error:
        raise InputError(error.under("share")) from None

    run = simulate(case, tracing=True)
    tree = genealogy(run)
    feeders, threshold = queries.chosen_feeders(tree.lots, feeder), threshold or tree.spec.bounds[0]
    base = Document(
        title=case.title,
        kind="Traceability",
        findings=lots.findings(tree, clock),
        summary={"route": run.trajectory.route, **lots.summary(tree, clock)},
        sections=lambda: [*lots.sections(tree, clock), flowsheet_section(case), inputs_section(case)],
        warnings=[*run.warnings, *lots.warnings(tree, clock)],
        tables=lots.tables(tree, clock),
        inputs=case.hashes,
    )
    if lot is not None:
        spread = queries.spread_of_lot(tree.lots, feeders, str(lot), threshold)
        return _forward(base, tree, clock, f"Lot {lot} of {_some(list(spread.curves))}", spread, threshold)
    if by_feeding:
        spread = queries.spread_of_feeding(tree.lots, feeders, *period, threshold)
        return _forward(
            base, tree, clock, f"What {feeder or 'the feeders'} fed {clock.between(*period)}", spread, threshold
        )
    return _backward(base, tree, clock, feeders, period, threshold) if by_product else base
