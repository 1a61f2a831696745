"""Conditions for `sheet.when`, for units that go through the phases of a cycle."""

from pharmaflow.flowsheet.aliases import Expr
from pharmaflow.flowsheet.functions import choose
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.signals import TICK

EARLY = TICK / 2
"""A switch that is due at an instant comes this much sooner, so that a result then shows the state after it."""


def reached(sheet: UnitBuilder, instant: Expr) -> Expr:
    """A condition that holds from an instant on."""
    return sheet.elapsed[sheet.now] - instant + EARLY


def in_phase(phase: Expr, number: Expr, value: Expr, otherwise: Expr = -1.0) -> Expr:
    """`value` while a held state is a whole number. By default it is negative otherwise, as a condition needs."""
    return choose(abs(phase - number) <= 0.5, value, otherwise)
