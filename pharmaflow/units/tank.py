"""The stirred tank. Its parameters and Pyomo equations are in `Vessel` (balances/vessel.py)."""

from pharmaflow.flowsheet.aliases import PyomoBlock
from pharmaflow.flowsheet.functions import choose
from pharmaflow.flowsheet.model.builder import Assignments, UnitBuilder
from pharmaflow.flowsheet.streams import AMBIENT, TEMPERATURE_FLOW
from pharmaflow.units.balances.vessel import Vessel


class Tank(Vessel):
    """A CSTR of variable volume V, pumped or draining by gravity. It can run dry, refill and overflow.

    For each component, with m its mass inside and the outflow and overflow as volume flows:

        dm/dt = inflow − (outflow + overflow)·m/V
        V = Σ m/density

    It serves as a buffer or dilution tank, such as D1 of Lakerveld 2013.

    >>> import pharmaflow as pf
    >>> tank = pf.Tank(volume="3 L", capacity="5 L", outflow="0.5 L/h")
    """

    type_name = "tank"

    def build(self, block: PyomoBlock, sheet: UnitBuilder) -> None:
        inlet, now = sheet.inlet(), sheet.now
        self.add_holdup(block, sheet, inlet.keys)
        guess = self.steady_guess(block, sheet, inlet.keys)
        self.add_balances(block, sheet, guess, source=inlet.get, content=lambda key, t: block.content[key, t])

        def pulse_targets(key: str) -> Assignments:
            if TEMPERATURE_FLOW not in inlet.keys:
                return [(block.content[key, now], 1.0)]
            # A pulse arrives at the temperature of the contents.
            mass_times_temperature, mass = block.content[TEMPERATURE_FLOW, now], block.mass[now]
            temperature = choose(mass > self.mass_floor(sheet), mass_times_temperature / mass, AMBIENT)
            return [(block.content[key, now], 1.0), (mass_times_temperature, temperature)]

        sheet.takes_pulses(pulse_targets)
