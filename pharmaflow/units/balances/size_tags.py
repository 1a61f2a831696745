"""The mean sizes and the percentiles of the crystals in any unit that holds them or passes them on."""

from collections.abc import Iterator, Mapping, Sequence

from pyomo.core import Expression

from pharmaflow.errors import Problem, quoted
from pharmaflow.flowsheet.aliases import Expr, PyomoComponent
from pharmaflow.flowsheet.context import UnitContext
from pharmaflow.flowsheet.functions import clipped, maximum
from pharmaflow.flowsheet.model.builder import KeyRule, Rule, UnitBuilder
from pharmaflow.flowsheet.plant import reachable
from pharmaflow.flowsheet.sizes import SizeGrid, grids_in, moment_key, sized_components
from pharmaflow.flowsheet.unit import Reading, Unit

MEAN_SIZES: Mapping[str, Reading] = {
    "size_10": Reading("µm", "Mean length by number, μ₁/μ₀", least=0),
    "size_32": Reading("µm", "Mean length by surface, μ₃/μ₂", least=0),
    "size_43": Reading("µm", "Mean length by mass, μ₄/μ₃", least=0),
}
PERCENTILES = (10, 50, 90)
TINY = 1e-100


def suffixes(keys: Sequence[str], solute: str | None = None) -> dict[str, str]:
    """What ends each component's tags: nothing for a crystalliser's solute or for the only one, or else its name."""
    names = sized_components(keys)
    return {name: "" if name == solute or len(names) == 1 else f".{name}" for name in names}


def size_readings(keys: Sequence[str], solute: str | None = None) -> dict[str, Reading]:
    readings: dict[str, Reading] = {}
    for name, suffix in suffixes(keys, solute).items():
        readings |= {f"{tag}{suffix}": reading for tag, reading in MEAN_SIZES.items()}
        for percent in PERCENTILES if grids_in(keys, name) else ():
            meaning = f"The length below which lies {percent} % of the crystals' volume"
            readings[f"d{percent}{suffix}"] = Reading("µm", meaning, default=name == solute or percent == 50, least=0)
    return readings


def report_sizes(
    sheet: UnitBuilder, keys: Sequence[str], amount: KeyRule, solute: str | None = None, present: Rule | None = None
) -> None:
    """Inside `build`: give the tags of `size_readings`. `present` says when the solute has enough crystals."""
    for name, suffix in suffixes(keys, solute).items():
        _report_component(sheet, keys, amount, name, suffix, present if name == solute else None)


def _report_component(
    sheet: UnitBuilder, keys: Sequence[str], amount: KeyRule, name: str, suffix: str, present: Rule | None
) -> None:
    def mean_size(order: int) -> Rule:
        return lambda t: amount(moment_key(name, order), t) / maximum(amount(moment_key(name, order - 1), t), TINY)

    def count(key: str) -> Rule:
        return lambda t: amount(key, t)

    present = present or count(moment_key(name, 3))
    for order in (1, 3, 4):
        sheet.report(f"size_{order}{order - 1}{suffix}", mean_size(order), where=present)
    for grid in grids_in(keys, name):
        counts = [count(key) for key in grid.keys(name)]
        for percent, rule in _add_percentiles(sheet, grid, counts, f"volume_of_classes{suffix}").items():
            sheet.report(f"d{percent}{suffix}", rule, where=present)
        for key, rule in zip(grid.keys(name), counts, strict=True):
            # These are for the report's drawing of the distribution, and not among the tags that users see.
            sheet.report(key, rule, where=present)


def _add_percentiles(sheet: UnitBuilder, grid: SizeGrid, counts: Sequence[Rule], name: str) -> dict[int, Rule]:
    """A percentile is the width of all the classes below it, and of a share of the class in which it falls."""
    classes, cubes = range(grid.classes), [(index + 0.5) ** 3 for index in range(grid.classes)]
    volume = Expression(classes, sheet.time, rule=lambda _, i, t: cubes[i] * maximum(counts[i](t), TINY))
    sheet.block.add_component(name, volume)
    total = Expression(sheet.time, rule=lambda _, t: sum(volume[i, t] for i in classes))
    sheet.block.add_component(f"{name}_total", total)
    below: PyomoComponent = Expression(
        classes, sheet.time, rule=lambda _, i, t: below[i - 1, t] + volume[i - 1, t] if i else 0.0
    )
    sheet.block.add_component(f"{name}_below", below)

    def percentile(share: float) -> Rule:
        def rule(t: float) -> Expr:
            return grid.width * sum(clipped((share * total[t] - below[i, t]) / volume[i, t], 0, 1) for i in classes)

        return rule

    return {percent: percentile(percent / 100) for percent in PERCENTILES}


def is_read_downstream(context: UnitContext) -> bool:
    """Whether any later unit can make use of a stream's crystal sizes and temperature.

    The powder units neither change nor report them, and would spend states on each.
    """
    plant = context.scenario.plant
    edges = [(link.source, link.target) for link in plant.links if link.target and link.target in plant.units]
    later = reachable([target for source, target in edges if source == context.name], edges)
    return not later or any(_reads_sizes(plant.units[name]) for name in later)


def _reads_sizes(unit: Unit) -> bool:
    return not unit.is_built_in() or getattr(unit, "reports_sizes", False)


def check_sizes(context: UnitContext) -> Iterator[Problem]:
    """All the crystals of one component that meet in a unit must be counted in the same classes, or none of them."""
    plant, stream_keys = context.scenario.plant, context.scenario.stream_keys
    for name in sized_components(context.keys):
        grids = grids_in(context.keys, name)
        arriving = [(link.source, stream_keys[link.source, link.outlet]) for link in plant.arriving[context.name]]
        if len(grids) > 1 and all(len(grids_in(keys, name)) < 2 for _, keys in arriving):
            advice = "give size_classes only to the first crystalliser, or the same to all"
            yield Problem("", f"its crystals of {quoted(name)} are in two different sets of size classes; {advice}")
        for source, keys in arriving if grids else ():
            if moment_key(name, 3) in keys and not grids_in(keys, name):
                advice = "give the crystalliser that makes them the same size_classes"
                yield Problem("", f"the crystals of {quoted(name)} from {quoted(source)} have only moments; {advice}")
