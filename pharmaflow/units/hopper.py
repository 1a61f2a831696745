"""The hopper.

Its parameters are in balances/rtd_unit.py, and its Pyomo equations in flowsheet/model/transport.py.
"""

from pharmaflow.units.balances.rtd_unit import RtdUnit


class Hopper(RtdUnit):
    """A hopper between units. It has the blender's balance: n CSTRs in series and a dead time.

    If its level is kept constant, give its `rtd` a `holdup`, so that the mean τ follows the flow:

        outflow = E ∗ inflow,   τ = holdup/inflow

    >>> import pharmaflow as pf
    >>> hopper = pf.Hopper(rtd={"holdup": "2 kg", "n": 10})
    """

    type_name = "hopper"
