"""What makes crystals: solubility, nucleation and growth. Each method is for use inside `build`."""

from collections.abc import Iterator
from typing import Annotated, Any

from pyomo.core import exp

from pharmaflow.errors import Problem
from pharmaflow.flowsheet.functions import maximum
from pharmaflow.parameters import Measure, Number, Parameters, Temperature
from pharmaflow.quantities import Quantity

GAS_CONSTANT = 8.314462618
FAINT = 1e-6
"""Below this supersaturation a power law is a straight line to zero, so that it is continuous for any order."""

Order = Annotated[Quantity, Measure("", least=0, most=20)]
Speed = Annotated[Quantity, Measure("um/min", least=0)]


def power(base: Any, order: Any, faint: float = FAINT) -> Any:
    """base^order, and zero for a base that is not positive."""
    return maximum(base, 0.0) * maximum(base, faint) ** (order - 1)


class Solubility(Parameters):
    """value·exp(temperature_coefficient·(T − at) − antisolvent_coefficient·x), in kg for a kg of all other liquids,
    where x is the antisolvent's share of those by mass."""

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

    def of(self, temperature: Any, antisolvent_share: Any, t: float) -> Any:
        lowering = 0.0 if self.antisolvent_coefficient is None else self.antisolvent_coefficient[t] * antisolvent_share
        return self.value[t] * exp(self.temperature_coefficient[t] * (temperature - self.at[t]) - lowering)


class PowerLaw(Parameters):
    order: Order = Quantity(1.0)
    """The power of the supersaturation. At 0, the rate is constant wherever the liquid is supersaturated."""
    activation_energy: Annotated[Quantity, Measure("kJ/mol")] | None = None
    """For an Arrhenius factor, which is 1 at the temperature `solubility.at`."""

    def drive(self, supersaturation: Any, cooling: Any, t: float) -> Any:
        """`cooling` is 1/T − 1/T_ref."""
        factor = 1.0 if self.activation_energy is None else exp(-self.activation_energy[t] / GAS_CONSTANT * cooling)
        return factor * power(supersaturation, self.order[t])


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
