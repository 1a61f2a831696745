"""Charts as plain Plotly dictionaries, in one style, with users' text kept as text."""

import html
from collections.abc import Sequence
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

COLOURS = ("#1f6fb2", "#d9730d", "#2a9d6f", "#b5386b", "#7357b8", "#8a6d3b", "#17a2b8", "#5c6670")
INK, GRID, ALERT = "#26303a", "#e6eaee", "#c0392b"
MOST_POINTS = 4000
MOST_MARKS = 200

PlotlyOptions: TypeAlias = dict[str, Any]
"""A figure, a trace, a layout or a part of one, with the keys of Plotly's schema."""


def escaped(text: object) -> str:
    """Plotly reads a subset of HTML in every label."""
    return html.escape(str(text), quote=False)


def thinned(y: NDArray[np.float64], most: int = MOST_POINTS) -> NDArray[np.intp]:
    """The indices to draw: each stretch's lowest and highest point and its first gap, so that no spike is lost."""
    if len(y) <= most:
        return np.arange(len(y))
    width = -(-len(y) // (most // 2))
    rows = np.pad(y, (0, -len(y) % width), mode="edge").reshape(-1, width)
    gap = np.isnan(rows)
    picks = [np.where(gap, np.inf, rows).argmin(1), np.where(gap, -np.inf, rows).argmax(1), gap.argmax(1)]
    picks[2] = np.where(gap.any(1), picks[2], picks[0])
    chosen = (np.array(picks) + width * np.arange(len(rows))).ravel()
    return np.unique(np.concatenate([[0, len(y) - 1], np.minimum(chosen, len(y) - 1)]))


def _long_strides(x: NDArray[Any]) -> NDArray[np.intp]:
    """Both ends of each step wide enough to see: without them, a thinned line would start to move too early."""
    if x.dtype.kind not in "fiu" or len(x) <= MOST_POINTS:
        return np.empty(0, dtype=np.intp)
    steps = np.abs(np.diff(x))
    wide = np.flatnonzero(steps > np.nansum(steps) / (MOST_POINTS // 8))
    return np.concatenate([wide, wide + 1])


def listed(values: ArrayLike, digits: int = 7) -> list[Any]:
    """An array as JSON can hold it: rounded numbers with None for gaps, or escaped text."""
    array = np.asarray(values)
    if array.ndim > 1:
        return [listed(row, digits) for row in array]
    if array.dtype.kind not in "fiub":
        return [escaped(item) for item in array]
    return [float(f"{x:.{digits}g}") if x - x == 0 else None for x in array.astype(float).tolist()]


def _tinted(colour: str, opacity: float) -> str:
    return f"rgba({int(colour[1:3], 16)},{int(colour[3:5], 16)},{int(colour[5:7], 16)},{opacity})"


class Chart:
    """One pair of axes. Each method adds to the chart and returns it. Values are in display units."""

    def __init__(
        self, title: str, x: str, y: str, *, log_x: bool = False, log_y: bool = False, half: bool = False
    ) -> None:
        self.title, self.half = title, half
        self.data: list[PlotlyOptions] = []
        self.layout: PlotlyOptions = {
            "xaxis": self._axis(x, log_x),
            "yaxis": self._axis(y, log_y),
            "font": {"family": "system-ui, sans-serif", "size": 13, "color": INK},
            "margin": {"l": 64, "r": 32, "t": 24, "b": 48},
            "modebar": {"orientation": "v", "bgcolor": "rgba(0,0,0,0)", "color": "#aab3bc", "activecolor": INK},
            "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom"},
            "plot_bgcolor": "white",
            "height": 340,
            "shapes": [],
            "annotations": [],
        }
        self._colours = 0

    @staticmethod
    def _axis(title: str, log: bool) -> PlotlyOptions:
        axis = {"title": {"text": escaped(title)}, "gridcolor": GRID, "zeroline": False, "automargin": True}
        return axis | {"linecolor": "#aab3bc", "exponentformat": "power"} | ({"type": "log"} if log else {})

    def _colour(self, chosen: int | None) -> str:
        if chosen is None:
            chosen, self._colours = self._colours, self._colours + 1
        return COLOURS[chosen % len(COLOURS)]

    def _series(self, name: str, x: ArrayLike, y: ArrayLike, **style: Any) -> Self:
        values = np.asarray(y, dtype=float)
        keep = np.union1d(thinned(values), _long_strides(np.asarray(x)))
        points = {"x": listed(np.asarray(x)[keep], 10), "y": listed(values[keep])}
        return self.trace(type="scatter", name=escaped(name), showlegend=bool(name), **points, **style)

    def trace(self, **trace: object) -> Self:
        """Any Plotly trace. Pass its text through `escaped` and its arrays through `listed`."""
        self.data.append(trace)
        return self

    def line(
        self,
        name: str,
        x: ArrayLike,
        y: ArrayLike,
        *,
        colour: int | None = None,
        dash: bool = False,
        steps: bool = False,
    ) -> Self:
        style = {"color": self._colour(colour), "width": 1.8, "dash": "dash" if dash else "solid"}
        return self._series(name, x, y, mode="lines", line=style | {"shape": "hv" if steps else "linear"})

    def points(self, name: str, x: ArrayLike, y: ArrayLike, *, colour: int | None = None) -> Self:
        size = 7 if np.size(y) < 100 else 4
        return self._series(name, x, y, mode="markers", marker={"color": self._colour(colour), "size": size})

    def band(self, name: str, x: ArrayLike, low: ArrayLike, high: ArrayLike, *, colour: int = 0) -> Self:
        edge: PlotlyOptions = {"mode": "lines", "line": {"width": 0}, "hoverinfo": "skip"}
        self._series("", x, low, **edge)
        return self._series(name, x, high, fill="tonexty", fillcolor=_tinted(self._colour(colour), 0.2), **edge)

    def bars(self, name: str, labels: Sequence[str], values: ArrayLike, *, colour: int | None = None) -> Self:
        """Horizontal bars, the first label on top."""
        self.layout["yaxis"] |= {"type": "category", "autorange": "reversed"}
        marker = {"color": self._colour(colour)}
        where = {"x": listed(values), "y": [escaped(label) for label in labels], "orientation": "h"}
        return self.trace(type="bar", name=escaped(name), showlegend=bool(name), marker=marker, **where)

    def surface(
        self, name: str, x: ArrayLike, y: ArrayLike, z: ArrayLike, *, contours: bool = True, **style: Any
    ) -> Self:
        """Filled contours or a heat map of `z[row of y][column of x]`."""
        look: PlotlyOptions = {
            "colorscale": "Viridis",
            "colorbar": {"title": {"text": escaped(name), "side": "right"}},
        }
        if contours:
            look["contours"] = {"showlabels": True}
        kind = "contour" if contours else "heatmap"
        return self.trace(type=kind, name="", x=listed(x), y=listed(y), z=listed(z, 5), **(look | style))

    def level(self, y: float, label: str = "") -> Self:
        """A horizontal limit."""
        line = {"color": ALERT, "width": 1, "dash": "dash"}
        self.layout["shapes"].append(
            {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": y, "y1": y, "line": line}
        )
        return self._note(label, xref="paper", x=1, xanchor="right", y=self._placed("yaxis", y), yanchor="bottom")

    def mark(self, x: float, label: str = "", detail: str = "") -> Self:
        """A vertical line, such as an event, with `detail` shown on hovering over its label."""
        if len(self.layout["shapes"]) >= MOST_MARKS:
            return self
        line = {"color": "#8a949e", "width": 1, "dash": "dot"}
        self.layout["shapes"].append(
            {"type": "line", "yref": "paper", "y0": 0, "y1": 1, "x0": x, "x1": x, "line": line}
        )
        hover = {"hovertext": escaped(detail)} if detail else {}
        return self._note(label, yref="paper", y=1, yanchor="top", x=self._placed("xaxis", x), xanchor="left", **hover)

    def span(self, start: float, end: float, *, colour: int | None = None) -> Self:
        """A shaded period, red unless a colour is chosen."""
        fill = _tinted(ALERT if colour is None else self._colour(colour), 0.13)
        box = {"type": "rect", "yref": "paper", "y0": 0, "y1": 1, "x0": start, "x1": end, "layer": "below"}
        self.layout["shapes"].append(box | {"fillcolor": fill, "line": {"width": 0}})
        return self

    def _placed(self, axis: str, value: float) -> float:
        return float(np.log10(value)) if self.layout[axis].get("type") == "log" else value

    def _note(self, label: str, **where: object) -> Self:
        if label:
            font = {"size": 11, "color": "#5c6670"}
            self.layout["annotations"].append({"text": escaped(label), "showarrow": False, "font": font, **where})
        return self

    def figure(self) -> PlotlyOptions:
        return {"data": self.data, "layout": self.layout}


def time_axis(duration: float) -> tuple[str, float]:
    """The title of a time axis that suits this many seconds, and the seconds in its unit."""
    unit, seconds = ("h", 3600.0) if duration > 4 * 3600 else ("min", 60.0) if duration > 1200 else ("s", 1.0)
    return f"time [{unit}]", seconds


def heading(name: str, unit: str) -> str:
    """`name [unit]`, as columns and axes are titled."""
    return f"{name} [{unit}]" if unit else name
