"""The conveyor.

Its parameters are in balances/rtd_unit.py, and its Pyomo equations in flowsheet/model/transport.py.
"""

from pharmaflow.units.balances.rtd_unit import RtdUnit


class Conveyor(RtdUnit):
    """A belt, chute or pneumatic line, which is mostly dead time.

    With the model "plug" it is an ideal PFR (Hurley 2022, Eq. 3), and while the mean is constant, for each component:

        outflow(t) = inflow(t − mean)

    With any other `rtd` it has the blender's balance.

    >>> import pharmaflow as pf
    >>> belt = pf.Conveyor(rtd={"model": "plug", "mean": "20 s"})
    """

    type_name = "conveyor"
