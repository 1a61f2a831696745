"""The two factors that the rates of reaction, nucleation and growth are made of. Both are for use inside `build`."""

from pyomo.core import exp

from pharmaflow.flowsheet.aliases import Expr
from pharmaflow.flowsheet.functions import maximum

GAS_CONSTANT = 8.314462618


def arrhenius(energy: Expr, temperature: Expr, reference_temperature: Expr) -> Expr:
    """exp(−(energy/R)·(1/T − 1/T_ref))."""
    return exp(-energy / GAS_CONSTANT * (1 / temperature - 1 / reference_temperature))


def power(base: Expr, order: Expr, linear_below: float) -> Expr:
    """base^order. It ends in a straight line to zero, so that it is continuous for any order, and is zero beyond."""
    return maximum(base, 0.0) * maximum(base, linear_below) ** (order - 1)
