"""The keys under which a stream carries crystal sizes: five moments, and optionally a count for each size class."""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from pharmaflow.flowsheet.streams import component_of, key_of, kind_of

ORDERS = range(5)


class SizeGrid(NamedTuple):
    """Size classes of equal width, from no length up to `largest`, in metres."""

    classes: int
    largest: float

    @property
    def width(self) -> float:
        return self.largest / self.classes

    @property
    def edges(self) -> list[float]:
        return [index * self.width for index in range(self.classes + 1)]

    @property
    def centres(self) -> list[float]:
        """The length that each class's crystals are taken to have."""
        return [(index + 0.5) * self.width for index in range(self.classes)]

    def keys(self, component: str) -> tuple[str, ...]:
        """Each key names its grid, so that the counts on two different grids can never be added."""
        return _class_keys(self, component)


@lru_cache(maxsize=64)
def _class_keys(grid: SizeGrid, component: str) -> tuple[str, ...]:
    return tuple(key_of(component, f"class{i}/{grid.classes}/{grid.largest:.9g}") for i in range(grid.classes))


def moment_key(component: str, order: int) -> str:
    return key_of(component, f"moment{order}")


def size_keys(keys: Iterable[str]) -> tuple[str, ...]:
    """Those of the keys that are moments or counts of crystals."""
    return tuple([key for key in keys if ":class" in key or ":moment" in key])


def sized_components(keys: Iterable[str]) -> tuple[str, ...]:
    return tuple(component_of(key) for key in keys if key.endswith(":moment3"))


def grids_in(keys: Iterable[str], component: str) -> list[SizeGrid]:
    """The grids on which the keys count a component's crystals."""
    prefix = key_of(component, "class0/")
    first_classes = [kind_of(key).split("/") for key in keys if key.startswith(prefix)]
    return [SizeGrid(int(classes), float(largest)) for _, classes, largest in first_classes]


def typical_amount(key: str) -> float:
    """For tolerances: how much of a size key goes with a kilogram of ordinary crystals."""
    kind, mass_factor = kind_of(key), 500.0
    if kind.startswith("moment"):
        return 1e-4 ** (int(kind.removeprefix("moment")) - 3) / mass_factor
    return (float(kind.rpartition("/")[2]) / 4) ** -3 / mass_factor
