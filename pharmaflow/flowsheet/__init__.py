"""Units joined into a plant, and the routes that solve it. The exports are what a unit of your own needs."""

from pharmaflow.exports import lazy
from pharmaflow.flowsheet.quick_import import spare_scipy_stats

spare_scipy_stats()

_HOMES = {
    **dict.fromkeys(["Unit", "Controller", "Reading"], "unit"),
    **dict.fromkeys(["choose", "maximum", "minimum", "clipped"], "functions"),
    "Measure": "..parameters",
    "Quantity": "..quantities",
}
__all__ = sorted(_HOMES)
__getattr__ = lazy(__name__, _HOMES)
