"""Results of a long run that are solved for only if they are asked for, since each takes megabytes."""

from collections.abc import Callable, Collection, Iterator, Mapping

from pharmaflow.case.validation import ValidatedCase
from pharmaflow.flowsheet.signals import Array
from pharmaflow.units.diverter import diverters

MANY_VALUES = 10_000_000


def deferrable_tags(case: ValidatedCase, points: int) -> list[str]:
    """Return the fractions that no output, measurement, unit or finding is known to need."""
    scenario = case.scenario
    if points * len(scenario.readings) < MANY_VALUES:
        return []
    needed = {*case.outputs, *(measurement.tag for measurement in case.measurements)}
    needed |= {tag for unit in scenario.plant.units.values() for tag in unit.reads().values()}
    product = tuple(f"{name}.fraction." for name in scenario.plant.products[:1] if not diverters(scenario))
    return [
        tag for tag in scenario.readings if ".fraction." in tag and tag not in needed and not tag.startswith(product)
    ]


class LazySeries(Mapping[str, Array]):
    """A run's series by tag. Each deferred tag is solved for when it is first read."""

    def __init__(self, solved: Mapping[str, Array], deferred: Collection[str], solve: Callable[[str], Array]) -> None:
        self._solved, self._tags, self._solve = dict(solved), dict.fromkeys([*solved, *deferred]), solve

    def __getitem__(self, tag: str) -> Array:
        if tag not in self._solved and tag in self._tags:
            self._solved[tag] = self._solve(tag)
        return self._solved[tag]

    def __contains__(self, tag: object) -> bool:
        return tag in self._tags

    def __iter__(self) -> Iterator[str]:
        return iter(self._tags)

    def __len__(self) -> int:
        return len(self._tags)
