"""The loss-in-weight feeder. Its Pyomo equations are in `FeederBase.build` (balances/feeder_base.py)."""

from pharmaflow.flowsheet.aliases import Expr
from pharmaflow.parameters import MassFlow
from pharmaflow.units.balances.feeder_base import FeederBase


class Feeder(FeederBase):
    """A loss-in-weight feeder, with the disturbances of Engisch and Muzzio 2016, Fig. 10.

        outflow = rate·(1 + calibration_error)·max(1 + noise + sines + refill, 0)

    >>> import pharmaflow as pf
    >>> refill = {"deviation": "10 %", "duration": "20 s", "every": "15 min"}
    >>> feeder = pf.Feeder(component="api", rate="5 kg/h", noise={"sd": "2 %"}, refill=refill)
    """

    type_name = "feeder"

    rate: MassFlow
    """The mass flow that it is set to."""

    def rate_setting(self, t: float) -> Expr:
        return self.rate[t]

    def feed_rate(self) -> float:
        return self.rate
