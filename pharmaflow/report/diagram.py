"""The flowsheet as SVG: units in columns from feeders to product, recycles below, and controllers above."""

from collections.abc import Iterator
from html import escape
from typing import NamedTuple

from pharmaflow.flowsheet.plant import Link, Plant
from pharmaflow.flowsheet.unit import Controller
from pharmaflow.quantities import show
from pharmaflow.report.document import Drawing
from pharmaflow.units.balances.rtd_unit import RtdUnit

WIDTH, HEIGHT, GAP_X, GAP_Y, MARGIN = 128, 46, 62, 16, 14
LONGEST_LABEL = 20
_STYLE = """
.sheet text { font: 11px system-ui, sans-serif; fill: #5c6670; text-anchor: middle; }
.sheet .name { font-size: 13px; font-weight: 600; fill: #26303a; }
.sheet rect { fill: #eaf2fa; stroke: #1f6fb2; stroke-width: 1.2; }
.sheet .feeder rect { fill: #eef7f1; stroke: #2a9d6f; }
.sheet .controller rect { fill: #fdf3e7; stroke: #d9730d; }
.sheet .stream, .sheet .signal { fill: none; stroke: #5c6670; stroke-width: 1.4; marker-end: url(#arrow); }
.sheet .signal { stroke: #d9730d; stroke-dasharray: 4 3; stroke-width: 1.1; }
"""


class Box(NamedTuple):
    x: float
    y: float

    @property
    def middle(self) -> float:
        return self.y + HEIGHT / 2


def _assign_columns(plant: Plant) -> dict[str, int]:
    """Put each unit one column after the last that feeds it, and each feeder just before its destination."""
    order = [name for name in plant.order if plant.units[name].inlets or plant.units[name].outlets]
    columns: dict[str, int] = {}
    for name in order:
        columns[name] = max(
            (columns[link.source] + 1 for link in plant.arriving[name] if link.source in columns), default=0
        )
    for link in plant.links:
        if link.target and not plant.units[link.source].inlets:
            columns[link.source] = columns[link.target] - 1
    return columns


def _assign_rows(plant: Plant, columns: dict[str, int]) -> dict[str, float]:
    """Put each unit level with those that feed it, or else in the next free row of its column."""
    rows: dict[str, float] = {}
    for column in range(max(columns.values()) + 1):
        names = [name for name in plant.units if columns.get(name) == column]
        preferred = {}
        for name in names:
            sources = [link.source for link in plant.arriving[name] if link.source in rows]
            main = [source for source in sources if plant.units[source].inlets] or sources
            preferred[name] = sum(rows[source] for source in main) / len(main) if main else None
        row = -1.0
        for name in sorted(names, key=lambda name: (preferred[name] is None, preferred[name] or 0.0)):
            rows[name] = row = max(row + 1, preferred[name] or 0.0)
    return rows


def _place_instruments(plant: Plant, columns: dict[str, int], rows: dict[str, float]) -> None:
    """Stack each sensor and controller above the first unit that it reads or drives."""
    instruments = [name for name in plant.units if name not in columns]
    for name in instruments:
        unit = plant.units[name]
        partners = [path.split(".")[0] for path in (*unit.reads().values(), *unit.drives().values())]
        columns[name] = next((columns[partner] for partner in partners if partner in columns), 0)
        taken = [rows[other] for other in instruments if other in rows and columns[other] == columns[name]]
        rows[name] = min([-0.4, *taken]) - 1


def _place_boxes(plant: Plant) -> dict[str, Box]:
    columns = _assign_columns(plant)
    rows = _assign_rows(plant, columns)
    _place_instruments(plant, columns, rows)
    top = min(rows.values())
    return {
        name: Box(MARGIN + column * (WIDTH + GAP_X), MARGIN + (rows[name] - top) * (HEIGHT + GAP_Y))
        for name, column in columns.items()
    }


def _draw_label(x: float, y: float, text: str, kind: str = "") -> str:
    short = text if len(text) <= LONGEST_LABEL else text[: LONGEST_LABEL - 1] + "…"
    return f'<text class="{kind}" x="{x:g}" y="{y:g}">{escape(short)}</text>'


def _draw_stream(link: Link, plant: Plant, boxes: dict[str, Box], lane: float) -> str:
    start, main = boxes[link.source], link.outlet == plant.units[link.source].main_outlet()
    x, y = start.x + WIDTH, start.middle
    if link.target is None:
        outlets = [other for other in plant.links if other.source == link.source]
        if link == outlets[0]:
            return f'<path class="stream" d="M{x:g},{y:g} h44"/>' + _draw_label(
                x + 24, y - 8, link.outlet * (len(outlets) > 1)
            )
        x, y = x - 20 * outlets.index(link), start.y + HEIGHT
        return f'<path class="stream" d="M{x:g},{y:g} v9 h22"/>' + _draw_label(x + 48, y + 13, link.outlet)
    end, fraction = boxes[link.target], plant.running_links.get(link, 0.0)
    label = "" if main else show(fraction, "%", 3) if link.outlet.startswith(link.target) else link.outlet
    if end.x > start.x:
        bend = end.x - GAP_X / 2
        curve = (
            f"M{x:g},{y:g} H{end.x - GAP_X:g} C{bend:g},{y:g} {bend:g},{end.middle:g} {end.x - 8:g},{end.middle:g} h7"
        )
        return f'<path class="stream" d="{curve}"/>' + _draw_label(bend, (y + end.middle) / 2 - 6, label)
    back = f"M{x:g},{y + 12:g} h14 V{lane:g} H{end.x - 18:g} V{end.middle + 12:g} h17"
    return f'<path class="stream" d="{back}"/>' + _draw_label((x + end.x) / 2, lane - 4, label)


def _draw_signal(start: Box, end: Box, shift: float) -> str:
    if start.y == end.y:
        x0, x1 = (start.x + WIDTH, end.x) if start.x < end.x else (start.x, end.x + WIDTH)
        return f'<path class="signal" d="M{x0:g},{start.middle + shift / 2:g} H{x1:g}"/>'
    y0, y1 = (start.y + HEIGHT, end.y) if start.y < end.y else (start.y, end.y + HEIGHT)
    x0, x1, half = start.x + WIDTH / 2 + shift, end.x + WIDTH / 2 + shift, (y0 + y1) / 2
    return f'<path class="signal" d="M{x0:g},{y0:g} C{x0:g},{half:g} {x1:g},{half:g} {x1:g},{y1:g}"/>'


def _draw_signals(plant: Plant, boxes: dict[str, Box]) -> Iterator[str]:
    for name, unit in plant.units.items():
        if isinstance(unit, RtdUnit):
            # The flows that its law counts are no signals of the plant.
            continue
        read, driven = (
            {path.split(".")[0] for path in paths.values()} & boxes.keys() for paths in (unit.reads(), unit.drives())
        )
        yield from (_draw_signal(boxes[other], boxes[name], -16) for other in sorted(read - {name}))
        yield from (_draw_signal(boxes[name], boxes[other], 16) for other in sorted(driven - {name}))


def _draw_unit(plant: Plant, name: str, box: Box) -> str:
    unit, rate = plant.units[name], plant.feeds.get(name)
    is_instrument = isinstance(unit, Controller) or not (unit.inlets or unit.outlets)
    kind = "controller" if is_instrument else "" if rate is None else "feeder"
    detail = unit.type_name or type(unit).__name__ if rate is None else show(rate, getattr(rate, "unit", "kg/h"))
    shape = f'<rect x="{box.x:g}" y="{box.y:g}" width="{WIDTH}" height="{HEIGHT}" rx="{20 if is_instrument else 6}"/>'
    labels = _draw_label(box.x + WIDTH / 2, box.y + 20, name, "name") + _draw_label(
        box.x + WIDTH / 2, box.y + 36, detail
    )
    return f'<g class="{kind}"><title>{escape(name)}</title>{shape}{labels}</g>'


def _wrap_in_svg(parts: list[str], width: float, height: float) -> Drawing:
    arrow = '<path d="M0,0 L8,4 L0,8 z" fill="#5c6670"/>'
    placing = 'viewBox="0 0 8 8" refX="7" refY="4" markerWidth="6" markerHeight="6" orient="auto"'
    marker = f'<marker id="arrow" {placing}>{arrow}</marker>'
    size = f'viewBox="0 0 {width:g} {height:g}" style="width:100%;max-width:{width:g}px;min-width:{0.45 * width:g}px"'
    head = (
        f'<svg class="sheet" role="img" aria-label="The flowsheet" {size}><style>{_STYLE}</style><defs>{marker}</defs>'
    )
    return Drawing(head + "".join(parts) + "</svg>")


def draw_flowsheet(plant: Plant) -> Drawing:
    """Draw the streams, then the signals, and the units on top of both."""
    boxes = _place_boxes(plant)
    # Each recycle runs back in a lane of its own, below the one before.
    lane = max(box.y for box in boxes.values()) + HEIGHT + 10
    parts = []
    for link in plant.links:
        lane += 18 if link.target and boxes[link.target].x <= boxes[link.source].x else 0
        if link.target or link in plant.running_links or link.outlet != "overflow":
            parts.append(_draw_stream(link, plant, boxes, lane))
    parts += _draw_signals(plant, boxes)
    parts += [_draw_unit(plant, name, box) for name, box in boxes.items()]
    return _wrap_in_svg(parts, max(box.x for box in boxes.values()) + WIDTH + 70, lane + MARGIN)
