"""One number at each point of a study, drawn as heat maps, a line or bars."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pharmaflow.flowsheet.signals import Array
from pharmaflow.report.chart import INK, Chart, PlotlyOptions, escaped, heading, listed
from pharmaflow.report.document import Content
from pharmaflow.scenarios.study.plan import Plan

MOST_PANELS = 12
MOST_LABELLED_CELLS = 150


class Dimension(NamedTuple):
    name: str
    unit: str
    labels: Sequence[str]
    numbers: Array | None

    @property
    def title(self) -> str:
        return heading(self.name, self.unit)

    @property
    def order(self) -> NDArray[np.intp]:
        return np.arange(len(self.labels)) if self.numbers is None else np.argsort(self.numbers)


class Field(NamedTuple):
    """Values in display units, one for each point."""

    title: str
    name: str
    values: Array
    interval: tuple[str, Array, Array] | None = None
    inside: NDArray[np.bool_] | None = None
    """The points to outline."""
    levels: Sequence[float] = ()
    style: PlotlyOptions | None = None


def _dimensions(plan: Plan) -> list[Dimension]:
    found = [Dimension("scenario", "", [str(variant.name) for variant in plan.study.variants], None)]
    for axis in plan.study.axes:
        one = axis[0].variable
        values = one.displayed([setting.value for setting in axis])
        if one.unit is None:
            found.append(Dimension(one.name, "", values, None))
        else:
            digits = next((n for n in range(4, 17) if len({f"{x:.{n}g}" for x in values}) == len(values)), 17)
            found.append(Dimension(one.name, one.unit, [f"{x:.{digits}g}" for x in values], values))
    return found


def _outline(chart: Chart, inside: NDArray[np.bool_]) -> None:
    """Along the cells' own edges, since nothing is known between the points."""
    padded = np.pad(inside, 1)
    edges = [(x - 0.5, y - 0.5, x - 0.5, y + 0.5) for y, x in np.argwhere(padded[1:-1, 1:] != padded[1:-1, :-1])]
    edges += [(x - 0.5, y - 0.5, x + 0.5, y - 0.5) for y, x in np.argwhere(padded[1:, 1:-1] != padded[:-1, 1:-1])]
    for x0, y0, x1, y1 in edges:
        line = {"color": INK, "width": 3}
        chart.layout["shapes"].append({"type": "line", "x0": x0, "y0": y0, "x1": x1, "y1": y1, "line": line})


def _heat_map(field: Field, title: str, x: Dimension, y: Dimension, points: NDArray[np.intp]) -> Chart:
    points = points[np.ix_(x.order, y.order)].T
    chart, known = Chart(title, x.title, y.title, half=True), field.values[np.isfinite(field.values)]
    style: PlotlyOptions = {"zmin": known.min(), "zmax": known.max()} if len(known) else {}
    style |= {"xgap": 1, "ygap": 1, "hoverongaps": False, "hovertemplate": "%{x}, %{y}: %{z}<extra></extra>"}
    if points.size <= MOST_LABELLED_CELLS:
        texts = [
            ["" if np.isnan(z) else f"{z:.{3 if field.style else 4}g}" for z in row] for row in field.values[points]
        ]
        style |= {"text": texts, "texttemplate": "%{text}"}
    labels = [np.array(one.labels)[one.order] for one in (x, y)]
    chart.surface(field.name, labels[0], labels[1], field.values[points], contours=False, **style | (field.style or {}))
    for axis, count in (("xaxis", len(x.labels)), ("yaxis", len(y.labels))):
        chart.layout[axis] |= {"type": "category", "showgrid": False, "range": [-0.53, count - 0.47]}
    if field.inside is not None:
        _outline(chart, field.inside[points])
    return chart


def _profile(field: Field, x: Dimension) -> Chart:
    order, name = x.order, field.interval[0] if field.interval else ""
    if x.numbers is not None:
        chart = Chart(field.title, x.title, field.name, half=True)
        if field.interval:
            chart.band(name, x.numbers[order], field.interval[1][order], field.interval[2][order])
        chart.line("", x.numbers[order], field.values[order], colour=0)
        chart.points("", x.numbers[order], field.values[order], colour=0)
        for level in field.levels:
            chart.level(level, "limit")
        return chart
    chart = Chart(field.title + (f", with {name}" if name else ""), field.name, "", half=True)
    chart.bars("", x.labels, field.values)
    if field.interval:
        below, above = field.values - field.interval[1], field.interval[2] - field.values
        chart.data[-1]["error_x"] = {"array": listed(above), "arrayminus": listed(below), "color": INK}
    chart.data[-1]["hovertemplate"] = f"%{{y}}: %{{x}}<extra>{escaped(x.name)}</extra>"
    for level in field.levels:
        chart.mark(level, "limit")
    return chart


def drawn(plan: Plan, field: Field) -> list[Content]:
    """A map is over the first two axes, numbers before text, with a panel for each value of the others."""
    dimensions = _dimensions(plan)
    places = [place for place, one in enumerate(dimensions) if len(one.labels) > 1]
    places.sort(key=lambda place: dimensions[place].numbers is None)
    if len(places) < 2:
        return [_profile(field, dimensions[place]) for place in places]
    points = np.arange(len(plan.points)).reshape([len(one.labels) for one in dimensions])
    points = np.moveaxis(points, places[:2], (-2, -1))
    others = [one for place, one in enumerate(dimensions) if place not in places[:2]]
    content: list[Content] = []
    for panel in itertools.islice(np.ndindex(points.shape[:-2]), MOST_PANELS):
        pairs = [(one, at) for one, at in zip(others, panel, strict=True) if len(one.labels) > 1]
        title = ", ".join([field.title, *(f"{one.name} = {one.labels[at]} {one.unit}".strip() for one, at in pairs)])
        content.append(_heat_map(field, title, dimensions[places[0]], dimensions[places[1]], points[panel]))
    if (hidden := points[..., 0, 0].size - MOST_PANELS) > 0:
        content.append(f"{hidden} more maps are not drawn; their numbers are in the CSV files.")
    return content
