"""The sink."""

from typing import Any

from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.unit import Unit


class Sink(Unit):
    """A named place where material leaves the plant, such as a splitter's purge. Its tags describe what arrives."""

    type_name = "sink"
    outlets = ()

    def build(self, block: Any, sheet: UnitBuilder) -> None:
        sheet.removes(sheet.inlet().get)
