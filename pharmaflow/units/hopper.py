"""The hopper. Its balances are those of `RtdUnit`."""

from pharmaflow.units.balances.rtd_unit import RtdUnit


class Hopper(RtdUnit):
    """A hopper between units. Give its `rtd` a `holdup` if its level is kept constant."""

    type_name = "hopper"
