"""What makes crystals: solubility, nucleation and growth. Each method is for use inside `build`."""

from collections.abc import Iterator
from typing import Annotated

from pyomo.core import exp

from pharmaflow.errors import Problem
from pharmaflow.flowsheet.aliases import Expr
from pharmaflow.flowsheet.functions import maximum
from pharmaflow.parameters import Measure, Number, Parameters, Temperature
from pharmaflow.quantities import Quantity

GAS_CONSTANT = 8.314462618
LINEAR_BELOW = 1e-6
"""Below this supersaturation a power law is a straight line to zero, so that it is continuous for any order."""

Order = Annotated[Quantity, Measure("", least=0, most=20)]
Speed = Annotated[Quantity, Measure("um/min", least=0)]


def power(base: Expr, order: Expr, linear_below: float = LINEAR_BELOW) -> Expr:
    """base^order, and zero for a base that is not positive."""
    return maximum(base, 0.0) * maximum(base, linear_below) ** (order - 1)


class Solubility(Parameters):
    """The solubility, in kg of solute for each kg of all the other liquids, of which the antisolvent is a fraction x.

    saturation = value·exp(temperature_coefficient·(T − at) − antisolvent_coefficient·x)
    """

    value: Annotated[Quantity, Measure("g/kg", above=0)]
    """The solubility at the temperature `at`, with no antisolvent."""
    at: Temperature = Quantity(293.15, "°C")
    """The temperature at which the solubility and the rates of the kinetics are stated."""
    temperature_coefficient: Annotated[Quantity, Measure("1/K", least=-1, most=1)] = Quantity(0.0, "1/K")
    """The slope of its logarithm: 0.069 1/K doubles it every 10 K."""
    antisolvent: str | None = None
    """The liquid that lowers it."""
    antisolvent_coefficient: Number | None = None
    """The natural logarithm of how many times less the pure antisolvent dissolves."""

    def check_parameters(self) -> Iterator[Problem]:
        if (self.antisolvent is None) != (self.antisolvent_coefficient is None):
            absent = "antisolvent" if self.antisolvent is None else "antisolvent_coefficient"
            yield Problem(absent, "is missing; give antisolvent and antisolvent_coefficient together")

    def saturation(self, temperature: Expr, antisolvent_fraction: Expr, t: float) -> Expr:
        lowering = (
            0.0 if self.antisolvent_coefficient is None else self.antisolvent_coefficient[t] * antisolvent_fraction
        )
        return self.value[t] * exp(self.temperature_coefficient[t] * (temperature - self.at[t]) - lowering)


class PowerLaw(Parameters):
    """A rate that is proportional to a power of the supersaturation, with an optional Arrhenius factor."""

    order: Order = Quantity(1.0)
    """The power of the supersaturation. At 0, the rate is constant wherever the liquid is supersaturated."""
    activation_energy: Annotated[Quantity, Measure("kJ/mol")] | None = None
    """For an Arrhenius factor, which is 1 at the temperature `solubility.at`."""

    def driving_force(self, supersaturation: Expr, temperature: Expr, reference_temperature: Expr, t: float) -> Expr:
        """σ^order·exp(−(activation_energy/R)·(1/T − 1/T_ref))."""
        arrhenius = 1.0
        if self.activation_energy is not None:
            arrhenius = exp(-self.activation_energy[t] / GAS_CONSTANT * (1 / temperature - 1 / reference_temperature))
        return arrhenius * power(supersaturation, self.order[t])


class Growth(PowerLaw):
    """G = rate·σ^order, for crystals of every size, with σ = concentration/solubility − 1."""

    rate: Annotated[Quantity, Measure("um/min", above=0)]
    """The growth in length at σ = 1."""


class Nucleation(PowerLaw):
    """B = rate·σ^order: crystals of no size, born in unit volume of slurry and unit time."""

    rate: Annotated[Quantity, Measure("1/m^3/s", least=0)]
    """The birth rate at σ = 1."""


class SecondaryNucleation(Nucleation):
    """B = rate·σ^order·φ^solids_order, where φ is the crystals' share of the volume."""

    solids_order: Annotated[Quantity, Measure("", above=0, most=5)] = Quantity(1.0)
    """The power of that share."""
