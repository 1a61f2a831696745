"""Charts as plain Plotly dictionaries, in one style, with users' text kept as text."""

import html
from collections.abc import Sequence
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pharmaflow.rounding import to_rounded_list

COLOURS = ("#1f6fb2", "#d9730d", "#2a9d6f", "#b5386b", "#7357b8", "#8a6d3b", "#17a2b8", "#5c6670")
INK, GRID, ALERT = "#26303a", "#e6eaee", "#c0392b"
MOST_POINTS = 4000
MOST_MARKS = 200

PlotlyOptions: TypeAlias = dict[str, Any]
"""A figure, a trace, a layout or a part of one, with the keys of Plotly's schema."""


def escape_text(text: object) -> str:
    """Escape a label, since Plotly reads a subset of HTML in every one."""
    return html.escape(str(text), quote=False)


def thin_points(y: NDArray[np.float64], limit: int = MOST_POINTS) -> NDArray[np.intp]:
    """Return the indices to draw: each stretch's lowest and highest point and its first gap, so no spike is lost."""
    if len(y) <= limit:
        return np.arange(len(y))
    width = -(-len(y) // (limit // 2))
    rows = np.pad(y, (0, -len(y) % width), mode="edge").reshape(-1, width)
    gap = np.isnan(rows)
    picks = [np.where(gap, np.inf, rows).argmin(1), np.where(gap, -np.inf, rows).argmax(1), gap.argmax(1)]
    picks[2] = np.where(gap.any(1), picks[2], picks[0])
    chosen = (np.array(picks) + width * np.arange(len(rows))).ravel()
    return np.unique(np.concatenate([[0, len(y) - 1], np.minimum(chosen, len(y) - 1)]))


def _find_wide_steps(x: NDArray[Any]) -> NDArray[np.intp]:
    """Return both ends of each step wide enough to see, without which a thinned line would start to move too early."""
    if x.dtype.kind not in "fiu" or len(x) <= MOST_POINTS:
        return np.empty(0, dtype=np.intp)
    steps = np.abs(np.diff(x))
    wide = np.flatnonzero(steps > np.nansum(steps) / (MOST_POINTS // 8))
    return np.concatenate([wide, wide + 1])


def to_json_list(values: ArrayLike, digits: int = 7) -> list[Any]:
    """Convert an array to what JSON can hold: rounded numbers with None for gaps, or escaped text."""
    array = np.asarray(values)
    if array.ndim > 1:
        return [to_json_list(row, digits) for row in array]
    if array.dtype.kind not in "fiub":
        return [escape_text(item) for item in array]
    return to_rounded_list(array.astype(float), digits)


def _with_opacity(colour: str, opacity: float) -> str:
    return f"rgba({int(colour[1:3], 16)},{int(colour[3:5], 16)},{int(colour[5:7], 16)},{opacity})"


class Chart:
    """One pair of axes. Each method adds to the chart and returns it. Values are in display units."""

    def __init__(
        self, title: str, x: str, y: str, *, log_x: bool = False, log_y: bool = False, half: bool = False
    ) -> None:
        self.title, self.half = title, half
        self.data: list[PlotlyOptions] = []
        self.layout: PlotlyOptions = {
            "xaxis": self._build_axis(x, log_x),
            "yaxis": self._build_axis(y, log_y),
            "font": {"family": "system-ui, sans-serif", "size": 13, "color": INK},
            "margin": {"l": 64, "r": 32, "t": 24, "b": 48},
            "modebar": {"orientation": "v", "bgcolor": "rgba(0,0,0,0)", "color": "#aab3bc", "activecolor": INK},
            "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom"},
            "plot_bgcolor": "white",
            "height": 340,
            "shapes": [],
            "annotations": [],
        }
        self._next_colour = 0

    @staticmethod
    def _build_axis(title: str, log: bool) -> PlotlyOptions:
        axis = {"title": {"text": escape_text(title)}, "gridcolor": GRID, "zeroline": False, "automargin": True}
        return axis | {"linecolor": "#aab3bc", "exponentformat": "power"} | ({"type": "log"} if log else {})

    def _pick_colour(self, chosen: int | None) -> str:
        if chosen is None:
            chosen, self._next_colour = self._next_colour, self._next_colour + 1
        return COLOURS[chosen % len(COLOURS)]

    def _add_series(self, name: str, x: ArrayLike, y: ArrayLike, **style: Any) -> Self:
        values = np.asarray(y, dtype=float)
        keep = np.union1d(thin_points(values), _find_wide_steps(np.asarray(x)))
        points = {"x": to_json_list(np.asarray(x)[keep], 10), "y": to_json_list(values[keep])}
        return self.trace(type="scatter", name=escape_text(name), showlegend=bool(name), **points, **style)

    def trace(self, **trace: object) -> Self:
        """Add any Plotly trace. Pass its text through `escape_text` and its arrays through `to_json_list`."""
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
        style = {"color": self._pick_colour(colour), "width": 1.8, "dash": "dash" if dash else "solid"}
        return self._add_series(name, x, y, mode="lines", line=style | {"shape": "hv" if steps else "linear"})

    def points(self, name: str, x: ArrayLike, y: ArrayLike, *, colour: int | None = None) -> Self:
        size = 7 if np.size(y) < 100 else 4
        return self._add_series(name, x, y, mode="markers", marker={"color": self._pick_colour(colour), "size": size})

    def band(self, name: str, x: ArrayLike, low: ArrayLike, high: ArrayLike, *, colour: int = 0) -> Self:
        edge: PlotlyOptions = {"mode": "lines", "line": {"width": 0}, "hoverinfo": "skip"}
        self._add_series("", x, low, **edge)
        return self._add_series(
            name, x, high, fill="tonexty", fillcolor=_with_opacity(self._pick_colour(colour), 0.2), **edge
        )

    def bars(self, name: str, labels: Sequence[str], values: ArrayLike, *, colour: int | None = None) -> Self:
        """Add horizontal bars, with the first label on top."""
        self.layout["yaxis"] |= {"type": "category", "autorange": "reversed"}
        marker = {"color": self._pick_colour(colour)}
        points = {"x": to_json_list(values), "y": [escape_text(label) for label in labels], "orientation": "h"}
        return self.trace(type="bar", name=escape_text(name), showlegend=bool(name), marker=marker, **points)

    def surface(
        self, name: str, x: ArrayLike, y: ArrayLike, z: ArrayLike, *, contours: bool = True, **style: Any
    ) -> Self:
        """Add filled contours or a heat map of `z[row of y][column of x]`."""
        defaults: PlotlyOptions = {
            "colorscale": "Viridis",
            "colorbar": {"title": {"text": escape_text(name), "side": "right"}},
        }
        if contours:
            defaults["contours"] = {"showlabels": True}
        kind = "contour" if contours else "heatmap"
        return self.trace(
            type=kind, name="", x=to_json_list(x), y=to_json_list(y), z=to_json_list(z, 5), **(defaults | style)
        )

    def level(self, y: float, label: str = "") -> Self:
        """Add a horizontal limit."""
        line = {"color": ALERT, "width": 1, "dash": "dash"}
        self.layout["shapes"].append(
            {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": y, "y1": y, "line": line}
        )
        return self._annotate(
            label, xref="paper", x=1, xanchor="right", y=self._to_axis_position("yaxis", y), yanchor="bottom"
        )

    def mark(self, x: float, label: str = "", detail: str = "") -> Self:
        """Add a vertical line, such as an event. `detail` is shown on hovering over its label."""
        if len(self.layout["shapes"]) >= MOST_MARKS:
            return self
        line = {"color": "#8a949e", "width": 1, "dash": "dot"}
        self.layout["shapes"].append(
            {"type": "line", "yref": "paper", "y0": 0, "y1": 1, "x0": x, "x1": x, "line": line}
        )
        hover = {"hovertext": escape_text(detail)} if detail else {}
        return self._annotate(
            label, yref="paper", y=1, yanchor="top", x=self._to_axis_position("xaxis", x), xanchor="left", **hover
        )

    def span(self, start: float, end: float, *, colour: int | None = None) -> Self:
        """Shade a period, in red unless a colour is chosen."""
        fill = _with_opacity(ALERT if colour is None else self._pick_colour(colour), 0.13)
        box = {"type": "rect", "yref": "paper", "y0": 0, "y1": 1, "x0": start, "x1": end, "layer": "below"}
        self.layout["shapes"].append(box | {"fillcolor": fill, "line": {"width": 0}})
        return self

    def _to_axis_position(self, axis: str, value: float) -> float:
        return float(np.log10(value)) if self.layout[axis].get("type") == "log" else value

    def _annotate(self, label: str, **where: object) -> Self:
        if label:
            font = {"size": 11, "color": "#5c6670"}
            self.layout["annotations"].append({"text": escape_text(label), "showarrow": False, "font": font, **where})
        return self

    def figure(self) -> PlotlyOptions:
        return {"data": self.data, "layout": self.layout}


def stack_charts(charts: Sequence[Chart]) -> PlotlyOptions:
    """Return one figure with the charts above each other, on the horizontal axis of the last."""
    if len(charts) == 1:
        return charts[0].figure()
    layout: PlotlyOptions = charts[-1].layout | {"height": 100 + 240 * len(charts), "shapes": [], "annotations": []}
    data: list[PlotlyOptions] = []
    for row, chart in enumerate(reversed(charts)):
        number = str(row + 1) if row else ""
        layout[f"yaxis{number}"] = chart.layout["yaxis"] | {"domain": [row / len(charts), (row + 0.92) / len(charts)]}
        data[:0] = [trace | {"yaxis": f"y{number}"} for trace in chart.data]
        for kind in ("shapes", "annotations"):
            for item in chart.layout[kind]:
                layout[kind].append(item | {"yref": f"y{number}" + (" domain" if item.get("yref") == "paper" else "")})
    # Each chart starts from the first colour, so each line's legend must be told from the others by its own.
    for index, trace in enumerate(trace for trace in data if trace.get("showlegend") and "meta" not in trace):
        trace["line"] = trace.get("line", {}) | {"color": COLOURS[index % len(COLOURS)]}
    return {"data": data, "layout": layout}


def choose_time_axis(duration: float) -> tuple[str, float]:
    """Return the title of a time axis that suits this many seconds, and the seconds in its unit."""
    unit, seconds = ("h", 3600.0) if duration > 4 * 3600 else ("min", 60.0) if duration > 1200 else ("s", 1.0)
    return f"time [{unit}]", seconds


def format_heading(name: str, unit: str) -> str:
    """Return `name [unit]`, as columns and axes are titled."""
    return f"{name} [{unit}]" if unit else name
