"""Telling numbers, time stamps and text apart."""

from collections import Counter
from collections.abc import Sequence
from enum import Enum, auto
from functools import lru_cache

from pharmaflow.historian.cells.stamp_formats import find_stamp_format
from pharmaflow.historian.cells.values import is_fault, match_number


class CellKind(Enum):
    EMPTY = auto()
    NUMBER = auto()
    STAMP = auto()
    TEXT = auto()


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> CellKind:
    if not cell:
        return CellKind.EMPTY
    if match_number(cell):
        return CellKind.NUMBER
    return CellKind.STAMP if find_stamp_format(cell) else CellKind.TEXT


def usual_kind(cells: Sequence[str]) -> CellKind:
    kinds = Counter(kind for cell in cells if (kind := kind_of(cell)) is not CellKind.TEXT or not is_fault(cell))
    if not any(cells):
        return CellKind.EMPTY
    return max(
        (CellKind.NUMBER, CellKind.STAMP, CellKind.TEXT),
        key=lambda kind: kinds[kind] / (2 if kind is CellKind.TEXT else 1),
    )
