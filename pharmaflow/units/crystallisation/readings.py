"""What a crystalliser reports of its liquor and its crystals."""

from collections.abc import Mapping
from dataclasses import replace

from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.functions import choose, maximum
from pharmaflow.flowsheet.model.builder import KeyRule, Rule, UnitBuilder
from pharmaflow.flowsheet.sizes import ORDERS, SizeGrid, moment_key
from pharmaflow.flowsheet.streams import key_of
from pharmaflow.flowsheet.unit import Reading
from pharmaflow.quantities import show
from pharmaflow.units.balances.size_tags import MEAN_SIZES, report_sizes

PACKING_LIMIT = 0.6
"""The solids' share of the volume at which a slurry becomes a bed."""
MOST_IN_TOP_CLASS = 1e-3
"""The share of the crystals' mass in the top size class beyond which they have outgrown the classes."""
READINGS: Mapping[str, Reading] = {
    "yield": Reading("%", "The share of the solute that is solid", default=True, least=0, most=1),
    "concentration": Reading("g/kg", "Dissolved solute for each unit mass of the other liquids", least=0),
    "mass_concentration": Reading("g/L", "Dissolved solute for each unit volume of the other liquids", least=0),
    "saturation": Reading("g/kg", "The solubility at this temperature and composition"),
    "supersaturation": Reading("%", "σ = concentration/saturation − 1", default=True),
    "solids_fraction": Reading("%", "The solids' share of the volume", default=True, least=0, most=1),
    **MEAN_SIZES,
    "size_43": replace(MEAN_SIZES["size_43"], default=True),
    "growth_rate": Reading("µm/min", "G, before any factor for size", least=0),
    "nucleation_rate": Reading("1/m^3/s", "B, primary and secondary", least=0),
    **{
        f"moment{k}": Reading(unit, f"μ{'₀₁₂₃₄'[k]} in unit volume of slurry", least=0)
        for k, unit in enumerate(("1/m^3", "m/m^3", "m^2/m^3", "m^3/m^3", "m^4/m^3"))
    },
}


def report_crystals(block: PyomoBlock, sheet: UnitBuilder, name: str, content: KeyRule, mass_floor: Expr) -> None:
    """Inside `build`: give the readings for the solute `name`. Solid below ten times the floor has no size."""
    solid, liquid = key_of(name, "solid"), key_of(name, "liquid")

    def mass(t: float) -> Expr:
        return block.mass[t]

    def solute(t: float) -> Expr:
        return block.content[solid, t] + block.content[liquid, t]

    def crystals(t: float) -> Expr:
        return block.content[solid, t] - 10 * mass_floor

    def moment(k: int) -> Rule:
        return lambda t: content(moment_key(name, k), t) / block.wetted[t]

    liquor = ("concentration", "mass_concentration", "saturation", "supersaturation")
    for result in (*liquor, "solids_fraction", "growth_rate", "nucleation_rate"):
        sheet.report(result, block.component(result).__getitem__, where=mass)
    sheet.report("yield", lambda t: block.content[solid, t] / maximum(solute(t), 1e-6 * mass_floor), where=solute)
    for k in ORDERS:
        sheet.report(f"moment{k}", moment(k), where=mass)
    report_sizes(sheet, sheet.outlet().keys, content, name, crystals)
    packed = f"solids fill more than {PACKING_LIMIT:.0%} of the volume, which no stirrer could keep suspended"
    sheet.warn_unless(lambda t: block.solids_fraction[t] * block.volume[t] <= PACKING_LIMIT * block.wetted[t], packed)


def warn_of_no_crystals(block: PyomoBlock, sheet: UnitBuilder, solute: str, mass_floor: Expr) -> None:
    """With no primary nucleation, secondary nucleation multiplies whatever there is, be it the solver's rounding."""
    solid, inlet = key_of(solute, "solid"), sheet.inlet()

    def is_predictable(t: float) -> Expr:
        crystals = maximum(block.content[solid, t] / mass_floor, inlet.get(solid, t) / inlet.flow_floor)
        return (
            choose(crystals <= 1, choose(block.mass[t] <= 1e3 * mass_floor, 0.0, block.supersaturation[t]), 0.0) <= 0.01
        )

    message = "it is supersaturated with no crystals, seed or primary nucleation, so their onset cannot be predicted"
    sheet.warn_unless(is_predictable, message)


def warn_of_unfit_classes(block: PyomoBlock, sheet: UnitBuilder, solute: str, grid: SizeGrid, mass_floor: Expr) -> None:
    """Warn if the crystals outgrow the size classes. `mass_floor` is a mass of crystals too small to judge by."""
    cubes = {key: (index + 0.5) ** 3 for index, key in enumerate(grid.keys(solute))}
    top_key = grid.keys(solute)[-1]

    def is_within_classes(t: float) -> Expr:
        volume = sum(cube * block.content[key, t] for key, cube in cubes.items())
        excess = cubes[top_key] * block.content[top_key, t] - MOST_IN_TOP_CLASS * volume
        return choose(block.content[key_of(solute, "solid"), t] <= 1e3 * mass_floor, 0.0, excess) <= 0

    sheet.warn_unless(
        is_within_classes,
        f"crystals reach the top size class, at {show(grid.largest, 'µm')}, and stop growing there, so the sizes and "
        "the yield are too low (raise size_classes.max)",
    )
