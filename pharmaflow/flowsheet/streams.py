"""What a stream carries, and how streams mix.

Everything carried is a flow that adds up on mixing, under a key such as "api:solid":
a component's mass in one phase, one of its crystal moments, or TEMPERATURE_FLOW (mass flow ×
temperature, so that temperatures mix by mass).
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from pharmaflow.flowsheet.aliases import Expr, PyomoComponent
from pharmaflow.flowsheet.functions import maximum

Phase = Literal["solid", "liquid"]
PHASES = ("solid", "liquid")
TEMPERATURE_FLOW = ":warmth"
AMBIENT = 293.15
"""The temperature, in K, of a stream whose source gives none."""


def key_of(component: str, kind: str) -> str:
    """The key of a component's "solid" or "liquid" mass, or of "moment0" to "moment4" of its crystals."""
    return f"{component}:{kind}"


def component_of(key: str) -> str:
    return key.rpartition(":")[0]


def kind_of(key: str) -> str:
    return key.rpartition(":")[2]


def mass_keys(keys: Iterable[str]) -> tuple[str, ...]:
    return tuple([key for key in keys if key.endswith((":solid", ":liquid"))])


def components_in(keys: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(component_of, mass_keys(keys))))


@dataclass(frozen=True)
class Stream:
    """A port's flows in the equations: `flow[key, t]`, in kg/s for a mass."""

    keys: tuple[str, ...]
    flow: PyomoComponent
    flow_floor: Expr
    """A flow too small to matter, which keeps ratios finite where nothing flows."""
    parts: tuple["Stream", ...] = ()
    """For an inlet, the streams before they mix."""

    @property
    def mass_keys(self) -> tuple[str, ...]:
        """The keys of the mass flows alone, without temperature and crystal moments."""
        return mass_keys(self.keys)

    def get(self, key: str, t: float) -> Expr:
        """The flow under a key, or zero if the stream cannot carry it."""
        if key in self.keys:
            return self.flow[key, t]
        return AMBIENT * self.total(t) if key == TEMPERATURE_FLOW else 0.0

    def total(self, t: float) -> Expr:
        return sum(self.flow[key, t] for key in mass_keys(self.keys))

    def component(self, name: str, t: float) -> Expr:
        return sum(self.get(key_of(name, phase), t) for phase in PHASES)

    def phase(self, name: Phase, t: float) -> Expr:
        return sum(self.flow[key, t] for key in self.keys if kind_of(key) == name)

    def fraction(self, name: str, t: float) -> Expr:
        return self.component(name, t) / maximum(self.total(t), self.flow_floor)

    def temperature(self, t: float) -> Expr:
        return (
            self.flow[TEMPERATURE_FLOW, t] / maximum(self.total(t), self.flow_floor)
            if TEMPERATURE_FLOW in self.keys
            else AMBIENT
        )
