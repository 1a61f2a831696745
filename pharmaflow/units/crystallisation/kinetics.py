"""The laws of nucleation and growth. Each method is for use inside `build`."""

from collections.abc import Iterator
from typing import Annotated

from pharmaflow.errors import Problem
from pharmaflow.flowsheet.aliases import Expr
from pharmaflow.parameters import Measure, Parameters
from pharmaflow.quantities import Quantity
from pharmaflow.units.balances.rate_laws import arrhenius, power

LINEAR_BELOW = 1e-6
"""Below this supersaturation a power law is a straight line to zero, so that it is continuous for any order."""

Order = Annotated[Quantity, Measure("", least=0, most=20)]
Speed = Annotated[Quantity, Measure("um/min", least=0)]


class PowerLaw(Parameters):
    """A rate that is proportional to a power of the supersaturation, with an optional Arrhenius factor."""

    order: Order = Quantity(1.0)
    """The power of the supersaturation. At 0, the rate is constant wherever the liquid is supersaturated."""
    activation_energy: Annotated[Quantity, Measure("kJ/mol")] | None = None
    """For an Arrhenius factor, which is 1 at the temperature `solubility.at`."""

    def driving_force(self, supersaturation: Expr, temperature: Expr, reference_temperature: Expr, t: float) -> Expr:
        """σ^order·exp(−(activation_energy/R)·(1/T − 1/T_ref))."""
        driving_force = power(supersaturation, self.order[t], LINEAR_BELOW)
        if self.activation_energy is None:
            return driving_force
        return arrhenius(self.activation_energy[t], temperature, reference_temperature) * driving_force


class Growth(PowerLaw):
    """G = rate·σ^order·(1 + size_coefficient·length)^size_order, with σ = concentration/solubility − 1."""

    rate: Annotated[Quantity, Measure("um/min", above=0)]
    """The growth in length at σ = 1."""
    size_coefficient: Annotated[Quantity, Measure("1/mm", least=0)] | None = None
    """For growth that depends on size, which needs `size_classes`. Without it, all crystals grow alike."""
    size_order: Annotated[Quantity, Measure("", least=-3, most=3)] = Quantity(1.0)
    """The power of the factor for size. Below zero, large crystals grow more slowly than small ones."""

    def size_factor(self, length: float, t: float) -> Expr:
        return 1.0 if self.size_coefficient is None else (1 + self.size_coefficient[t] * length) ** self.size_order[t]

    def check_parameters(self) -> Iterator[Problem]:
        if "size_order" in self.model_fields_set and self.size_coefficient is None:
            yield Problem("size_coefficient", "is missing; size_order has no effect without it")


class Nucleation(PowerLaw):
    """B = rate·σ^order: crystals of no size, born in unit volume of slurry and unit time."""

    rate: Annotated[Quantity, Measure("1/m^3/s", least=0)]
    """The birth rate at σ = 1."""


class SecondaryNucleation(Nucleation):
    """B = rate·σ^order·φ^solids_order, where φ is the crystals' share of the volume."""

    solids_order: Annotated[Quantity, Measure("", above=0, most=5)] = Quantity(1.0)
    """The power of that share."""
