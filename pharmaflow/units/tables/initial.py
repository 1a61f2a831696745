"""What a unit holds at the start, where the case says so."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any

from pharmaflow.errors import Problem, quoted, suggest
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import choose, maximum
from pharmaflow.flowsheet.streams import component_of, components_in, mass_keys
from pharmaflow.parameters import Measure, Parameters
from pharmaflow.quantities import Quantity, show
from pharmaflow.units.tables.composition import SLACK

SPECK = 1e-30


class Initial(Parameters):
    """What the unit holds at the start. Whatever is not given keeps its steady value."""

    holdup: Annotated[Quantity, Measure("kg", least=0, constant=True)] | None = None
    """The mass inside."""
    fraction: dict[str, Annotated[Quantity, Measure("%", least=0, most=1, constant=True)]] = {}  # noqa: RUF012
    """Mass fractions, by component. The others share the rest in their steady proportions."""

    def check_parameters(self) -> Iterator[Problem]:
        if (total := sum(self.fraction.values())) > 1 + SLACK:
            yield Problem("fraction", f"the fractions sum to {show(total, '%', 6)}, more than 100 %")

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        present = components_in(context.keys)
        for name in self.fraction:
            if name not in present:
                yield Problem(
                    f"initial.fraction.{name}", f"{quoted(name)} does not reach this unit{suggest(name, present)}"
                )
        total = sum(self.fraction.values())
        if set(present) <= set(self.fraction) and total < 1 - SLACK:
            yield Problem("initial.fraction", "names every component, so the fractions must sum to one")
        if context.inflow == 0 and self.holdup and len(set(present) - set(self.fraction)) > 1 and total < 1 - SLACK:
            yield Problem("initial.fraction", "nothing flows in at the start, so give the composition of the hold-up")
        if self.fraction and self.holdup is None and (context.inflow == 0 or context.scenario.start == "empty"):
            yield Problem(
                "initial.holdup", "is missing; the unit would start empty, with nothing to have a composition"
            )

    def content(self, steady: Mapping[str, Any], now: float) -> dict[str, Any]:
        """Inside `build`: the amount under each key, from the steady amounts."""
        masses = mass_keys(steady)
        # The speck shares a remainder evenly among components of which the steady state holds none.
        weight = {key: maximum(steady[key], SPECK) for key in masses}
        total = sum(weight.values())
        holdup = total if self.holdup is None else self.holdup[now]
        rest = maximum(1 - sum(share[now] for share in self.fraction.values()), 0.0)
        content = {}
        for key in masses:
            name = component_of(key)
            peers = [
                k
                for k in masses
                if (component_of(k) == name if name in self.fraction else component_of(k) not in self.fraction)
            ]
            share = self.fraction[name][now] if name in self.fraction else rest
            content[key] = holdup * share * weight[key] / sum(weight[peer] for peer in peers)
        scaled = choose(total > 1e6 * SPECK, holdup / total, 0.0)
        return {key: content.get(key, amount * scaled) for key, amount in steady.items()}
