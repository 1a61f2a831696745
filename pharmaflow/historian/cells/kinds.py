"""Telling numbers, time stamps and text apart."""

from collections import Counter
from collections.abc import Sequence
from enum import Enum, auto
from functools import lru_cache

from pharmaflow.historian.cells.stamp_formats import find_stamp_format
from pharmaflow.historian.cells.values import is_fault, match_number


class Kind(Enum):
    EMPTY = auto()
    NUMBER = auto()
    STAMP = auto()
    TEXT = auto()


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> Kind:
    if not cell:
        return Kind.EMPTY
    if match_number(cell):
        return Kind.NUMBER
    return Kind.STAMP if find_stamp_format(cell) else Kind.TEXT


def usual_kind(cells: Sequence[str]) -> Kind:
    kinds = Counter(kind for cell in cells if (kind := kind_of(cell)) is not Kind.TEXT or not is_fault(cell))
    if not any(cells):
        return Kind.EMPTY
    return max((Kind.NUMBER, Kind.STAMP, Kind.TEXT), key=lambda kind: kinds[kind] / (2 if kind is Kind.TEXT else 1))
