"""Many cases that differ only in their numbers, simulated together."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress

from pharmaflow.case.validation import ValidatedCase
from pharmaflow.errors import PharmaflowError
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.solve.convolve.route import find_obstacle
from pharmaflow.flowsheet.solve.ensemble.line import convolve_together
from pharmaflow.flowsheet.solve.routes import check_trajectory, tags_to_solve
from pharmaflow.scenarios.diversion.solve import tags_with_gates
from pharmaflow.scenarios.run import Run, known_tags, simulate_from
from pharmaflow.scenarios.time_grid import build_time_grid


def _can_be_together(case: ValidatedCase, spec: ModelSpec) -> bool:
    # A user's unit may derive anything from a number, and its code may fail in any way.
    units = case.scenario.plant.units.values()
    if case.route not in ("auto", "convolve") or not all(unit.is_built_in() for unit in units):
        return False
    try:
        return find_obstacle(spec) is None
    except PharmaflowError:
        return False


def simulate_together(cases: Sequence[ValidatedCase], tags: Sequence[str]) -> Iterator[tuple[int, Run]]:
    """Yield the place and the run of each case that an ensemble can take, as `simulate` would give it.

    Tags beyond `tags` are solved for if they are read. A case that fails is left out.
    """
    specs = [ModelSpec(case.scenario, convolved=True) for case in cases]
    groups: dict[Hashable, list[int]] = {}
    for place, (case, spec) in enumerate(zip(cases, specs, strict=True)):
        with suppress(PharmaflowError):
            groups.setdefault((spec.key, case.route, case.scenario.duration, case.scenario.start), []).append(place)
    for places in groups.values():
        first = cases[places[0]]
        if not _can_be_together(first, specs[places[0]]):
            continue
        wanted = known_tags(first, tags)
        needed = tags_to_solve(first.scenario, tags_with_gates(first.scenario, wanted, first.route))
        grids = [build_time_grid(cases[place]) for place in places]
        for member, solved in convolve_together(
            [specs[place] for place in places], [grid[0] for grid in grids], needed
        ):
            place = places[member]
            try:
                run = simulate_from(cases[place], grids[member], wanted, check_trajectory(solved))
            except PharmaflowError:
                continue
            yield place, run
