"""Dynamic flowsheets for continuous pharmaceutical manufacturing."""

from pharmaflow.exports import lazy
from pharmaflow.version import __version__ as __version__

_HOMES = {"Result": "api", "read": "api", "fit_rtd": "api", "InputError": "errors", "SolverError": "errors"}
__all__ = sorted(_HOMES)
__getattr__ = lazy(__name__, _HOMES)
