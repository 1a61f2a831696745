"""The feed frame.

Its parameters are in balances/rtd_unit.py, and its Pyomo equations in flowsheet/model/transport.py.
"""

from pharmaflow.units.balances.rtd_unit import RtdUnit


class FeedFrame(RtdUnit):
    """A tablet press's chute and feed frame. It has the blender's balance: n CSTRs in series and a dead time.

    Hurley 2022 takes two tanks (Eq. 10), and a mean τ that falls with the throughput ṁ in kg/h (Eq. 17):

        outflow = E ∗ inflow,   τ = e/ṁ^power + d

    Eq. 17 prints a power of 1, but the paper's data and constants need 2. This is Hurley's feed frame:

    >>> import pharmaflow as pf
    >>> law = {"law": "flow", "e": 5.19e4, "power": 2, "d": 62.1}
    >>> frame = pf.FeedFrame(rtd={"mean": law, "n": 2, "tank_to_delay": 0.389})
    """

    type_name = "feed-frame"
