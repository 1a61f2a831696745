"""What the units share that store powder by mass: its bulk density, and how their states start."""

from collections.abc import Mapping

from pharmaflow.flowsheet.aliases import Expr
from pharmaflow.flowsheet.functions import maximum
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.streams import mass_keys
from pharmaflow.units.balances.volumes import property_of


def blend_density(
    sheet: UnitBuilder, name: str, masses: Mapping[str, Expr], floor: Expr, t: float, otherwise: Expr = None
) -> Expr:
    """Inside `build`: the "density" or "bulk_density" of a blend whose volumes add, 1/Σ(wᵢ/densityᵢ).

    Where the masses fall below `floor`, it tends to `otherwise`: by default, that of equal masses.
    """
    volumes = {key: 1 / property_of(sheet, name, key, t) for key in mass_keys(masses)}
    usual_volume = sum(volumes.values()) / len(volumes) if otherwise is None else 1 / otherwise
    mass = sum(maximum(masses[key], 0.0) for key in volumes)
    lacking = maximum(floor - mass, 0.0)
    return (mass + lacking) / (sum(maximum(masses[k], 0.0) * volumes[k] for k in volumes) + lacking * usual_volume)


def start_at(sheet: UnitBuilder, state: Expr, value: Expr, scale: Expr, empty: Expr = 0.0) -> None:
    """Inside `build`: give a state that no steady balance determines its `value` at a steady start."""
    sheet.start(state, guess=value, steady=state - value, empty=empty, scale=scale)


def typical_amount(sheet: UnitBuilder, key: str, mass: Expr) -> Expr:
    """Inside `build`: the size, for tolerances, of what a stream carries under a key in this mass of it."""
    return mass if mass_keys([key]) else abs(sheet.inlet().get(key, sheet.now)) * mass / sheet.flow_scale
