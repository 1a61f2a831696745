"""The mill.

Its parameters are in balances/rtd_unit.py, and its Pyomo equations in flowsheet/model/transport.py.
"""

from pharmaflow.units.balances.rtd_unit import RtdUnit


class Mill(RtdUnit):
    """A mill, as far as it holds up and mixes powder. Particle size is not modelled.

    It has the blender's balance, so each component's flow is convolved with the residence time distribution E:

        outflow = E ∗ inflow

    >>> import pharmaflow as pf
    >>> mill = pf.Mill(rtd={"mean": "15 s", "n": 1})
    """

    type_name = "mill"
