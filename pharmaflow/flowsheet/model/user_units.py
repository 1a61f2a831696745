"""Running the `build` of a user's own unit, so that its mistakes are named and no number is frozen into an equation."""

import traceback
from collections.abc import Sequence
from typing import Any

from pharmaflow.errors import InputError
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.streams import mass_keys

_SIGNS_OF_A_NUMBER = ("Error evaluating Param value", "Implicit conversion of Pyomo", "No value for uninitialized")
_KEEP_IT_SYMBOLIC = (
    "it takes the number out of a parameter or a variable, which events, fits and studies could then not change. "
    "Use Pyomo's functions in place of value() and math, and sheet.start or sheet.initially for first values; "
    "declare a count as an int"
)


def _place(error: BaseException, module: str) -> str:
    steps = [(f, line) for f, line in traceback.walk_tb(error.__traceback__) if f.f_globals.get("__name__") == module]
    return f" ({steps[-1][0].f_code.co_filename}, line {steps[-1][1]})" if steps else ""


def failure_in_users_code(error: BaseException, module: str) -> str:
    """An exception in one line, with the last place that it passed in the user's module."""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}{_place(error, module)}"


def _try_rules(sheet: UnitBuilder, keys: Sequence[str]) -> None:
    """These are otherwise first called long after `build`."""
    declared = sheet.declared
    rules = [rule for pair in declared.reports.values() for rule in pair if rule]
    for rule in (*rules, *(guard.holds for guard in declared.guards), *declared.drives.values()):
        rule(sheet.now)
    for account in declared.accounts.values():
        for key in mass_keys(keys):
            account(key, sheet.now)


def build_own(unit: Any, sheet: UnitBuilder, keys: Sequence[str], numbers: Sequence[Any]) -> None:
    """`numbers` are the Pyomo parameters and variables that the unit can reach. They have no values meanwhile."""
    values, module = [number.value for number in numbers], type(unit).__module__
    for number in numbers:
        number.clear()
    try:
        unit.build(sheet.block, sheet)
        _try_rules(sheet, keys)
    except InputError:
        raise
    except Exception as error:
        frozen = any(sign in str(error) for sign in _SIGNS_OF_A_NUMBER)
        cause = _KEEP_IT_SYMBOLIC + _place(error, module) if frozen else failure_in_users_code(error, module)
        raise InputError(f"its build method failed: {cause}") from None
    for number, value in zip(numbers, values, strict=True):
        number.set_value(value)
