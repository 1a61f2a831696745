"""Shares that sum to one, of which one may be "rest"."""

from collections.abc import Callable, Iterable, Iterator, Mapping

from pharmaflow.errors import Problem, quoted
from pharmaflow.flowsheet.aliases import Expr
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.quantities import Quantity, show

SUM_TOLERANCE = 1e-4
"""Shares may miss one by this much, as three of 33.333 % do. They are then scaled, so that no mass is lost."""


Shares = Mapping[str, Quantity | str]
"""By name, a number or the word "rest"."""


def _numbers(shares: Shares) -> list[Quantity]:
    return [share for share in shares.values() if not isinstance(share, str)]


def check_shares(key: str, shares: Shares) -> Iterator[Problem]:
    total, rests = sum(_numbers(shares)), len(shares) - len(_numbers(shares))
    if rests > 1:
        yield Problem(key, 'only one share can be "rest"')
    elif total > 1 + SUM_TOLERANCE or (not rests and total < 1 - SUM_TOLERANCE):
        yield Problem(key, f"the shares sum to {show(total, '%', 6)}, but must sum to one (100 %)")


def check_names(key: str, names: Iterable[str]) -> Iterator[Problem]:
    for name in names:
        if not name.strip() or not name.isprintable() or {".", ":"} & set(name):
            yield Problem(key, f"the name {quoted(name)} must not be empty, or hold a dot, a colon or a line break")


def resolve_shares(shares: Shares, value: Callable[[Quantity], Expr] = float) -> dict[str, Expr]:
    """Each share, with "rest" worked out. `value` gives a share as a number or as an expression."""
    total = sum(map(value, _numbers(shares)))
    if len(_numbers(shares)) < len(shares):
        return {name: 1 - total if isinstance(share, str) else value(share) for name, share in shares.items()}
    return {name: value(share) / total for name, share in zip(shares, _numbers(shares), strict=True)}


def require_sum_of_one(sheet: UnitBuilder, key: str, shares: Shares) -> None:
    """Inside `build`: guard the sum, which ramps, logs and controllers can break between events."""
    given = _numbers(shares)
    if given:
        message = "the shares do not sum to one"
        sheet.require(lambda t: sum(share[t] for share in given) <= 1 + SUM_TOLERANCE, key, message)
        if len(given) == len(shares):
            sheet.require(lambda t: sum(share[t] for share in given) >= 1 - SUM_TOLERANCE, key, message)
