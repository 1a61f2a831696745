"""What a crystalliser reports of its liquor and its crystals."""

from collections.abc import Mapping

from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.functions import choose, maximum
from pharmaflow.flowsheet.model.builder import Rule, UnitBuilder
from pharmaflow.flowsheet.streams import key_of
from pharmaflow.flowsheet.unit import Reading

ORDERS = range(5)
PACKING_LIMIT = 0.6
"""The solids' share of the volume at which a slurry becomes a bed."""
READINGS: Mapping[str, Reading] = {
    "yield": Reading("%", "The share of the solute that is solid", default=True, least=0, most=1),
    "concentration": Reading("g/kg", "Dissolved solute for each unit mass of the other liquids", least=0),
    "saturation": Reading("g/kg", "The solubility at this temperature and composition"),
    "supersaturation": Reading("%", "σ = concentration/saturation − 1", default=True),
    "solids_fraction": Reading("%", "The solids' share of the volume", default=True, least=0, most=1),
    "size_10": Reading("µm", "Mean length by number, μ₁/μ₀", least=0),
    "size_32": Reading("µm", "Mean length by surface, μ₃/μ₂", least=0),
    "size_43": Reading("µm", "Mean length by mass, μ₄/μ₃", default=True, least=0),
    "growth_rate": Reading("µm/min", "G", least=0),
    "nucleation_rate": Reading("1/m^3/s", "B, primary and secondary", least=0),
    **{
        f"moment{k}": Reading(unit, f"μ{'₀₁₂₃₄'[k]} in unit volume of slurry", least=0)
        for k, unit in enumerate(("1/m^3", "m/m^3", "m^2/m^3", "m^3/m^3", "m^4/m^3"))
    },
}


def report_crystals(block: PyomoBlock, sheet: UnitBuilder, name: str, mass_floor: Expr) -> None:
    """Inside `build`: give the readings for the solute `name`. Solid below ten times the floor has no size."""
    solid, liquid = key_of(name, "solid"), key_of(name, "liquid")

    def mass(t: float) -> Expr:
        return block.mass[t]

    def solute(t: float) -> Expr:
        return block.content[solid, t] + block.content[liquid, t]

    def crystals(t: float) -> Expr:
        return block.content[solid, t] - 10 * mass_floor

    def moment(k: int) -> Rule:
        return lambda t: block.content[key_of(name, f"moment{k}"), t] / block.wetted[t]

    def size(k: int) -> Rule:
        return lambda t: moment(k)(t) / maximum(moment(k - 1)(t), 1e-100)

    liquor = ("temperature", "concentration", "saturation", "supersaturation")
    for result in (*liquor, "solids_fraction", "growth_rate", "nucleation_rate"):
        sheet.report(result, block.component(result).__getitem__, where=mass)
    sheet.report("yield", lambda t: block.content[solid, t] / maximum(solute(t), 1e-6 * mass_floor), where=solute)
    for k in ORDERS:
        sheet.report(f"moment{k}", moment(k), where=mass)
    for k in (1, 3, 4):
        sheet.report(f"size_{k}{k - 1}", size(k), where=crystals)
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
