"""The splitter."""

from collections.abc import Iterator
from functools import partial
from typing import Annotated

from pydantic import BeforeValidator

from pharmaflow.errors import Problem, quoted, suggest
from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.streams import TEMPERATURE_FLOW, component_of, components_in
from pharmaflow.flowsheet.unit import Unit
from pharmaflow.parameters import Share, flatten
from pharmaflow.units.tables.composition import check_shares, require_sum_of_one, resolve_shares

_Shares = Annotated[dict[str, Share], BeforeValidator(lambda to: flatten(to) if isinstance(to, dict) else to)]


class Splitter(Unit):
    """A junction that divides a stream, with no hold-up.

    Each outlet j is named after its destination. For each component:

        outflowⱼ = shareⱼ·inflow,   Σ shareⱼ = 1

    A component may have shares of its own, as when a sieve takes out fines that are rich in the API.

    >>> import pharmaflow as pf
    >>> recycle = pf.Splitter(to={"blender": "30 %", "press": "rest"})
    >>> api_shares = {"fines": "9 %", "press": "rest"}
    >>> sieve = pf.Splitter(to={"fines": "5 %", "press": "rest"}, by_component={"api": api_shares})
    """

    type_name = "splitter"

    to: _Shares
    """Each destination's share, such as `{ press = 0.7, blender = 0.3 }`. They sum to one; one may be "rest"."""
    by_component: dict[str, _Shares] = {}  # noqa: RUF012 - pydantic copies defaults
    """For the components named, shares that replace those of `to`. A destination that is left out gets none."""

    def build(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        inlet = sheet.inlet()

        def outflow(port: str, key: str, t: float) -> Expr:
            if key == TEMPERATURE_FLOW and self.by_component:
                return inlet.temperature(t) * sum(outflow(port, mass_key, t) for mass_key in inlet.mass_keys)
            shares = resolve_shares(self.by_component.get(component_of(key), self.to), lambda share: share[t])
            return shares.get(port, 0.0) * inlet.flow[key, t]

        for port in self.to:
            sheet.send(partial(outflow, port), port)
        require_sum_of_one(sheet, "to", self.to)
        for component, shares in self.by_component.items():
            require_sum_of_one(sheet, f"by_component.{component}", shares)

    def check_parameters(self) -> Iterator[Problem]:
        yield from check_shares("to", self.to)
        for component, shares in self.by_component.items():
            yield from check_shares(f"by_component.{component}", shares)
            for port in (port for port in shares if port not in self.to):
                cause = f"{quoted(port)} is not among the destinations in `to`{suggest(port, self.to)}"
                yield Problem(f"by_component.{component}.{port}", cause)

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        present = components_in(context.keys)
        for name in (name for name in self.by_component if name not in present):
            yield Problem(f"by_component.{name}", f"{quoted(name)} does not reach this unit{suggest(name, present)}")

    def destinations(self) -> dict[str, str | None]:
        return {name: name for name in self.to}

    def main_outlet(self) -> None:
        return None

    def shares(self) -> dict[str, float]:
        shares = resolve_shares(self.to)
        # A destination that only some components take still has a flow, of which the size is a guess.
        for own in map(resolve_shares, self.by_component.values()):
            shares |= {port: share / 10 for port, share in own.items() if not shares[port]}
        return {port: share / sum(shares.values()) for port, share in shares.items()} if self.by_component else shares
