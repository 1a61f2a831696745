"""The distribution from a feeder to one unit's outlet, through whatever splits and recycles lie between."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from pharmaflow.rtd.base import RTD
from pharmaflow.rtd.in_parallel import parallel
from pharmaflow.rtd.in_series import series
from pharmaflow.rtd.recycling import recycle_passes

_START, _END = "from:", "to:"


class FlowPath(NamedTuple):
    gain: float
    """The flow that arrives for each unit of flow that sets out. A recycle can make it more than 1."""
    rtd: RTD


def reduce_flow_graph(
    rtds: Mapping[str, RTD], streams: Iterable[tuple[str, str, float]], feeder: str, outlet: str
) -> FlowPath | None:
    """Reduce the flow graph one unit at a time. `streams` are (source, target, share); `rtds` has every unit."""
    edges: dict[tuple[str, str], FlowPath] = {}

    def add(source: str, target: str, new: FlowPath) -> None:
        if old := edges.get((source, target)):
            gain = old.gain + new.gain
            new = FlowPath(gain, parallel([old.rtd, new.rtd], [old.gain / gain, new.gain / gain]))
        edges[source, target] = new

    def count_paths_through(unit: str) -> int:
        outgoing = sum(source == unit != target for source, target in edges)
        incoming = sum(target == unit != source for source, target in edges)
        return outgoing * incoming

    # A node is a unit's inlet, so each edge carries the distribution of the unit that it leaves.
    for source, target, share in [(_START, feeder, 1.0), *streams, (outlet, _END, 1.0)]:
        add(source, target, FlowPath(share, rtds.get(source) or series()))
    remaining = list(rtds)
    while remaining:
        # Taking the least connected unit first keeps a shared stretch of line from being repeated in every branch.
        unit = min(remaining, key=count_paths_through)
        remaining.remove(unit)
        loop = edges.pop((unit, unit), None)
        entering = [(source, edges.pop((source, target))) for source, target in list(edges) if target == unit]
        leaving = [(target, edges.pop((source, target))) for source, target in list(edges) if source == unit]
        for source, first in entering:
            for target, second in leaving:
                loops = (
                    FlowPath(1 / (1 - loop.gain), recycle_passes(loop.rtd, loop.gain))
                    if loop
                    else FlowPath(1.0, series())
                )
                add(
                    source,
                    target,
                    FlowPath(first.gain * loops.gain * second.gain, series(first.rtd, loops.rtd, second.rtd)),
                )
    return edges.get((_START, _END))
