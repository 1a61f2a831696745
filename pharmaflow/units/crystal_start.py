"""What a crystalliser holds at the start, where the case says so."""

from collections.abc import Iterator
from typing import Annotated, Any

from pharmaflow.errors import Problem
from pharmaflow.parameters import Measure
from pharmaflow.quantities import Quantity
from pharmaflow.units.vessel_start import Filling


class Slurry(Filling):
    """What the crystalliser holds at the start. Whatever is not given keeps its steady value."""

    liquid_fraction: Annotated[Quantity, Measure("%", above=0, most=1, constant=True)] | None = None
    """The liquid's share of the volume. The liquid keeps its steady composition, and the crystals their sizes."""
    solids_fraction: Annotated[Quantity, Measure("%", least=0, below=1, constant=True)] | None = None
    """In place of `liquid_fraction`, the rest of the volume."""

    def mistakes(self) -> Iterator[Problem]:
        yield from super().mistakes()
        given = [key for key in ("liquid_fraction", "solids_fraction") if getattr(self, key) is not None]
        if len(given) > 1:
            yield Problem("solids_fraction", "give liquid_fraction or solids_fraction, not both")

    def solids(self, now: float) -> Any:
        """Inside `build`: the solids' share of the volume, or None."""
        if self.liquid_fraction is not None:
            return 1 - self.liquid_fraction[now]
        return None if self.solids_fraction is None else self.solids_fraction[now]
