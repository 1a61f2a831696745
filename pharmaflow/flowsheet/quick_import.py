"""Keeps Pyomo from importing `scipy.stats`, which costs a third of a short run and which no solve uses."""

import sys


def spare_scipy_stats() -> None:
    """Pyomo imports several of SciPy's subpackages as soon as SciPy appears. SciPy loads each on first use anyway."""
    if "scipy" in sys.modules:
        return
    from pyomo.common import dependencies

    waiting = getattr(getattr(dependencies, "DeferredImportCallbackFinder", None), "_callbacks", {})
    for indicator in waiting.get("scipy", ()):
        indicator._callback = None
