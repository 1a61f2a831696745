"""The base of every unit and controller."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from pydantic import PlainValidator

from pharmaflow.errors import InputError, Problem, quoted, suggest
from pharmaflow.flowsheet.aliases import PyomoBlock
from pharmaflow.flowsheet.signals import Signal
from pharmaflow.parameters import Measure, Parameters
from pharmaflow.quantities import Quantity
from pharmaflow.rtd.base import RTD

if TYPE_CHECKING:
    from pharmaflow.flowsheet.context import UnitContext
    from pharmaflow.flowsheet.model.builder import UnitBuilder
    from pharmaflow.flowsheet.trajectory import Trajectory

TYPES: dict[str, type["Unit"]] = {}
"""Every unit and controller class that has been defined, by the `type` that a case gives."""
BEFORE_OWN_TYPE: list[Callable[[], None]] = []
"""What to do before a user's type is registered: load the built-in types, whose names it may not take."""


@dataclass(frozen=True)
class Reading:
    """Declares a result: the unit it is shown in, what it is, and whether it is among the default outputs."""

    unit: str
    meaning: str
    default: bool = False
    least: float | None = None
    most: float | None = None
    difference: bool = False
    """Whether it is a difference between two values, which °C and °F cannot show."""


@dataclass(frozen=True)
class NominalRtd:
    """How material passes through a unit at the start of a run."""

    rtd: RTD
    fixed_shape: bool = True
    """False if the delay is not a constant share of the mean."""
    stopped: bool = False
    """Nothing moves at the start, so `rtd` has the right shape but only a typical mean."""


@dataclass(frozen=True)
class Metric:
    """One number about a whole run, in SI, and the unit it is shown in."""

    value: float
    unit: str


@dataclass(frozen=True)
class Review:
    """What a unit has to say about a solved run. Metrics are named without the unit's name."""

    metrics: Mapping[str, Metric] = field(default_factory=dict)
    findings: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Idealisation:
    """How a unit that samples or switches becomes continuous."""

    changes: Mapping[str, Any]
    """New values of the unit's own keys, as a case gives them. None removes a key."""
    description: str
    """What is then different, to follow the unit's name: "is continuous, without its noise"."""


def _read_destination(given: object) -> Any:
    if isinstance(given, Mapping) and all(isinstance(name, str) for name in given.values()):
        return dict(given)
    if given is None or isinstance(given, str):
        return given
    raise ValueError(f"expected a unit's name in quotes, not {quoted(given)}; a splitter divides a stream")


class Unit(Parameters):
    """A piece of equipment: its parameters, and `build`, which writes its equations.

    Defining a subclass with a `type_name` makes it available to case files.
    """

    type_name: ClassVar[str] = ""
    aliases: ClassVar[tuple[str, ...]] = ()
    inlets: ClassVar[tuple[str, ...]] = ("inlet",)
    """The first must be fed. A stream goes to it unless it names another."""
    outlets: ClassVar[tuple[str, ...]] = ("outlet",)
    """The first is the main one, which `to = "name"` and the unit's `flow` and `fraction` tags mean."""
    readings: ClassVar[Mapping[str, Reading]] = {}
    """Results beyond flows, fractions and hold-up. `build` gives each with `sheet.report`."""
    has_holdup: ClassVar[bool] = False
    """Whether `build` calls `sheet.holds`, which gives the `holdup` tag."""
    measured_at_outlet: ClassVar[bool] = False
    """Whether a unit with a hold-up and no RTD has a composition to measure only while something leaves it."""
    convolvable: ClassVar[bool] = True
    """False rules out the `convolve` route without building the equations to find out."""

    to: Annotated[Any, PlainValidator(_read_destination)] = None
    """Where the outlet goes: a unit, "unit.port", or a table by outlet. Without it, the stream leaves the plant."""

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        if not cls.__dict__.get("type_name"):
            return
        for prepare in () if cls.is_built_in() else BEFORE_OWN_TYPE:
            prepare()
        for name in (cls.type_name, *cls.__dict__.get("aliases", ())):
            if name in TYPES and TYPES[name].is_built_in():
                raise InputError(f"the type {quoted(name)} is built in; give {cls.__name__} another type_name")
            TYPES[name] = cls

    @classmethod
    def is_built_in(cls) -> bool:
        return cls.__module__.startswith("pharmaflow.")

    def build(self, block: PyomoBlock, sheet: "UnitBuilder") -> None:
        """Fill a Pyomo block. Here each quantity of `self` is a Pyomo parameter in SI: `self.rate[t]`."""
        raise InputError(f"{type(self).__name__} has no build method")

    # What follows is asked with real numbers, before or after the solve.

    def destinations(self) -> dict[str, str | None]:
        """Where each outlet goes; None leaves the plant."""
        given = self.to if isinstance(self.to, Mapping) else dict.fromkeys(self.outlets[:1], self.to)
        if self.to is not None and not self.outlets:
            raise InputError("this type has no outlet", where="to")
        for port in given:
            if port not in self.outlets:
                raise InputError(f"no outlet {quoted(port)}{suggest(port, self.outlets)}", where="to")
        return {port: given.get(port) for port in self.outlets}

    def needs_feed(self) -> bool:
        """Whether it is a mistake if nothing is sent to the first inlet. A vessel with a charge needs no feed."""
        return bool(self.inlets)

    def main_outlet(self) -> str | None:
        """The outlet that the `flow` and `fraction` tags describe; None for all that passes through."""
        return self.outlets[0] if self.outlets else None

    def shares(self) -> dict[str, float]:
        """The rough share of the inflow that leaves by each outlet in normal running."""
        return dict.fromkeys(self.outlets[:1], 1.0)

    def carries(self, port: str, arriving: tuple[str, ...], site: "UnitContext") -> tuple[str, ...]:
        """The keys that can leave by an outlet, given those that can arrive."""
        return arriving

    def results(self, context: "UnitContext") -> Mapping[str, Reading]:
        """`readings`, for a unit whose results depend on its parameters or its place."""
        return self.readings

    def reads(self) -> dict[str, str]:
        """The tags that the equations read, by the key that names each."""
        return {}

    def drives(self) -> dict[str, str]:
        """The parameters of other units that the equations set, by the key that names each."""
        return {}

    def check_in_plant(self, context: "UnitContext") -> Iterator[Problem]:
        """Mistakes that show only in the plant as a whole."""
        return iter(())

    def structure(self, context: "UnitContext") -> Hashable:
        """Anything worked out from numbers that decides which equations there are: `sheet.structure`."""
        return None

    def derived(self, context: "UnitContext") -> Mapping[str, float]:
        """Constants worked out from numbers: `sheet.derived[name]`."""
        return {}

    def signals(self, context: "UnitContext") -> Mapping[str, Signal]:
        """Inputs that the unit makes for itself, such as noise: `sheet.signals[name][t]`."""
        return {}

    def time_scale(self, context: "UnitContext") -> float | None:
        """The shortest time over which the unit's results can rise and fall again."""
        return None

    def idealise(self) -> Idealisation | None:
        """The continuous form of a unit that samples or switches, for `to_pyomo(continuous=True)`, if it has one."""
        return None

    def review(self, trajectory: "Trajectory", context: "UnitContext") -> Review:
        return Review()


class TransportUnit(Unit):
    """A unit whose material passes through a residence time distribution, by `sheet.transport`."""

    def nominal_rtd(self, context: "UnitContext") -> NominalRtd | None:
        """The distribution at the start of the run, or None if the case gives the unit none."""
        return None

    def shape_follows_flow(self) -> bool:
        """Whether the shape of `nominal_rtd` depends on the starting flow, which must then be the true one."""
        return False

    def time_scale(self, context: "UnitContext") -> float | None:
        rtd = context.nominal_rtd and context.nominal_rtd.rtd
        return min(max(rtd.sd, rtd.mean / 100), rtd.mean / 2) if rtd and rtd.sd else None


class MaterialSource(TransportUnit):
    """A unit that brings material into the plant at a set rate. Its RTD, if any, is that of its hopper."""

    inlets: ClassVar[tuple[str, ...]] = ()

    idle_below: Annotated[Quantity, Measure("kg/h", least=0, constant=True)] | None = None
    """A rate from a log or a simulator's step that is no higher than this is the offset of an idle scale, and is taken
    as zero. By default, it is 1 % of the feeder's running rate."""

    def components(self) -> frozenset[str]:
        raise NotImplementedError

    def rate_signal(self, context: "UnitContext") -> Signal | None:
        """The mass flow that it is set to deliver over the run, if an event or a log changes that."""
        return context.scenario.inputs.get(f"{context.name}.rate")

    def feed_rate(self) -> float:
        """The mass flow that it is set to deliver at the start. Its tag `rate` counts towards the throughput."""
        raise NotImplementedError

    def impulses(self, context: "UnitContext") -> list[tuple[float, str, float]]:
        """Lumps that drop from the outlet: (time, key, mass)."""
        return []


class Controller(Unit):
    """A block with no streams, which reads tags and drives parameters. It goes under `[controllers]`."""

    inlets: ClassVar[tuple[str, ...]] = ()
    outlets: ClassVar[tuple[str, ...]] = ()
