"""One number at each point of a study, drawn as heat maps, a line or bars."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pharmaflow.flowsheet.signals import Array
from pharmaflow.report.chart import INK, Chart, PlotlyOptions, escape_text, format_heading, to_json_list
from pharmaflow.report.document import Content
from pharmaflow.scenarios.study.design import StudyDesign

MOST_PANELS = 12
MOST_LABELLED_CELLS = 150


class GridAxis(NamedTuple):
    """One axis of the study's grid. Its `numbers` are None if its values are text."""

    name: str
    unit: str
    labels: Sequence[str]
    numbers: Array | None

    @property
    def title(self) -> str:
        return format_heading(self.name, self.unit)

    @property
    def order(self) -> NDArray[np.intp]:
        return np.arange(len(self.labels)) if self.numbers is None else np.argsort(self.numbers)


class PointValues(NamedTuple):
    """One value for each point of the grid, in display units, with how to draw them."""

    title: str
    name: str
    values: Array
    interval: tuple[str, Array, Array] | None = None
    inside: NDArray[np.bool_] | None = None
    """The points to outline."""
    levels: Sequence[float] = ()
    style: PlotlyOptions | None = None


def _list_axes(plan: StudyDesign) -> list[GridAxis]:
    axes = [GridAxis("scenario", "", [str(variant.name) for variant in plan.study.variants], None)]
    for axis in plan.study.axes:
        variable = axis[0].variable
        values = variable.to_display_unit([setting.value for setting in axis])
        if variable.unit is None:
            axes.append(GridAxis(variable.name, "", values, None))
        else:
            digits = next((n for n in range(4, 17) if len({f"{x:.{n}g}" for x in values}) == len(values)), 17)
            axes.append(GridAxis(variable.name, variable.unit, [f"{x:.{digits}g}" for x in values], values))
    return axes


def _outline_cells(chart: Chart, inside: NDArray[np.bool_]) -> None:
    """Outline the cells along their own edges, since nothing is known between the points."""
    padded = np.pad(inside, 1)
    edges = [(x - 0.5, y - 0.5, x - 0.5, y + 0.5) for y, x in np.argwhere(padded[1:-1, 1:] != padded[1:-1, :-1])]
    edges += [(x - 0.5, y - 0.5, x + 0.5, y - 0.5) for y, x in np.argwhere(padded[1:, 1:-1] != padded[:-1, 1:-1])]
    for x0, y0, x1, y1 in edges:
        line = {"color": INK, "width": 3}
        chart.layout["shapes"].append({"type": "line", "x0": x0, "y0": y0, "x1": x1, "y1": y1, "line": line})


def _draw_heat_map(quantity: PointValues, title: str, x: GridAxis, y: GridAxis, points: NDArray[np.intp]) -> Chart:
    points = points[np.ix_(x.order, y.order)].T
    chart, known = Chart(title, x.title, y.title, half=True), quantity.values[np.isfinite(quantity.values)]
    style: PlotlyOptions = {"zmin": known.min(), "zmax": known.max()} if len(known) else {}
    style |= {"xgap": 1, "ygap": 1, "hoverongaps": False, "hovertemplate": "%{x}, %{y}: %{z}<extra></extra>"}
    if points.size <= MOST_LABELLED_CELLS:
        texts = [
            ["" if np.isnan(z) else f"{z:.{3 if quantity.style else 4}g}" for z in row]
            for row in quantity.values[points]
        ]
        style |= {"text": texts, "texttemplate": "%{text}"}
    labels = [np.array(grid_axis.labels)[grid_axis.order] for grid_axis in (x, y)]
    chart.surface(
        quantity.name, labels[0], labels[1], quantity.values[points], contours=False, **style | (quantity.style or {})
    )
    for axis, count in (("xaxis", len(x.labels)), ("yaxis", len(y.labels))):
        chart.layout[axis] |= {"type": "category", "showgrid": False, "range": [-0.53, count - 0.47]}
    if quantity.inside is not None:
        _outline_cells(chart, quantity.inside[points])
    return chart


def _draw_along_axis(quantity: PointValues, x: GridAxis) -> Chart:
    order, name = x.order, quantity.interval[0] if quantity.interval else ""
    if x.numbers is not None:
        chart = Chart(quantity.title, x.title, quantity.name, half=True)
        if quantity.interval:
            chart.band(name, x.numbers[order], quantity.interval[1][order], quantity.interval[2][order])
        chart.line("", x.numbers[order], quantity.values[order], colour=0)
        chart.points("", x.numbers[order], quantity.values[order], colour=0)
        for level in quantity.levels:
            chart.level(level, "limit")
        return chart
    chart = Chart(quantity.title + (f", with {name}" if name else ""), quantity.name, "", half=True)
    chart.bars("", x.labels, quantity.values)
    if quantity.interval:
        below, above = quantity.values - quantity.interval[1], quantity.interval[2] - quantity.values
        chart.data[-1]["error_x"] = {"array": to_json_list(above), "arrayminus": to_json_list(below), "color": INK}
    chart.data[-1]["hovertemplate"] = f"%{{y}}: %{{x}}<extra>{escape_text(x.name)}</extra>"
    for level in quantity.levels:
        chart.mark(level, "limit")
    return chart


def draw_over_grid(plan: StudyDesign, quantity: PointValues) -> list[Content]:
    """Draw maps over the first two axes, numbers before text, with a panel for each value of the others."""
    axes = _list_axes(plan)
    varying = [index for index, axis in enumerate(axes) if len(axis.labels) > 1]
    varying.sort(key=lambda index: axes[index].numbers is None)
    if len(varying) < 2:
        return [_draw_along_axis(quantity, axes[index]) for index in varying]
    points = np.arange(len(plan.points)).reshape([len(axis.labels) for axis in axes])
    points = np.moveaxis(points, varying[:2], (-2, -1))
    others = [axis for index, axis in enumerate(axes) if index not in varying[:2]]
    content: list[Content] = []
    for panel in itertools.islice(np.ndindex(points.shape[:-2]), MOST_PANELS):
        pairs = [(axis, at) for axis, at in zip(others, panel, strict=True) if len(axis.labels) > 1]
        title = ", ".join(
            [quantity.title, *(f"{axis.name} = {axis.labels[at]} {axis.unit}".strip() for axis, at in pairs)]
        )
        content.append(_draw_heat_map(quantity, title, axes[varying[0]], axes[varying[1]], points[panel]))
    if (hidden := points[..., 0, 0].size - MOST_PANELS) > 0:
        content.append(f"{hidden} more maps are not drawn; their numbers are in the CSV files.")
    return content
