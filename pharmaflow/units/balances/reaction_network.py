"""The reactions in a tank or in each zone of a tube, as source terms for its balances.

With cᵢ the moles of component i in unit volume, Mᵢ its molar mass and νᵢⱼ its net coefficient in reaction j:

    rⱼ = k(T)·Π cᵢ^orderᵢ − k_reverse(T)·Π cᵢ^reverse_orderᵢ
    generation of i = Mᵢ·V·Σⱼ νᵢⱼ·rⱼ
    heat released = −V·Σⱼ ΔHⱼ·rⱼ

A reactant counts whether it is dissolved or suspended, and all its phases and crystal sizes are used up in proportion.
Products are made in solution. Each reaction's extent, in moles, is carried with the material under a key of its own.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from pyomo.core import Expression

from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.functions import maximum
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.reactions import Reaction
from pharmaflow.flowsheet.streams import PHASES, component_of, key_of, kind_of
from pharmaflow.units.balances.rate_laws import arrhenius

TRACE = 1e-4
"""In mol/m³. Below this a rate is of first order in a reactant of fractional or zero order, so it stops at zero."""
TYPICAL_MOLAR_MASS = 0.2
"""In kg/mol, for the tolerance on an extent."""


class Step(NamedTuple):
    """One direction of a reaction."""

    reaction: str
    direction: int
    """1 from left to right, and −1 back."""
    net: Mapping[str, float]
    """The moles of each component that it makes; negative for what it consumes."""
    orders: Mapping[str, float]
    rate_constant: Callable[[Expr, float], Expr]
    """Of the temperature and the time."""

    @property
    def is_first_order(self) -> bool:
        return [order for order in self.orders.values() if order] == [1] and len(self.consumed) == 1

    @property
    def consumed(self) -> list[str]:
        return [name for name, count in self.net.items() if count < 0]


class Mixture(NamedTuple):
    """What one well-mixed zone holds at one time."""

    amounts: Mapping[str, Expr]
    volume: Expr
    """Never zero."""
    temperature: Expr


def extent_key(reaction: str) -> str:
    return key_of("", f"extent {reaction}")


def is_extent(key: str) -> bool:
    return key.startswith(extent_key(""))


def product_keys(reactions: Iterable[Reaction]) -> tuple[str, ...]:
    """The keys of all that the reactions can make."""
    sides = [reaction.stoichiometry for reaction in reactions]
    made = [name for side in sides for name, count in side.net.items() if count > 0 or (count and side.reversible)]
    return tuple(key_of(name, "liquid") for name in made)


def steps_of(name: str, reaction: Reaction) -> list[Step]:
    """Inside `build`: a reaction's forward step, and its reverse step if it has one."""

    def corrected(constant: Expr, energy: Expr, temperature: Expr, t: float) -> Expr:
        return constant[t] if energy is None else constant[t] * arrhenius(energy[t], temperature, reaction.at[t])  # type: ignore[index]

    def forward(temperature: Expr, t: float) -> Expr:
        return corrected(reaction.rate, reaction.activation_energy, temperature, t)

    def reverse(temperature: Expr, t: float) -> Expr:
        if reaction.reverse:
            return corrected(reaction.reverse.rate, reaction.reverse.activation_energy, temperature, t)
        # Van 't Hoff's equation has Arrhenius's form, with ΔH for the activation energy.
        return forward(temperature, t) / corrected(reaction.equilibrium_constant, reaction.heat, temperature, t)

    net = reaction.stoichiometry.net
    steps = [Step(name, 1, net, reaction.forward_orders, forward)]
    if reaction.stoichiometry.reversible:
        steps.append(Step(name, -1, {key: -count for key, count in net.items()}, reaction.reverse_orders, reverse))
    return steps


class ReactionNetwork:
    """Inside `build`: some steps, at work in each of a unit's zones. `block.step_rate` is their rates in mol/s."""

    def __init__(
        self,
        block: PyomoBlock,
        sheet: UnitBuilder,
        steps: Sequence[Step],
        zones: range,
        mixture: Callable[[int, float], Mixture],
        molar_mass: Callable[[str, float], Expr] | None = None,
    ) -> None:
        self.block, self.sheet, self.steps, self.mixture = block, sheet, steps, mixture
        self.molar_mass = molar_mass or (lambda name, t: sheet.properties[f"{name}.molar_mass"][t])

        def step_rate(_: PyomoBlock, index: int, zone: int, t: float) -> Expr:
            step, contents = steps[index], mixture(zone, t)
            reactant = step.consumed[0]
            return self._decay_rate(step, reactant, contents, t) * self._moles(step, reactant, contents, t)

        if steps:
            block.step_rate = Expression(range(len(steps)), zones, sheet.time, rule=step_rate)

    def generation(self, key: str, zone: int, t: float) -> Expr:
        """What the reactions make of any key in a zone."""
        name, made = component_of(key), 0.0
        for index, step in enumerate(self.steps):
            rate, count = self.block.step_rate[index, zone, t], step.net.get(name, 0.0)
            if key == extent_key(step.reaction):
                made += step.direction * rate
            elif count > 0 and kind_of(key) == "liquid":
                made += count * self.molar_mass(name, t) * self._closure(step, t) * rate
            elif count < 0:
                contents = self.mixture(zone, t)
                made += count * self._decay_rate(step, name, contents, t) * self._available(step, key, contents)
        return made

    def heat_released(self, zone: int, t: float) -> Expr:
        heats = [self.sheet.reactions[step.reaction].heat if step.reaction else None for step in self.steps]
        return sum(
            -step.direction * heat[t] * self.block.step_rate[index, zone, t]
            for index, (step, heat) in enumerate(zip(self.steps, heats, strict=True))
            if heat is not None
        )

    def _decay_rate(self, step: Step, reactant: str, contents: Mixture, t: float) -> Expr:
        """A step's rate for each mole of one of its reactants, in 1/s. It is finite where that reactant runs out."""
        rate = step.rate_constant(contents.temperature, t)
        for name, order in step.orders.items():
            if name == reactant or name in step.consumed or order:
                concentration = self._moles(step, name, contents, t) / contents.volume
                if name != reactant:
                    rate *= concentration
                if order != 1:
                    is_smooth = order > 1 and float(order).is_integer()
                    rate *= (concentration if is_smooth else maximum(concentration, TRACE)) ** (order - 1)
        return rate

    def _moles(self, step: Step, name: str, contents: Mixture, t: float) -> Expr:
        keys = [key for phase in PHASES if (key := key_of(name, phase)) in contents.amounts]
        return sum(self._available(step, key, contents) for key in keys) / self.molar_mass(name, t)

    @staticmethod
    def _available(step: Step, key: str, contents: Mixture) -> Expr:
        """The solver's rounding can leave an amount just below zero, and two such would react without end."""
        return contents.amounts[key] if step.is_first_order else maximum(contents.amounts[key], 0.0)

    def _closure(self, step: Step, t: float) -> Expr:
        """The factor on the products' masses that makes up for the rounding of the molar masses."""
        masses = [(count, count * self.molar_mass(name, t)) for name, count in step.net.items()]
        return -sum(mass for count, mass in masses if count < 0) / sum(mass for count, mass in masses if count > 0)
