"""The outcome of `pharmaflow trace`: a run's genealogy, and the answer to a question about it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pharmaflow.case.validation import ValidatedCase
from pharmaflow.errors import InputError, Problem
from pharmaflow.parameters import Measure
from pharmaflow.scenarios.clock import Clock
from pharmaflow.scenarios.genealogy import queries
from pharmaflow.scenarios.genealogy.genealogy import Genealogy, Lots
from pharmaflow.scenarios.genealogy.tracker import simulate_with_lots
from pharmaflow.scenarios.run import Run

_QUESTIONS = "a lot, a period of feeding, or a time of making"


class AffectedPeriod(NamedTuple):
    """A period in which the traced material is above the threshold, the product's mass, and the traced mass in it."""

    start: float
    end: float
    mass: float
    traced: float


class AffectedPortion(NamedTuple):
    """A batch or other portion, the mass of it that is above the threshold, and the traced mass in the whole of it."""

    name: str
    start: float
    end: float
    mass: float
    traced: float


@dataclass(frozen=True, eq=False)
class ForwardAnswer:
    """Where a lot went, or what was fed in a period."""

    lot: str | None
    feeder: str | None
    fed: tuple[float, float] | None
    """The period of feeding, if that was asked about and not a lot."""
    threshold: float
    spread: queries.ForwardTrace
    periods: Sequence[AffectedPeriod]
    portions: Sequence[AffectedPortion]


@dataclass(frozen=True, eq=False)
class BackwardAnswer:
    """Where the product of a period, or of an instant, came from."""

    made: tuple[float, float]
    feeders: Sequence[str]
    tail: float
    """The fraction of the oldest and of the newest material that the times of feeding leave out."""
    sources: Sequence[queries.FeederContribution]
    portions: Sequence[str]
    """The names of the portions that hold that product."""


@dataclass(frozen=True, eq=False)
class Trace:
    """A run with its genealogy. One of the two answers is given if a question was asked."""

    run: Run
    genealogy: Genealogy
    forward: ForwardAnswer | None = None
    backward: BackwardAnswer | None = None


def _read_period(clock: Clock, first: object, last: object, keys: tuple[str, str]) -> tuple[float, float]:
    start = 0.0 if first is None else clock.read(first, keys[0])
    end = clock.duration if last is None else clock.read(last, keys[1])
    if end <= start:
        raise InputError(f"must be later than {clock.show(start)}", where=keys[1])
    return start, end


def _read_making_period(clock: Clock, made_at: object, made_until: object) -> tuple[float, float]:
    if made_until is None:
        instant = clock.read(made_at, "made_at")
        return instant, instant
    return _read_period(clock, made_at, made_until, ("made_at", "made_until"))


def _read_threshold(share: object, *, below: float) -> float | None:
    try:
        return None if share is None else Measure("%", least=1e-6, below=below).read(share)
    except InputError as error:
        raise InputError(error.under("share")) from None


def _check_one_question(questions: int, **qualifiers: object) -> None:
    if questions > 1:
        raise InputError(f"ask one thing at a time: {_QUESTIONS}")
    unused = [key for key, value in qualifiers.items() if value is not None]
    if unused and not questions:
        raise InputError([Problem(key, f"belongs to a question: {_QUESTIONS}") for key in unused])


def _find_affected_periods(lots: Lots, spread: queries.ForwardTrace) -> list[AffectedPeriod]:
    traced_masses = lots.mass_passing(spread.response, spread.periods)
    return [
        AffectedPeriod(start, end, lots.mass_between(start, end), traced)
        for (start, end), traced in zip(spread.periods.tolist(), traced_masses, strict=True)
    ]


def _find_affected_portions(tree: Genealogy, lots: Lots, spread: queries.ForwardTrace) -> list[AffectedPortion]:
    affected = []
    for portion, traced in zip(tree.portions, tree.mass_by_portion(lots, spread.response), strict=True):
        overlaps = np.vstack([np.empty((0, 2)), *(np.clip(portion.periods, *period) for period in spread.periods)])
        overlaps = overlaps[overlaps[:, 1] - overlaps[:, 0] > queries.INSTANT]
        if len(overlaps):
            mass = sum(lots.mass_between(*overlap) for overlap in overlaps)
            affected.append(AffectedPortion(portion.name, overlaps.min(), overlaps.max(), mass, traced))
    return affected


def _trace_backward(
    tree: Genealogy, lots: Lots, feeders: Sequence[str], made: tuple[float, float], tail: float
) -> BackwardAnswer:
    start, end = made
    sources = queries.trace_back(lots, feeders, start, end, tail)
    if start == end:
        names = [portion.name] if (portion := tree.portion_at(start)) else []
    else:
        names = [part.name for part in tree.portions if np.ptp(np.clip(part.periods, start, end), axis=1).any()]
    return BackwardAnswer(made, feeders, tail, sources, names)


def trace_material(
    case: ValidatedCase,
    *,
    lot: str | None = None,
    feeder: str | None = None,
    fed_from: object = None,
    fed_until: object = None,
    made_at: object = None,
    made_until: object = None,
    share: object = None,
    at: str | None = None,
) -> Trace:
    """Simulate with tracing, and follow a lot or a period of feeding forward, or some product backward."""
    case = case if at is None else case.changed({"trace.at": at}).checked()
    clock = Clock.of(case)
    by_feeding, by_product = (fed_from, fed_until) != (None, None), (made_at, made_until) != (None, None)
    _check_one_question((lot is not None) + by_feeding + by_product, feeder=feeder, share=share)
    fed = _read_period(clock, fed_from, fed_until, ("fed_from", "fed_until")) if by_feeding else None
    made = _read_making_period(clock, made_at, made_until) if by_product else None
    threshold = _read_threshold(share, below=0.5 if by_product else 1)

    run, tree = simulate_with_lots(case)
    lots = tree.lots
    assert lots is not None
    feeders, threshold = queries.select_feeders(lots, feeder), threshold or tree.spec.bounds[0]
    if made:
        return Trace(run, tree, backward=_trace_backward(tree, lots, feeders, made, threshold))
    if fed:
        spread = queries.trace_feeding(lots, feeders, *fed, threshold)
    elif lot is not None:
        spread = queries.trace_lot(lots, feeders, str(lot), threshold)
    else:
        return Trace(run, tree)
    periods, portions = _find_affected_periods(lots, spread), _find_affected_portions(tree, lots, spread)
    return Trace(run, tree, forward=ForwardAnswer(lot, feeder, fed, threshold, spread, periods, portions))
