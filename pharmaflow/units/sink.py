"""The sink."""

from pharmaflow.flowsheet.aliases import PyomoBlock
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.unit import Unit


class Sink(Unit):
    """A named place where material leaves the plant, such as a splitter's purge. Its tags describe what arrives.

        removed = inflow

    >>> import pharmaflow as pf
    >>> waste = pf.Sink()
    """

    type_name = "sink"
    outlets = ()

    def build(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        sheet.removes(sheet.inlet().get)
