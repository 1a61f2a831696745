"""The conveyor. Its balances are those of `RtdUnit`."""

from pharmaflow.units.balances.rtd_unit import RtdUnit


class Conveyor(RtdUnit):
    """A belt, chute or pneumatic line: mostly delay. `rtd = { model = "plug", mean = … }` has no mixing at all."""

    type_name = "conveyor"
