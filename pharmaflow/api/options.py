"""The options of each verb, as an editor and a type checker see them. `docs/reference.md` says what each one means."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, timedelta
from functools import wraps
from os import PathLike
from typing import Any, Literal, ParamSpec, Protocol, TypeAlias, TypedDict, TypeVar

from pharmaflow.errors import InputError, Problem, quoted, suggest


class PintQuantity(Protocol):
    """A quantity of any Pint registry."""

    def to_base_units(self) -> Any: ...


Amount: TypeAlias = str | float | PintQuantity
"""A quantity, such as "2 kg/h". A bare number serves only where no unit is due."""
Duration: TypeAlias = str | timedelta | PintQuantity
Moment: TypeAlias = Duration | datetime
"""A time since the start, or a clock time."""
Names: TypeAlias = str | Sequence[str]
Table: TypeAlias = Mapping[str, Any]
"""A nested table, with the keys that it has in a case file."""
Route: TypeAlias = Literal["auto", "convolve", "integrate", "collocate"]
Start: TypeAlias = Literal["steady", "empty"]


class RunOptions(TypedDict, total=False):
    duration: Duration
    step: Duration
    start: Start


class EstimateOptions(TypedDict, total=False):
    vary: Table
    experiments: Table
    loss: Literal["likelihood", "least-squares", "robust"]
    starts: int
    seed: int
    iterations: int
    profile: bool
    bands: Sequence[str]


class OptimiseOptions(TypedDict, total=False):
    minimise: str | Table
    maximise: str | Table
    vary: Table
    profile: Table
    subject_to: Table
    scenarios: Table
    over: Literal["mean", "worst"]
    trade_off: bool | Table
    starts: int


class StudyOptions(TypedDict, total=False):
    out: str | PathLike[str] | None
    workers: int | None
    scheduler: str | None
    scenarios: Table
    grid: Table
    uncertain: Table
    fit: Table
    samples: int
    sampling: Literal["latin-hypercube", "sobol"]
    seed: int
    sensitivity: bool
    report: Table
    spec: Table
    probability: Amount
    trends: Table


class TraceOptions(TypedDict, total=False):
    lot: str | None
    feeder: str | None
    fed_from: Moment | None
    fed_until: Moment | None
    made_at: Moment | None
    made_until: Moment | None
    share: Amount | None
    at: str | None
    bounds: Sequence[Amount]
    batches: Amount | Duration | Sequence[Duration]
    set_apart: bool
    feeders: Sequence[str]


class ShowRtdOptions(TypedDict, total=False):
    at: str | None
    component: str | None
    lower: Amount | None
    upper: Amount | None
    upset: Amount | None
    batch: Duration | None


class CompareOptions(TypedDict, total=False):
    tags: Names | None
    metrics: Names | None
    start: Duration | None
    end: Duration | None


class _LawFitOptions(TypedDict, total=False):
    power: float | None
    weights: Literal["error", "variance", "equal"] | None


class CampaignOptions(_LawFitOptions, total=False):
    units: Sequence[str]
    tests: Sequence[Table]


class _FormatOptions(TypedDict, total=False):
    sheet: str | int | None
    header_row: int | None
    separator: str | None
    decimal: Literal[".", ","] | None
    encoding: str | None


class LawOptions(_LawFitOptions, _FormatOptions, total=False):
    law: Literal["flow-speed", "flow"] | None
    flow: str | None
    speed: str | None
    mean: str | None
    error: str | None


class ReadOptions(_FormatOptions, total=False):
    select: Names | Table | None
    time: str | None
    time_unit: str | None
    period: Duration | None
    time_zone: str | None
    date_order: Literal["dmy", "mdy", "ymd"] | None
    layout: Literal["wide", "long", "paired"] | None
    text: Names | None
    good_quality: Names | None
    bad_values: float | Sequence[float] | None
    repeats: Literal["last", "mean", "keep"] | None
    resample: Duration | None
    resample_by: Literal["hold", "mean", "median"] | None


class TracerOptions(ReadOptions, total=False):
    signal: Names | None
    start: Moment | Sequence[Moment] | None
    since: Moment | Sequence[Moment] | None
    end: Moment | Sequence[Moment] | None
    test: Literal["pulse", "step"] | None
    inlet: Names | None
    model: str | None
    baseline: Literal["constant", "drift"] | None


_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


def refuse_unknown(options: Mapping[str, object], known: Sequence[str], verb: str) -> None:
    """Refuse each option that is not known, with the nearest that is."""
    problems = [
        Problem("", f"{verb} has no option {quoted(name)}{suggest(name, known)}")
        for name in options
        if name not in known
    ]
    if problems:
        raise InputError(problems)


def checks_options(verb: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Make a wrong keyword an InputError, for a verb whose signature lists all of them."""
    known = [name for name in inspect.signature(verb).parameters if name != "self"]

    @wraps(verb)
    def checked(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Returned:
        refuse_unknown(options, known, verb.__name__)
        return verb(*arguments, **options)

    return checked
