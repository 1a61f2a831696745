"""The mistakes in a crystalliser that show only beside what is fed or charged to it."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from pharmaflow.errors import Problem, quoted, suggest
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.sizes import grids_in, moment_key
from pharmaflow.flowsheet.streams import components_in, key_of, kind_of
from pharmaflow.quantities import show
from pharmaflow.units.crystallisation.readings import (
    MOST_IN_TOP_CLASS,
)

if TYPE_CHECKING:
    from pharmaflow.units.crystallizer import Crystallizer


def check_phases(unit: "Crystallizer", context: UnitContext) -> Iterator[Problem]:
    arriving, supplied = context.inlet_keys("inlet"), unit.supplied_keys(context)
    present, liquids = components_in(supplied), components_in(k for k in supplied if kind_of(k) == "liquid")
    fed_as_solid = 'is fed as a solid; give its feeder, or its table in [components], phase = "liquid"'
    sizes_arrive = moment_key(unit.solute, 3) in arriving
    keys_without_sizes = context.pulsed_keys if sizes_arrive else arriving
    if not set(liquids) - {unit.solute}:
        yield Problem("", f"no solvent reaches it: everything else {fed_as_solid}")
    elif key_of(unit.solute, "liquid") not in supplied and not (sizes_arrive or unit.has_seeds or unit.distributions()):
        yield Problem("solute", f"{quoted(unit.solute)} {fed_as_solid}. If it is seed, give seed_size")
    elif not unit.has_seeds and key_of(unit.solute, "solid") in keys_without_sizes:
        cause = f"is missing; solid {quoted(unit.solute)} arrives with no sizes of its own, so give it or seeds"
        yield Problem("seed_size", cause)
    if (antisolvent := unit.solubility.antisolvent) and antisolvent not in liquids:
        cause = fed_as_solid if antisolvent in present else f"does not reach this unit{suggest(antisolvent, liquids)}"
        yield Problem("solubility.antisolvent", f"{quoted(antisolvent)} {cause}")


def check_given_sizes(unit: "Crystallizer", context: UnitContext) -> Iterator[Problem]:
    initial, start = unit.initial, unit.structure(context)
    if initial and initial.crystals and start.is_charged:
        has_solid = key_of(unit.solute, "solid") in (*start.charge_keys, *start.default_keys)
        if not (initial.adds_crystals or initial.gives_phases or has_solid):
            yield Problem("initial.crystals.mass", "is missing; the charge is a clear solution, so say how much")
    grids = grids_in(context.keys, unit.solute)
    if not grids and unit.growth.size_coefficient is not None:
        yield Problem("growth.size_coefficient", "needs size_classes, since moments cannot follow such growth")
    for grid in grids[:1]:
        top = f"beyond the top size class, at {show(grid.largest, 'µm')}; raise size_classes.max"
        if unit.seed_size is not None and unit.seed_size > grid.centres[-1]:
            yield Problem("seed_size", f"is {top}")
        for key, distribution in unit.distributions().items():
            if (beyond := 1 - distribution.partial_moment(3, grid.largest)) > MOST_IN_TOP_CLASS:
                yield Problem(key, f"{show(beyond, '%', 2)} of their mass lies {top}")
