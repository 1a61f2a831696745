"""The mill. Its balances are those of `RtdUnit`."""

from pharmaflow.units.balances.rtd_unit import RtdUnit


class Mill(RtdUnit):
    """A mill, as far as it holds up and mixes powder. Particle size is not modelled."""

    type_name = "mill"
