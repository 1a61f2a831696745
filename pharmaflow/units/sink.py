"""The sink."""

from typing import Any

from pharmaflow.flowsheet.sheet import Sheet
from pharmaflow.flowsheet.unit import Unit


class Sink(Unit):
    """A named place where material leaves the plant, such as a splitter's purge. Its tags describe what arrives."""

    type_name = "sink"
    outlets = ()

    def build(self, block: Any, sheet: Sheet) -> None:
        sheet.removes(sheet.inlet().get)
