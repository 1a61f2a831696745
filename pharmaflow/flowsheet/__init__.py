"""Units joined into a plant, and the routes that solve it. The exports are what a unit of your own needs."""

from pharmaflow.exports import lazy

_HOMES = {
    **dict.fromkeys(["Unit", "Controller", "Reading"], "unit"),
    **dict.fromkeys(["choose", "maximum", "minimum", "clipped"], "functions"),
}
__all__ = sorted(_HOMES)
__getattr__ = lazy(__name__, _HOMES)
