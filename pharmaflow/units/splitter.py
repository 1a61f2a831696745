"""The splitter."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import BeforeValidator

from pharmaflow.errors import Problem
from pharmaflow.flowsheet.aliases import PyomoBlock
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.unit import Unit
from pharmaflow.parameters import Share, flatten
from pharmaflow.units.tables.composition import check_shares, require_sum_of_one, resolve_shares


class Splitter(Unit):
    """A junction that divides a stream, with no hold-up and no change of composition.

    Each outlet j is named after its destination. For each component:

        outflowⱼ = shareⱼ·inflow,   Σ shareⱼ = 1

    >>> import pharmaflow as pf
    >>> recycle = pf.Splitter(to={"blender": "30 %", "press": "rest"})
    """

    type_name = "splitter"

    to: Annotated[dict[str, Share], BeforeValidator(lambda to: flatten(to) if isinstance(to, dict) else to)]
    """Each destination's share, such as `{ press = 0.7, blender = 0.3 }`. They sum to one; one may be "rest"."""

    def build(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        inlet = sheet.inlet()

        def send(port: str) -> None:
            sheet.send(lambda key, t: resolve_shares(self.to, lambda share: share[t])[port] * inlet.flow[key, t], port)

        for port in self.to:
            send(port)
        require_sum_of_one(sheet, "to", self.to)

    def check_parameters(self) -> Iterator[Problem]:
        return check_shares("to", self.to)

    def destinations(self) -> dict[str, str | None]:
        return {name: name for name in self.to}

    def main_outlet(self) -> None:
        return None

    def shares(self) -> dict[str, float]:
        return resolve_shares(self.to)
