"""A tablet press's die, and the laws of compaction and strength."""

import math
from typing import Annotated

from pyomo.core import exp, log

from pharmaflow.flowsheet.aliases import Expr
from pharmaflow.flowsheet.functions import maximum
from pharmaflow.parameters import Measure, Parameters
from pharmaflow.quantities import Quantity

LEAST_POROSITY = 1e-6
"""Heckel's law has no finite pressure at zero porosity, which is refused by name."""
Length = Annotated[Quantity, Measure("mm", above=0)]
_Stress = Annotated[Quantity, Measure("MPa", above=0)]


class Die(Parameters):
    """A round die, filled to a depth with loose blend."""

    diameter: Annotated[Quantity, Measure("mm", above=0, constant=True)]
    """The diameter of the die, and of the flat-faced tablet."""
    fill_depth: Length
    """The depth of the blend in the die before it is compressed."""

    def area(self, t: float) -> Expr:
        return math.pi * self.diameter[t] ** 2 / 4


class Heckel(Parameters):
    """Heckel's law of compaction: ln(1/porosity) = pressure/yield_pressure + intercept."""

    yield_pressure: _Stress
    """The mean yield pressure, which is the reciprocal of the slope of a Heckel plot."""
    intercept: Annotated[Quantity, Measure("", least=0)]
    """ln(1/porosity) at no pressure, on the straight part of that plot."""

    def pressure(self, porosity: Expr, t: float) -> Expr:
        return self.yield_pressure[t] * maximum(-log(maximum(porosity, LEAST_POROSITY)) - self.intercept[t], 0.0)


class Strength(Parameters):
    """The Ryshkewitch–Duckworth law: tensile_strength = zero_porosity·exp(−decay·porosity)."""

    zero_porosity: _Stress
    """The tensile strength of a tablet without pores."""
    decay: Annotated[Quantity, Measure("", least=0)]
    """How steeply the strength falls with the porosity."""

    def tensile_strength(self, porosity: Expr, t: float) -> Expr:
        return self.zero_porosity[t] * exp(-self.decay[t] * porosity)
