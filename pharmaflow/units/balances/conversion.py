"""What a unit's reactions achieve, and the checks on the list of them.

The extents ξⱼ travel with the material, so one definition serves a batch, a semi-batch, a CSTR and a tube, steady or
not. For the moles nᵢ that are inside a tank or that leave a tube, with A the key reactant:

    consumed of i = −Σⱼ νᵢⱼ·ξⱼ
    conversion of i = consumed/(consumed + nᵢ)
    yield of P = (moles of A that went into the P that was made)/(consumed of A + n_A)
    selectivity to P = yield of P/conversion of A
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial

import numpy as np

from pharmaflow.errors import Problem, quoted, suggest
from pharmaflow.flowsheet.aliases import Expr
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import maximum
from pharmaflow.flowsheet.model.builder import KeyRule, Rule, UnitBuilder
from pharmaflow.flowsheet.reactions import Reaction
from pharmaflow.flowsheet.streams import PHASES, components_in, key_of
from pharmaflow.flowsheet.trajectory import Trajectory
from pharmaflow.flowsheet.unit import Reading
from pharmaflow.quantities import show
from pharmaflow.units.balances.reaction_network import extent_key, product_keys

MOST_YIELDS_IN_A_FINDING = 4


def listed(names: Sequence[str], reactions: Mapping[str, Reaction]) -> dict[str, Reaction]:
    """Those of the case's reactions that a unit lists."""
    return {name: reactions[name] for name in names if name in reactions}


def releases_heat(reactions: Mapping[str, Reaction]) -> bool:
    return any(reaction.heat is not None for reaction in reactions.values())


class Conversions:
    """The tags of a unit's reactions, given the components that are fed or charged to it."""

    def __init__(self, reactions: Mapping[str, Reaction], supplied: Sequence[str], reactant: str | None) -> None:
        self.reactions, self.supplied = reactions, supplied
        self.components = list(dict.fromkeys(name for one in reactions.values() for name in one.components))
        equations = [reaction.stoichiometry for reaction in reactions.values()]
        consumed = [name for one in equations for name, count in one.net.items() if count < 0 and name in supplied]
        # A reversible reaction that is given only its products runs backwards.
        reversed_ = [name for one in equations if one.reversible for name in one.products if name in supplied]
        self.reactants = list(dict.fromkeys(consumed or reversed_))
        self.key_reactant = reactant or next(iter(self.reactants), "")

    @cached_property
    def equivalents(self) -> dict[str, float]:
        """For each product, the moles of the key reactant that a mole takes.

        A later step counts them only in an equation's first product, since the others are by-products such as water.
        """
        carriers = {self.key_reactant: 1.0}
        found: dict[str, float] = {}
        for _ in self.reactions:
            for reaction in self.reactions.values():
                net = reaction.stoichiometry.net
                used = -sum(count * carriers.get(name, 0.0) for name, count in net.items() if count < 0)
                products = [name for name in reaction.stoichiometry.products if net[name] > 0 and used]
                found |= {name: used / net[name] for name in products if name not in (*found, self.key_reactant)}
                carriers |= {name: found[name] for name in products[:1] if name in found}
        return found

    def readings(self) -> dict[str, Reading]:
        if not self.reactions:
            return {}
        key = self.key_reactant
        readings = {"conversion": Reading("%", f"The share of the {key} that has reacted here", True, most=1)}
        for name in self.components:
            readings[f"concentration.{name}"] = Reading("mol/L", "Moles in unit volume", least=0)
        for name in self.reactants:
            readings[f"conversion.{name}"] = Reading("%", "The share that has reacted here", most=1)
        for name in self.equivalents:
            readings[f"yield.{name}"] = Reading("%", f"The share of the {key} that has become this", True, 0, 1)
            readings[f"selectivity.{name}"] = Reading("%", f"The same share of the {key} that has reacted", False, 0, 1)
        if releases_heat(self.reactions):
            readings["heat_release"] = Reading("W", "The heat that the reactions release")
        return readings

    def report(self, sheet: UnitBuilder, amount: KeyRule, volume: Rule, floor: Expr, present: Rule) -> None:
        """Inside `build`: give the tags from the amount under any key. `floor` is a number of moles that is nothing."""

        def moles(name: str, t: float) -> Expr:
            return sum(amount(key_of(name, phase), t) for phase in PHASES) / sheet.properties[f"{name}.molar_mass"][t]

        def consumed(name: str, t: float) -> Expr:
            counts = {key: one.stoichiometry.net.get(name, 0.0) for key, one in self.reactions.items()}
            return -sum(count * amount(extent_key(key), t) for key, count in counts.items() if count)

        def supplied(name: str, t: float) -> Expr:
            return moles(name, t) + consumed(name, t)

        def converted_to(name: str, t: float) -> Expr:
            return -self.equivalents[name] * consumed(name, t)

        def report_ratio(tag: str, part: Rule, whole: Rule) -> None:
            sheet.report(tag, lambda t: part(t) / maximum(whole(t), floor), where=lambda t: whole(t) - floor)

        key = self.key_reactant
        report_ratio("conversion", partial(consumed, key), partial(supplied, key))
        for name in self.components:
            sheet.report(f"concentration.{name}", lambda t, name=name: moles(name, t) / volume(t), where=present)  # type: ignore[misc]
        for name in self.reactants:
            report_ratio(f"conversion.{name}", partial(consumed, name), partial(supplied, name))
        for name in self.equivalents:
            report_ratio(f"yield.{name}", partial(converted_to, name), partial(supplied, key))
            report_ratio(f"selectivity.{name}", partial(converted_to, name), partial(consumed, key))

    def describe_yields(self, trajectory: Trajectory, unit: str, row: int) -> str:
        """A clause such as ", with yields of 60 % of c and 5 % of d", for one row of a trajectory."""
        yields = {name: trajectory[f"{unit}.yield.{name}"][row] for name in self.equivalents}
        largest = sorted((name for name in yields if np.isfinite(yields[name])), key=lambda name: -yields[name])
        parts = [f"{show(yields[name], '%', 3)} of {name}" for name in largest[:MOST_YIELDS_IN_A_FINDING]]
        if len(parts) < 2:
            return f", with a yield of {parts[0]}" if parts else ""
        return f", with yields of {', '.join(parts[:-1])} and {parts[-1]}"

    def check_in_plant(self, context: UnitContext, names: Sequence[str], has_temperature: bool) -> Iterator[Problem]:
        """`names` is the unit's list of reactions."""
        declared = context.scenario.plant.reactions
        for index, name in enumerate(names):
            if name not in declared:
                advice = suggest(name, declared) if declared else f"; declare it as [reactions.{name}]"
                yield Problem("reactions", f"no reaction {quoted(name)}{advice}")
            elif name in names[:index]:
                yield Problem("reactions", f"lists {quoted(name)} twice")
        if len(self.reactions) < len(set(names)):
            return
        present = {*self.supplied, *components_in(product_keys(self.reactions.values()))}
        for name, reaction in self.reactions.items():
            for absent in (component for component in reaction.components if component not in present):
                yield Problem("reactions", f"{quoted(name)} needs {quoted(absent)}, which is not fed, charged or made")
            if reaction.depends_on_temperature and not has_temperature:
                advice = "give it, or a jacket, or give a feeder upstream a temperature"
                yield Problem("temperature", f"is missing, and the rate of {quoted(name)} depends on it; {advice}")
        if self.key_reactant and self.key_reactant not in self.reactants:
            cause = f"{quoted(self.key_reactant)} is not a reactant that is fed or charged to this unit"
            yield Problem("reactant", cause + suggest(self.key_reactant, self.reactants))
        elif names and not self.reactants and present.issuperset(self.components):
            yield Problem("reactions", "none of their reactants is fed or charged to this unit")
