"""What the dryers share: which solvent is free to evaporate, and the moisture of what leaves."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated

from pharmaflow.errors import Problem, quoted, suggest
from pharmaflow.flowsheet.aliases import Expr
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import maximum
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.sizes import size_keys
from pharmaflow.flowsheet.streams import TEMPERATURE_FLOW, component_of, components_in, key_of, kind_of, mass_keys
from pharmaflow.flowsheet.unit import Reading
from pharmaflow.parameters import Measure
from pharmaflow.quantities import Quantity
from pharmaflow.units.balances.size_tags import check_sizes, is_read_downstream

TYPICAL_SHARES = {"outlet": 0.8, "vapour": 0.2}
"""How the wet feed's mass roughly divides, for tolerances."""
LEAST_CRYSTAL_SHARE = 1e-3
"""Where crystals are less than this share of a component, the rest of it does not all take their sizes."""
READINGS = {"moisture": Reading("%", "Loss on drying: the solvents' share of the product, by mass", True, 0, 1)}
Moisture = Annotated[Quantity, Measure("%", least=0, below=1)]


def inflow(sheet: UnitBuilder, key: str, t: float) -> Expr:
    """Inside `build`: the flow that arrives under one of the keys that a dryer holds."""
    inlet, name = sheet.inlet(), component_of(key)
    if not size_keys([key]):
        return inlet.component(name, t) if name else inlet.get(key, t)
    # What was dissolved dries among the crystals, and is taken to have their sizes.
    crystals, total = inlet.get(key_of(name, "solid"), t), inlet.component(name, t)
    return inlet.get(key, t) * total / maximum(crystals, LEAST_CRYSTAL_SHARE * total + inlet.flow_floor)


def free_share(sheet: UnitBuilder, masses: Mapping[str, Expr], equilibrium_moisture: Expr) -> Expr:
    """Inside `build`: the share of the solvent in a bed that is beyond what its solid binds."""
    solvent_keys = sheet.outlet("vapour").keys
    solvent = sum(masses[key] for key in mass_keys(masses) if key in solvent_keys)
    solid = sum(masses[key] for key in mass_keys(masses) if key not in solvent_keys)
    bound_solvent = maximum(solid, 0.0) * equilibrium_moisture / (1 - equilibrium_moisture)
    return 1 - bound_solvent / maximum(solvent, bound_solvent + sheet.outlet().flow_floor)


def report_moisture(sheet: UnitBuilder, limit: Quantity | None) -> None:
    """Inside `build`: give the tag `moisture`, and warn if it exceeds the limit."""
    outlet = sheet.outlet()

    def moisture(t: float) -> Expr:
        return outlet.phase("liquid", t) / maximum(outlet.total(t), outlet.flow_floor)

    sheet.report("moisture", moisture, where=outlet.total)
    if limit is not None:
        sheet.warn_unless(
            lambda t: outlet.phase("liquid", t) <= limit[t] * outlet.total(t) + 1e-7 * sheet.flow_scale,
            "the product is wetter than max_moisture",
        )


def held_key(key: str, solvents: tuple[str, ...]) -> str:
    """The key under which something that arrives is held. Whatever is dissolved stays with the solid."""
    name = component_of(key)
    return key_of(name, "liquid" if name in solvents else "solid")


def keys_leaving(
    context: UnitContext, port: str, arriving: Sequence[str], solvents: tuple[str, ...]
) -> tuple[str, ...]:
    keys = [held_key(key, solvents) for key in mass_keys(arriving)]
    if is_read_downstream(context):
        keys += [*size_keys(arriving), *(key for key in arriving if key == TEMPERATURE_FLOW)]
    return tuple(key for key in keys if port == "outlet" or kind_of(key) == "liquid" or key == TEMPERATURE_FLOW)


def check_solvents(context: UnitContext, solvents: tuple[str, ...]) -> Iterator[Problem]:
    yield from check_sizes(context)
    present = components_in(context.inlet_keys("inlet"))
    for name in solvents:
        if name not in present:
            yield Problem("solvents", f"{quoted(name)} does not reach the dryer{suggest(name, present)}")
    if set(present) <= set(solvents):
        yield Problem("solvents", "names all that arrives, which leaves nothing to dry")
