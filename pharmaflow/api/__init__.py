"""The public classes and verbs.

Each verb calls one function that computes an outcome, hands the outcome to `report/` to be formatted, and returns a
`Result` that holds both. A verb imports those functions when it is called, so that start-up loads no solver.
"""

from pharmaflow.api.case import Case, load
from pharmaflow.api.flowsheet import Flowsheet
from pharmaflow.api.live import make_certificate, verify
from pharmaflow.api.result import Result
from pharmaflow.api.verbs import compare, fit_law, fit_rtd, read

__all__ = ["Case", "Flowsheet", "Result", "compare", "fit_law", "fit_rtd", "load", "make_certificate", "read", "verify"]
