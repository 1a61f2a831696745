"""The blender. Its balances are those of `RtdUnit`."""

from pharmaflow.units.balances.rtd_unit import RtdUnit


class Blender(RtdUnit):
    """A continuous powder blender. Hurley's are two tanks and a delay, with a mean from throughput and speed."""

    type_name = "blender"
