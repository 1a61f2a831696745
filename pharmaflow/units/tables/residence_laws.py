"""Hurley's laws for the mean residence time (2022, Eqs. 16 and 17).

Eq. 17 prints e/ṁ, but the paper's Tables 4 and 5 both need e/ṁ², so the power is a parameter.
"""

from collections.abc import Callable, Iterator
from typing import Annotated, Literal

from pharmaflow.errors import Problem, quoted
from pharmaflow.flowsheet.aliases import Expr
from pharmaflow.flowsheet.functions import maximum
from pharmaflow.parameters import Measure, Number, Parameters
from pharmaflow.quantities import Quantity

STANDSTILL = 1e-20
"""A flow or speed is never taken as less, so that a stopped line has a vast mean and not an infinite one."""
_COEFFICIENTS = {"flow-speed": ("a", "b", "c", "d"), "flow": ("e", "power", "d")}
_Flow = Annotated[Quantity, Measure("kg/h", least=0, constant=True)]
_Speed = Annotated[Quantity, Measure("rpm", least=0, constant=True)]


class ResidenceLaw(Parameters):
    """The mean in seconds, from the throughput ṁ in kg/h and the speed β in rpm."""

    law: Literal["flow-speed", "flow"]
    """"flow-speed" is a/ṁ + b/β + c/(ṁβ) + d, and "flow" is e/ṁ^power + d."""
    a: Number | None = None
    """In s·kg/h."""
    b: Number | None = None
    """In s·rpm."""
    c: Number | None = None
    """In s·rpm·kg/h."""
    d: Number | None = None
    """In s."""
    e: Number | None = None
    """In s·(kg/h)^power."""
    power: Annotated[Quantity, Measure("", above=0, most=10)] | None = None
    """The exponent of the throughput in e/ṁ^power + d."""
    flows: tuple[str, ...] | None = None
    """The `.flow` tags whose sum is the throughput. By default, it is the sum of all the feeders' rates."""
    flow_range: tuple[_Flow, _Flow] | None = None
    """The throughputs for which the law is valid. Leaving them is a warning."""
    speed_range: tuple[_Speed, _Speed] | None = None
    """The speeds for which the law is valid."""

    def check_parameters(self) -> Iterator[Problem]:
        required = _COEFFICIENTS[self.law]
        for key in ("a", "b", "c", "d", "e", "power"):
            if (key in required) == (getattr(self, key) is None):
                cause = "is missing" if key in required else "is not wanted"
                yield Problem(key, f"{cause}; the law {quoted(self.law)} takes {', '.join(required)}")
        for key in ("flow_range", "speed_range"):
            if (valid := getattr(self, key)) and valid[0] > valid[1]:
                yield Problem(key, "must give the lower end first")
        if self.speed_range and self.law == "flow":
            yield Problem("speed_range", 'is not wanted; the law "flow" does not use the speed')
        if self.flows is not None and not (self.flows and all(tag.endswith(".flow") for tag in self.flows)):
            yield Problem("flows", 'must list tags that end in ".flow", such as ["api.flow", "filler.flow"]')

    def mean(self, flow: Expr, speed: Expr, value: Callable[[Expr], Expr] = float) -> Expr:
        """`flow` and `speed` are in SI. `value` gives a coefficient as a number or as an expression."""
        flow = maximum(3600 * flow, STANDSTILL)
        if self.law == "flow":
            return value(self.e) / flow ** value(self.power) + value(self.d)
        speed = maximum(60 * speed, STANDSTILL)
        return (value(self.a) + value(self.c) / speed) / flow + value(self.b) / speed + value(self.d)
