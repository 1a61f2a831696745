"""Names for the values of Pyomo and CasADi, neither of which ships type annotations."""

from typing import Any, TypeAlias

Expr: TypeAlias = Any
"""A Pyomo expression, a single variable or parameter, or a plain number."""
PyomoComponent: TypeAlias = Any
"""A Var, Param, Expression or Set, usually indexed by time last."""
PyomoBlock: TypeAlias = Any
"""A Pyomo block or model."""
Symbolic: TypeAlias = Any
"""A CasADi expression (SX or MX): a scalar, a column or a matrix."""
CasadiFunction: TypeAlias = Any
"""A CasADi function, integrator or solver."""
