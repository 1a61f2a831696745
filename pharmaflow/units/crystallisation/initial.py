"""What a crystalliser holds at the start, where the case says so."""

from collections.abc import Iterable, Iterator
from typing import Annotated

from pharmaflow.errors import Problem
from pharmaflow.flowsheet.aliases import Expr
from pharmaflow.flowsheet.model.builder import UnitBuilder
from pharmaflow.flowsheet.streams import kind_of
from pharmaflow.parameters import Measure
from pharmaflow.quantities import PLAIN, Quantity
from pharmaflow.units.balances.vessel_start import VesselInitial, add_expressions
from pharmaflow.units.balances.volumes import volume_of
from pharmaflow.units.crystallisation.distributions import SizeDistribution


class InitialCrystals(SizeDistribution):
    """The sizes of the crystals at the start, and optionally their amount, which adds to the rest of the charge."""

    mass: Annotated[Quantity, Measure("g", least=0, constant=True)] | None = None
    """Their mass. Without it, `moments` for unit volume of slurry give the amount, or else `solids_fraction` does."""

    @property
    def has_amount(self) -> bool:
        return self.mass is not None or bool(self.moments and self.moments[3].dimension == PLAIN)


class CrystallizerInitial(VesselInitial):
    """What it holds at the start. Whatever is not given keeps its steady value, or in a batch the feed's."""

    liquid_fraction: Annotated[Quantity, Measure("%", above=0, most=1, constant=True)] | None = None
    """The liquid's share of the volume. The liquid keeps its composition, and the crystals their sizes."""
    solids_fraction: Annotated[Quantity, Measure("%", least=0, below=1, constant=True)] | None = None
    """In place of `liquid_fraction`, the rest of the volume."""
    crystals: InitialCrystals | None = None
    """The crystals' sizes, and optionally their amount."""

    @property
    def gives_phases(self) -> bool:
        return self.liquid_fraction is not None or self.solids_fraction is not None

    @property
    def adds_crystals(self) -> bool:
        """Whether `crystals` gives their amount too."""
        return bool(self.crystals and self.crystals.has_amount and not self.gives_phases)

    def describes_charge(self, keys: Iterable[str]) -> bool:
        return self.adds_crystals or super().describes_charge(keys)

    def check_parameters(self) -> Iterator[Problem]:
        yield from super().check_parameters()
        given = [key for key in ("liquid_fraction", "solids_fraction") if getattr(self, key) is not None]
        if len(given) > 1:
            yield Problem("solids_fraction", "give liquid_fraction or solids_fraction, not both")
        if given and self.crystals and self.crystals.mass is not None:
            yield Problem("crystals.mass", f"give {given[0]} or the crystals' mass, not both")

    def split_phases(self, sheet: UnitBuilder, content: dict[str, Expr]) -> dict[str, Expr]:
        """Inside `build`: the same volume, with the share of each phase that is given."""
        now, volume = sheet.now, volume_of(sheet, content, sheet.now)
        if self.liquid_fraction is not None:
            solids = 1 - self.liquid_fraction[now]
        elif self.solids_fraction is not None:
            solids = self.solids_fraction[now]
        else:
            return content
        for phase, fraction in (("solid", solids), ("liquid", 1 - solids)):
            masses = {key: amount for key, amount in content.items() if kind_of(key) == phase}
            factor = fraction * volume / volume_of(sheet, masses, now)
            content = content | add_expressions(
                sheet, f"first_{phase}", {key: factor * amount for key, amount in masses.items()}
            )
        return content
