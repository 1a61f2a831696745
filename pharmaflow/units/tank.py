"""The stirred tank."""

from typing import Any

from pharmaflow.flowsheet.functions import choose
from pharmaflow.flowsheet.model.builder import Assignments, UnitBuilder
from pharmaflow.flowsheet.streams import AMBIENT, TEMPERATURE_FLOW
from pharmaflow.units.balances.vessel import Vessel


class Tank(Vessel):
    """A mixed tank of variable volume, pumped or draining by gravity. It can run dry, refill and overflow."""

    type_name = "tank"

    def build(self, block: Any, sheet: UnitBuilder) -> None:
        inlet, now = sheet.inlet(), sheet.now
        self.hold(block, sheet, inlet.keys)
        guess = self.flushed(block, sheet, inlet.keys)
        self.balance(block, sheet, guess, inlet.get, lambda key, t: block.content[key, t])

        def landing(key: str) -> Assignments:
            if TEMPERATURE_FLOW not in inlet.keys:
                return [(block.content[key, now], 1.0)]
            warmth, mass = block.content[TEMPERATURE_FLOW, now], block.mass[now]
            temperature = choose(mass > self.speck(sheet), warmth / mass, AMBIENT)
            return [(block.content[key, now], 1.0), (warmth, temperature)]

        sheet.takes_pulses(landing)
