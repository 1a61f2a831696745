"""What a unit holds at the start, where the case says so."""

from collections.abc import Iterator, Mapping
from typing import Annotated

from pharmaflow.errors import Problem, quoted, suggest
from pharmaflow.flowsheet.aliases import Expr
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import choose, maximum
from pharmaflow.flowsheet.sizes import size_keys
from pharmaflow.flowsheet.streams import component_of, components_in, key_of, mass_keys
from pharmaflow.parameters import Measure, Parameters
from pharmaflow.quantities import Quantity, show
from pharmaflow.units.tables.composition import SUM_TOLERANCE

MASS_FLOOR = 1e-30
"""In kg: a mass that keeps ratios finite where the steady state holds nothing."""


class Initial(Parameters):
    """What the unit holds at the start. Whatever is not given keeps its steady value."""

    holdup: Annotated[Quantity, Measure("kg", least=0, constant=True)] | None = None
    """The mass inside."""
    fraction: dict[str, Annotated[Quantity, Measure("%", least=0, most=1, constant=True)]] = {}  # noqa: RUF012
    """Mass fractions, by component. The others share the rest in their steady proportions."""

    def check_parameters(self) -> Iterator[Problem]:
        if (total := sum(self.fraction.values())) > 1 + SUM_TOLERANCE:
            yield Problem("fraction", f"the fractions sum to {show(total, '%', 6)}, more than 100 %")

    def check_in_plant(self, context: UnitContext) -> Iterator[Problem]:
        present = components_in(context.keys)
        for name in self.fraction:
            if name not in present:
                yield Problem(
                    f"initial.fraction.{name}", f"{quoted(name)} does not reach this unit{suggest(name, present)}"
                )
        total = sum(self.fraction.values())
        if set(present) <= set(self.fraction) and total < 1 - SUM_TOLERANCE:
            yield Problem("initial.fraction", "names every component, so the fractions must sum to one")
        if (
            context.inflow == 0
            and self.holdup
            and len(set(present) - set(self.fraction)) > 1
            and total < 1 - SUM_TOLERANCE
        ):
            yield Problem("initial.fraction", "nothing flows in at the start, so give the composition of the hold-up")
        if self.fraction and self.holdup is None and (context.inflow == 0 or context.scenario.start == "empty"):
            yield Problem(
                "initial.holdup", "is missing; the unit would start empty, with nothing to have a composition"
            )

    def override(self, steady: Mapping[str, Expr], now: float) -> dict[str, Expr]:
        """Inside `build`: the initial amount under each key, from the steady amounts."""
        keys = mass_keys(steady)
        # The floor divides a remainder evenly among components of which the steady state holds none.
        steady_mass = {key: maximum(steady[key], MASS_FLOOR) for key in keys}
        steady_holdup = sum(steady_mass.values())
        holdup = steady_holdup if self.holdup is None else self.holdup[now]
        remainder = maximum(1 - sum(fraction[now] for fraction in self.fraction.values()), 0.0)
        # A given fraction is divided among its component's phases, and the remainder among all the other keys.
        not_given = [key for key in keys if component_of(key) not in self.fraction]
        content = {}
        for key in keys:
            name = component_of(key)
            if name in self.fraction:
                fraction, group = self.fraction[name][now], [other for other in keys if component_of(other) == name]
            else:
                fraction, group = remainder, not_given
            content[key] = holdup * fraction * steady_mass[key] / sum(steady_mass[other] for other in group)
        # Crystal sizes scale with their solid, and the rest of what is not a mass with the hold-up.
        for key in size_keys(steady):
            if (solid := key_of(component_of(key), "solid")) in content:
                content[key] = steady[key] * content[solid] / steady_mass[solid]
        factor = choose(steady_holdup > 1e6 * MASS_FLOOR, holdup / steady_holdup, 0.0)
        return {key: content.get(key, amount * factor) for key, amount in steady.items()}
