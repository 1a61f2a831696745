"""Reactions as a case declares them. Their rates in a unit are in units/balances/reaction_network.py."""

import math
import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Annotated, NamedTuple

from pydantic import Field

from pharmaflow.errors import InputError, Problem, collect_problems, quoted, suggest
from pharmaflow.parameters import Measure, Parameters
from pharmaflow.quantities import Quantity, show

MASS_TOLERANCE = 1e-3
"""Molar masses are rounded, so the two sides of an equation may differ by this share of their mass."""
HALF_A_HYDROGEN = 0.5e-3
"""In kg/mol. However heavy the molecules, a larger difference between the two sides is a missing atom."""
_ARROW = re.compile(r"(<=>|<->|⇌|->|→)")
_REVERSIBLE_ARROWS = ("<=>", "<->", "⇌")
_TERM = re.compile(r"(?:(\d+(?:\.\d+)?)\s+)?(.*)", re.DOTALL)

RateConstant = Annotated[Quantity, Measure(None, least=0)]
MolarEnergy = Annotated[Quantity, Measure("kJ/mol")]
Orders = dict[str, Annotated[float, Field(ge=0, le=10, strict=True)]]


class Stoichiometry(NamedTuple):
    """The coefficients on each side of an equation, by component."""

    reactants: Mapping[str, float]
    products: Mapping[str, float]
    reversible: bool

    @property
    def net(self) -> dict[str, float]:
        """The moles of each component that one mole of reaction makes; negative for what it consumes."""
        names = [*self.reactants, *self.products]
        return {name: self.products.get(name, 0.0) - self.reactants.get(name, 0.0) for name in names}


def _parse_side(text: str) -> dict[str, float]:
    coefficients: dict[str, float] = {}
    # A plus sign with spaces round it leaves room for names such as "H+".
    for term in re.split(r"\s\+\s" if re.search(r"\s\+\s", text) else r"\+(?=\s*\S)", text):
        number, name = _TERM.fullmatch(term.strip()).groups()  # type: ignore[union-attr]
        if not name or float(number or 1) == 0:
            raise InputError('each side needs components with coefficients above zero, as in "a + 2 b -> c"')
        coefficients[name] = coefficients.get(name, 0.0) + float(number or 1)
    return coefficients


@lru_cache(maxsize=1024)
def parse_equation(equation: str) -> Stoichiometry:
    parts = _ARROW.split(equation)
    if len(parts) != 3:
        raise InputError(f'{quoted(equation)} needs one arrow, "->" or "<=>", as in "a + 2 b -> c"')
    left, arrow, right = parts
    return Stoichiometry(_parse_side(left), _parse_side(right), arrow in _REVERSIBLE_ARROWS)


def _check_dimension(key: str, given: Quantity, power: float, per_time: bool, subject: str) -> Iterator[Problem]:
    """A problem unless a constant is in (L/mol)^power, or in that for each unit of time."""
    due = (0, 3 * power, -per_time, 0, -power, 0)
    if not all(math.isclose(a, b, abs_tol=1e-6) for a, b in zip(given.dimension.powers, due, strict=True)):
        base = "L/mol" if power > 0 else "mol/L"
        molar = "1" if power == 0 else base if abs(power) == 1 else f"({base})^{abs(power):g}"
        needed = f"a unit such as {quoted(molar + '/min' * per_time)}" if power or per_time else "a plain number"
        found = f"is in {quoted(given.unit)}" if given.unit else "has no unit"
        yield Problem(key, f"{found}, but {subject} needs {needed}")


def _check_rate(key: str, rate: Quantity, orders: Mapping[str, float]) -> Iterator[Problem]:
    order = round(sum(orders.values()), 9)
    return _check_dimension(key, rate, order - 1, True, f"a rate constant of overall order {order:g}")


class ReverseRate(Parameters):
    """The rate law of a reversible reaction from right to left."""

    rate: RateConstant
    """The rate constant at the reaction's temperature `at`."""
    activation_energy: MolarEnergy | None = None
    """Without it, the constant is the same at every temperature."""
    orders: Orders = {}  # noqa: RUF012 - pydantic copies defaults
    """By component. Each product's order is its coefficient, unless it is given here."""


class Reaction(Parameters):
    """A reaction, which any `tank` or `reactor` can list in its `reactions`. In moles for unit volume and time:

    r = rate·exp(−(activation_energy/R)·(1/T − 1/at))·Π concentration^order
    """

    equation: str
    """Such as "a + 2 b -> c", with "<=>" if it is reversible. Each component needs a `molar_mass`."""
    rate: RateConstant
    """The rate constant at the temperature `at`: in 1/min for first order, L/mol/min for second, and so on."""
    at: Annotated[Quantity, Measure("°C", above=0, constant=True)] | None = None
    """The temperature at which the constants are stated."""
    activation_energy: MolarEnergy | None = None
    """Without it, the constant is the same at every temperature."""
    orders: Orders = {}  # noqa: RUF012
    """By component, which may be a catalyst. Each reactant's order is its coefficient, unless it is given here."""
    heat: MolarEnergy | None = None
    """The enthalpy of reaction ΔH, for the equation as written. It is negative if the reaction releases heat."""
    equilibrium_constant: Annotated[Quantity, Measure(None, above=0)] | None = None
    """For "<=>": the constant in molar concentrations at `at`. With `heat`, it follows van 't Hoff's equation."""
    reverse: ReverseRate | None = None
    """For "<=>", in place of `equilibrium_constant`: the rate law from right to left."""

    @property
    def stoichiometry(self) -> Stoichiometry:
        return parse_equation(self.equation)

    @property
    def forward_orders(self) -> dict[str, float]:
        return {**self.stoichiometry.reactants, **self.orders}

    @property
    def reverse_orders(self) -> dict[str, float]:
        """With an equilibrium constant, these are the orders at which the two rates cancel at equilibrium."""
        if self.reverse:
            return {**self.stoichiometry.products, **self.reverse.orders}
        if self.equilibrium_constant is None:
            return {}
        forward, net = self.forward_orders, self.stoichiometry.net
        return {name: forward.get(name, 0.0) + net.get(name, 0.0) for name in {**forward, **net}}

    @property
    def components(self) -> tuple[str, ...]:
        """All that take part, catalysts included."""
        return tuple({**self.stoichiometry.net, **self.forward_orders, **self.reverse_orders})

    @property
    def depends_on_temperature(self) -> bool:
        reverse_energy = self.reverse.activation_energy if self.reverse else None
        equilibrium_heat = None if self.equilibrium_constant is None else self.heat
        return any(energy is not None for energy in (self.activation_energy, reverse_energy, equilibrium_heat))

    def check_parameters(self) -> Iterator[Problem]:
        problems: list[Problem] = []
        with collect_problems(problems, "equation"):
            if not any(self.stoichiometry.net.values()):
                raise InputError("has the same on both sides")
        yield from problems

    def check_in_case(self, molar_masses: Mapping[str, float | None]) -> Iterator[Problem]:
        """Mistakes in the masses and the constants. Each declared component has a molar mass or None.

        They are listed together, since a wrong coefficient shows both in the masses and in the rate's unit.
        """
        yield from self._check_masses(molar_masses)
        yield from _check_rate("rate", self.rate, self.forward_orders)
        if self.at is None and self.depends_on_temperature:
            yield Problem("at", 'is missing; give the temperature at which the constants hold, such as "25 °C"')
        yield from self._check_reverse()

    def _check_reverse(self) -> Iterator[Problem]:
        given = [key for key in ("equilibrium_constant", "reverse") if getattr(self, key) is not None]
        if not self.stoichiometry.reversible:
            yield from (Problem(key, 'belongs to a reversible reaction; write "<=>" in the equation') for key in given)
        elif not given:
            yield Problem("equilibrium_constant", 'is missing; "<=>" needs it, or reverse = { rate = … }')
        elif len(given) > 1:
            yield Problem("reverse", "give equilibrium_constant or reverse, not both")
        elif self.reverse:
            yield from _check_rate("reverse.rate", self.reverse.rate, self.reverse_orders)
        elif min(self.reverse_orders.values()) < 0:
            yield Problem("orders", "would make an order of the reverse reaction negative; give `reverse` instead")
        elif self.equilibrium_constant is not None:
            power = -round(sum(self.stoichiometry.net.values()), 9)
            yield from _check_dimension(
                "equilibrium_constant", self.equilibrium_constant, power, False, "this equation"
            )

    def _check_masses(self, molar_masses: Mapping[str, float | None]) -> Iterator[Problem]:
        masses = {name: mass for name in self.components if (mass := molar_masses.get(name))}
        for name in self.components:
            key = "equation" if name in self.stoichiometry.net else "orders"
            if name not in molar_masses:
                hint = "; put a space after a coefficient" if name[0].isdigit() else suggest(name, molar_masses)
                yield Problem(key, f"{quoted(name)} is not in [components], where it needs a molar_mass{hint}")
            elif name not in masses:
                advice = f'give [components.{name}] a molar_mass, such as "180 g/mol"'
                yield Problem(key, f"needs the molar mass of {quoted(name)}; {advice}")
        if len(masses) < len(self.components):
            return
        left, right = (sum(count * masses[name] for name, count in side.items()) for side in self.stoichiometry[:2])
        if abs(left - right) > min(MASS_TOLERANCE * left, HALF_A_HYDROGEN):
            sides = f"{show(left, 'g/mol', 6)} on the left and {show(right, 'g/mol', 6)} on the right"
            advice = "check the coefficients and each molar_mass, and include by-products such as water"
            yield Problem("equation", f"the masses of {quoted(self.equation)} do not balance, with {sides}; {advice}")
