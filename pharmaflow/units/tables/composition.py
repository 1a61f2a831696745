"""Shares that sum to one, of which one may be "rest"."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from pharmaflow.errors import Problem, quoted
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.quantities import show

SLACK = 1e-4
"""Shares may miss one by this much, as three of 33.333 % do. They are then scaled, so that no mass is lost."""


def _given(shares: Mapping[str, Any]) -> list[Any]:
    return [share for share in shares.values() if not isinstance(share, str)]


def share_mistakes(key: str, shares: Mapping[str, Any]) -> Iterator[Problem]:
    total, rests = sum(_given(shares)), len(shares) - len(_given(shares))
    if rests > 1:
        yield Problem(key, 'only one share can be "rest"')
    elif total > 1 + SLACK or (not rests and total < 1 - SLACK):
        yield Problem(key, f"the shares sum to {show(total, '%', 6)}, but must sum to one (100 %)")


def name_mistakes(key: str, names: Any) -> Iterator[Problem]:
    for name in names:
        if not name.strip() or not name.isprintable() or {".", ":"} & set(name):
            yield Problem(key, f"the name {quoted(name)} must not be empty, or hold a dot, a colon or a line break")


def resolved(shares: Mapping[str, Any], value: Callable[[Any], Any] = float) -> dict[str, Any]:
    """Each share, as a number or as an expression."""
    total = sum(map(value, _given(shares)))
    if len(_given(shares)) < len(shares):
        return {name: 1 - total if isinstance(share, str) else value(share) for name, share in shares.items()}
    return {name: value(share) / total for name, share in shares.items()}


def require_whole(sheet: UnitBuilder, key: str, shares: Mapping[str, Any]) -> None:
    """Ramps, logs and controllers can break the sum between events."""
    given = _given(shares)
    if given:
        message = "the shares do not sum to one"
        sheet.require(lambda t: sum(share[t] for share in given) <= 1 + SLACK, key, message)
        if len(given) == len(shares):
            sheet.require(lambda t: sum(share[t] for share in given) >= 1 - SLACK, key, message)
