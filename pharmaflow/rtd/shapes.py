"""The `rtd = {...}` table of a case file."""

from collections.abc import Iterator
from typing import Annotated, Literal

from pharmaflow.errors import InputError, Problem, quoted
from pharmaflow.parameters import REST, Instant, Measure, Parameters, Period, PositiveTime, Time
from pharmaflow.quantities import Quantity, show_time
from pharmaflow.rtd.base import RTD, require
from pharmaflow.rtd.convection import Convection
from pharmaflow.rtd.conversions import LEAST_BODENSTEIN, MOST_BODENSTEIN, bodenstein_from_n, n_from_sd
from pharmaflow.rtd.dispersion import Dispersion
from pharmaflow.rtd.in_parallel import bypass, parallel
from pharmaflow.rtd.in_series import series
from pharmaflow.rtd.measured import Measured
from pharmaflow.rtd.plug import Plug
from pharmaflow.rtd.recycling import MOST_RETURNED, recycle
from pharmaflow.rtd.tanks import Tanks
from pharmaflow.rtd.unequal_tanks import UnequalTanks

Model = Literal[
    "tanks",
    "plug",
    "stirred-tank",
    "unequal-tanks",
    "dispersion",
    "open-dispersion",
    "laminar",
    "convection",
    "measured",
    "series",
    "parallel",
]
FEWEST_TANKS, MOST_TANKS = 1e-3, 1e6
_Positive = Annotated[Quantity, Measure("", above=0, constant=True)]
_Portion = Annotated[Quantity, Measure("%", least=0, below=1, constant=True)]

# For each model: the groups of keys of which it needs one each, and the keys that it may also take.
_KEYS: dict[str, tuple[tuple[tuple[str, ...], ...], tuple[str, ...]]] = {
    "tanks": ((("n", "sd"),), ("delay", "tank_to_delay")),
    "plug": ((), ()),
    "stirred-tank": ((), ("delay",)),
    "unequal-tanks": ((("times",),), ("delay",)),
    "dispersion": ((("bodenstein", "sd"),), ("delay",)),
    "open-dispersion": ((("bodenstein", "sd"),), ("delay",)),
    "laminar": ((), ()),
    "convection": ((("delay",),), ()),
    "measured": ((("times",), ("values",)), ()),
    "series": ((("parts",),), ()),
    "parallel": ((("parts",),), ()),
}
_ALLOWED_KEYS = {
    model: (*(key for group in needs for key in group), *optional) for model, (needs, optional) in _KEYS.items()
}
_MODELS_WITH_OWN_TIMES = ("unequal-tanks", "measured", "series", "parallel")


class _Description(Parameters):
    model: Model = "tanks"
    """The kind of distribution."""
    mean: PositiveTime | None = None
    """The mean residence time, delay included. A model that has times of its own is stretched to it."""
    n: Annotated[Quantity, Measure("", least=FEWEST_TANKS, most=MOST_TANKS, constant=True)] | None = None
    """The number of equal stirred tanks, which need not be whole. Below 1, it describes bypassing."""
    sd: Period | None = None
    """The standard deviation, in place of `n` or `bodenstein`."""
    delay: Time | None = None
    """The time before which nothing leaves."""
    tank_to_delay: _Positive | None = None
    """One tank's time over the delay (Hurley's R), in place of `delay`."""
    bodenstein: Annotated[Quantity, Measure("", least=LEAST_BODENSTEIN, most=MOST_BODENSTEIN, constant=True)] | None = (
        None
    )
    """The Bodenstein or Péclet number, uL/D, of a dispersion model."""
    times: tuple[Instant, ...] | None = None
    """Each unequal tank's residence time, or the times of a measured curve."""
    values: tuple[Annotated[Quantity, Measure("", least=0, constant=True)], ...] | None = None
    """A measured pulse response at `times`, less its baseline, on any scale."""
    bypass: _Portion | None = None
    """The share of the flow that passes with no hold-up. The rest stays longer, so the mean is kept."""
    dead_volume: _Portion | None = None
    """The share of the hold-up that is stagnant. It shortens every time, and the mean, by that share."""
    recycle: Annotated[Quantity, Measure("%", least=0, most=MOST_RETURNED, constant=True)] | None = None
    """The share of the outflow that returns to the inlet. Each pass is quicker, so the mean is kept."""

    @property
    def needs_mean(self) -> bool:
        """False for a model whose own times give its mean."""
        return self.model not in _MODELS_WITH_OWN_TIMES

    @property
    def plain_tanks(self) -> bool:
        """True for equal tanks and a delay, with nothing added."""
        return self.model == "tanks" and not (self.bypass or self.dead_volume or self.recycle)

    def has_mean(self) -> bool:
        """Whether the table says what the mean is. A subclass may know other ways to say it."""
        return self.mean is not None

    def known_mean(self) -> float | None:
        """The mean, if it is a number that is known before a run."""
        return float(self.mean) if isinstance(self.mean, float) else None

    def check_parameters(self) -> Iterator[Problem]:
        problems = list(self._check_keys())
        if self.needs_mean and not self.has_mean():
            problems.append(Problem("mean", "is missing"))
        yield from problems or self.check_at_mean(self.known_mean())

    def check_at_mean(self, mean: float | None) -> Iterator[Problem]:
        """What is impossible with this mean. None stands for a mean that is not known yet."""
        if mean is not None or not self.needs_mean:
            try:
                self.distribution(mean)
            except InputError as error:
                yield from error.problems

    def _check_keys(self) -> Iterator[Problem]:
        allowed = _ALLOWED_KEYS[self.model]
        given = [key for key in dict.fromkeys(sum(_ALLOWED_KEYS.values(), ())) if getattr(self, key) is not None]
        for key in given:
            if key not in allowed:
                owners = " or ".join(quoted(model) for model, keys in _ALLOWED_KEYS.items() if key in keys)
                yield Problem(key, f"is not a key of the model {quoted(self.model)}; it goes with model = {owners}")
        for first, *others in _KEYS[self.model][0]:
            if not {first, *others} & set(given) and set(given) <= set(allowed):
                yield Problem(first, "is missing" + "".join(f"; give it or {other}" for other in others))
        for first, second in (("n", "sd"), ("bodenstein", "sd"), ("delay", "tank_to_delay")):
            if {first, second} <= set(given) & set(allowed):
                yield Problem(second, f"give {first} or {second}, not both")

    def distribution(self, mean: float | None = None) -> RTD:
        """The distribution that the table describes, with `mean` standing in for the table's own."""
        mean = self.known_mean() if mean is None else float(mean)
        if self.needs_mean:
            if mean is None:
                raise InputError("is missing", where="mean")
            vessel = self._build_with_mean(mean)
        else:
            vessel = self._build_from_own_times()
            vessel = vessel if mean is None else vessel.scaled(mean / vessel.mean)
        bypassed, dead, returned = (float(share or 0) for share in (self.bypass, self.dead_volume, self.recycle))
        if not (bypassed or dead or returned):
            return vessel
        return bypass(recycle(vessel.scaled((1 - dead) * (1 - returned) / (1 - bypassed)), returned), bypassed)

    def _build_with_mean(self, mean: float) -> RTD:
        delay = float(self.delay or 0)
        if delay and delay >= mean:
            cause = f"must be less than the mean, {show_time(mean)}, which includes it; but is {show_time(delay)}"
            raise InputError(cause, where="delay")
        match self.model:
            case "plug":
                return Plug(mean)
            case "stirred-tank":
                return Tanks(mean, 1.0, delay)
            case "laminar":
                return Convection.laminar(mean)
            case "convection":
                return Convection(mean, delay)
            case "tanks":
                return self._build_tanks(mean, delay)
        is_open = self.model == "open-dispersion"
        if self.sd is None:
            return Dispersion(mean, float(self.bodenstein or 0), delay, is_open)
        try:
            return Dispersion(mean, bodenstein_from_n(n_from_sd(mean, self.sd, delay), open=is_open), delay, is_open)
        except InputError:
            cause = f'dispersion cannot give this sd with a mean of {show_time(mean)}; model = "tanks" can'
            raise InputError(cause, where="sd") from None

    def _build_tanks(self, mean: float, delay: float) -> Tanks:
        ratio = self.tank_to_delay
        if self.sd is None:
            n = float(self.n or 0)
        elif ratio is None:
            n = n_from_sd(mean, self.sd, delay)
        else:
            # mean/sd = √n + 1/(R√n). Of its two roots, this is the one in which the tanks outlast the delay.
            half = mean / self.sd / 2
            require(half**2 * ratio >= 1, "sd", "is too large for this mean and tank_to_delay; give n instead")
            n = (half + (half**2 - 1 / ratio) ** 0.5) ** 2
        cause = f"amounts to {n:.3g} tanks, but the number must be from {FEWEST_TANKS:g} to {MOST_TANKS:g}"
        require(FEWEST_TANKS <= n <= MOST_TANKS, "sd", cause)
        return Tanks(mean, n, delay if ratio is None else mean / (1 + n * ratio))

    def _build_from_own_times(self) -> RTD:
        if self.model == "unequal-tanks":
            return UnequalTanks(self.times or (), float(self.delay or 0))
        if self.model == "measured":
            return Measured(self.times or (), self.values or ())
        parts: tuple[Part, ...] = getattr(self, "parts", ())
        require(len(parts) > 0, "parts", "give at least one part")
        for index, part in enumerate(parts):
            if self.model == "series":
                require(part.share is None, f"parts.{index}.share", "parts in series all take the whole flow")
            else:
                require(part.share is not None, f"parts.{index}.share", "is missing")
        inner = [part.distribution() for part in parts]
        return series(*inner) if self.model == "series" else parallel(inner, _resolve_shares(parts))


class Part(_Description):
    """One of several distributions in series or in parallel."""

    mean: Period | None = None
    """The part's mean residence time, delay included."""
    delay: Instant | None = None
    """The time before which nothing leaves the part."""
    share: Annotated[Quantity, Measure("%", least=0, most=1, constant=True, rest=True)] | None = None
    """The share of the flow that takes this parallel path. One part may have "rest"."""
    parts: tuple["Part", ...] | None = None
    """The part's own parts."""


class Shape(_Description):
    """A residence time distribution."""

    parts: tuple[Part, ...] | None = None
    """The distributions in series or in parallel, each a table like this one."""


def _resolve_shares(parts: tuple[Part, ...]) -> list[float]:
    given = [float(part.share or 0) for part in parts if part.share != REST]
    rests, total = len(parts) - len(given), sum(given)
    require(rests <= 1, "parts", 'only one share can be "rest"')
    adds_up = total <= 1 + 1e-9 if rests else abs(total - 1) < 1e-6
    require(adds_up, "parts", f"the shares add up to {100 * total:g} %, not 100 %")
    return [max(1 - total, 0.0) if part.share == REST else float(part.share or 0) for part in parts]
