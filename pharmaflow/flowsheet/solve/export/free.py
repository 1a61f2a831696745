"""How the numbers of a model follow the parameters that its user has freed.

Some numbers in the equations are worked out beforehand: a delay's share of the mean, a hopper's hold-up, a tuning
rule's gain, the slope of a ramp. Each is sampled around the case's values, identified as a ratio of polynomials in the
freed parameters, and tested at other points, near and far. No unit needs a symbolic copy of its own arithmetic.
"""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pharmaflow.errors import InputError, SolverError, quoted
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.model.tank_network import Layout
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.signals import Array
from pharmaflow.flowsheet.solve.export.rational import Rational, count_terms, find_degrees, fit_rational

AXIS_SAMPLES = 13
SPREADS = (0.25, 0.02, 0.001)
"""How far to sample, in units of a parameter's size. A narrower one is tried if the case is invalid at a wider."""
FAR_FACTORS = (2.0, 8.0, 64.0)
MOST_TERMS = 150
ACCURACY = 1e-6


class FreeParameter(NamedTuple):
    """A path with its value, and a change that would matter, in SI."""

    path: str
    value: float
    size: float


class Piece(NamedTuple):
    """One number of the model: a constant, or an offset or a slope of a signal. Piece 0 is before its first change."""

    name: str
    kind: str = "constant"
    number: int = 0


@dataclass(frozen=True)
class Dependence:
    """The numbers that follow the freed parameters, and the range of each parameter over which they were confirmed."""

    parameters: Sequence[FreeParameter]
    forms: Mapping[Piece, Rational]
    """Each is a function of (value − the case's value)/size."""
    ranges: Mapping[str, tuple[float | None, float | None]]


def _structure(item: Any) -> Hashable:
    """A model's key, less the number of elements in each dead time, which decides only its accuracy."""
    if isinstance(item, Layout):
        return item._replace(elements=min(item.elements, 1))
    return tuple(map(_structure, item)) if type(item) is tuple else item


def _numbers(spec: ModelSpec, constants: Collection[str]) -> dict[Piece, float]:
    numbers = {Piece(name): spec.numbers[name] for name in constants}
    for name, signal in spec.scenario.signals.items():
        offsets, slopes = signal.line(np.append(-np.inf, signal.times))
        numbers |= {Piece(name, "offset", index): value for index, value in enumerate(offsets.tolist())}
        if signal.slopes is not None:
            numbers |= {Piece(name, "slope", index): value for index, value in enumerate(slopes.tolist())}
    return numbers


def _instants(scenario: Scenario) -> list[object]:
    return [scenario.duration, *(signal.times.tolist() for signal in scenario.signals.values()), *scenario.pulses]


class _Sampler:
    """The model's numbers at other values of the parameters. A point is measured from the case's values, in sizes."""

    def __init__(
        self,
        spec: ModelSpec,
        parameters: Sequence[FreeParameter],
        scenario_at: Callable[[Array], Scenario],
        constants: Collection[str],
    ) -> None:
        self.spec, self.parameters, self.scenario_at, self.constants = spec, parameters, scenario_at, constants
        numbers = _numbers(spec, constants)
        self.pieces, self.nominal = list(numbers), np.array(list(numbers.values()))
        self.centre, self.sizes = (np.array([getattr(one, key) for one in parameters]) for key in ("value", "size"))

    def refusal(self, axes: Sequence[int], cause: str) -> InputError:
        paths = " and ".join(quoted(self.parameters[axis].path) for axis in axes)
        return InputError(f"{paths} cannot be freed: {cause}", where="free")

    def sample(self, point: Array) -> Array | None:
        """Return None where the case is invalid. A point with other equations or other instants is an InputError."""
        try:
            spec = ModelSpec(self.scenario_at(self.centre + self.sizes * point))
            structure = _structure(spec.key)
        except (InputError, SolverError):
            return None
        moved = np.flatnonzero(point).tolist()
        if structure != _structure(self.spec.key):
            advice = "; an rtd keeps its tanks if it is given by n, and not by sd"
            has_sd = any(f"{self.parameters[axis].path.rpartition('.')[0]}.sd" in spec.numbers for axis in moved)
            raise self.refusal(moved, f"it decides the structure of the equations{advice if has_sd else ''}")
        if _instants(spec.scenario) != _instants(self.spec.scenario):
            raise self.refusal(moved, "it decides the structure of the run, by an instant or a pulse")
        return np.array(list(_numbers(spec, self.constants).values()))

    def along(self, axis: int, offset: float) -> Array:
        return offset * np.eye(len(self.parameters))[axis]

    def find_box(self, axis: int) -> tuple[float, float]:
        """Return an interval of one parameter in which the case is valid."""
        for spread in SPREADS:
            low, high = (0.0 if self.sample(self.along(axis, end)) is None else end for end in (-spread, spread))
            if low < high:
                return low, high
        raise self.refusal([axis], "the case is invalid at any other value of it")

    def sample_all(self, points: Array) -> tuple[Array, Array]:
        """Return the points at which the case is valid, and the numbers there."""
        found = [(point, numbers) for point in points if (numbers := self.sample(point)) is not None]
        if len(found) < len(points) / 2:
            raise self.refusal(range(len(self.parameters)), "the case is invalid at most nearby values")
        return np.array([point for point, _ in found]), np.array([numbers for _, numbers in found])

    def agrees(self, forms: Mapping[int, Rational], point: Array, numbers: Array) -> Array:
        predicted = self.nominal.copy()
        with np.errstate(all="ignore"):
            predicted[list(forms)] = [form(point) for form in forms.values()]
        return np.abs(predicted - numbers) <= ACCURACY * np.maximum(np.abs(numbers), np.abs(self.nominal)) + 1e-15

    def find_limit(self, forms: Mapping[int, Rational], axis: int, good: float, direction: int) -> float | None:
        """Return how far a parameter can go before the case is invalid or a form is wrong; None if neither happens."""

        def holds(offset: float) -> bool:
            try:
                numbers = self.sample(point := self.along(axis, offset))
            except InputError:
                return False
            return numbers is not None and bool(self.agrees(forms, point, numbers).all())

        towards_zero = self.centre[axis] * direction < 0
        for factor in FAR_FACTORS:
            bad = direction * (1 - 1 / factor if towards_zero else factor - 1)
            if not holds(bad):
                break
            good = bad
        else:
            return None
        for _ in range(6):
            middle = (good + bad) / 2
            good, bad = (middle, bad) if holds(middle) else (good, middle)
        return float(self.centre[axis] + self.sizes[axis] * good)


def _no_form(sampler: _Sampler, axes: Sequence[int], row: int) -> InputError:
    name = sampler.pieces[row].name.replace("::", "'s coefficient ")
    return sampler.refusal(axes, f"{name} follows from it by a calculation that has no simple equation")


def _find_all_degrees(sampler: _Sampler, boxes: Array, base: Array) -> dict[int, list[tuple[int, int]]]:
    """For each number that varies, return its degrees in each parameter, from samples along lines through `base`."""
    degrees: dict[int, list[tuple[int, int]]] = {}
    for axis, (low, high) in enumerate(boxes):
        line = np.tile(base, (AXIS_SAMPLES, 1))
        line[:, axis] = np.linspace(low, high, AXIS_SAMPLES)
        points, numbers = sampler.sample_all(line)
        for row in np.flatnonzero(np.ptp(numbers, axis=0) > 1e-9 * np.abs(numbers).max(axis=0)).tolist():
            if (pair := find_degrees(points[:, axis], numbers[:, row])) is None:
                raise _no_form(sampler, [axis], row)
            degrees.setdefault(row, [(0, 0)] * len(boxes))[axis] = pair
    return degrees


def find_dependence(
    spec: ModelSpec,
    parameters: Sequence[FreeParameter],
    scenario_at: Callable[[Array], Scenario],
    constants: Collection[str],
) -> Dependence:
    """Find how `constants` and the signals follow the parameters. `scenario_at` takes their values."""
    sampler, random = _Sampler(spec, parameters, scenario_at, constants), np.random.default_rng(0)
    boxes = np.array([sampler.find_box(axis) for axis in range(len(parameters))])

    def scatter(count: int) -> tuple[Array, Array]:
        return sampler.sample_all(random.uniform(boxes[:, 0], boxes[:, 1], size=(count, len(boxes))))

    # Off the case's own values, where a product of two parameters could hide behind a zero.
    degrees = _find_all_degrees(sampler, boxes, scatter(2)[0][0])
    for row, pairs in degrees.items():
        if count_terms(pairs) > MOST_TERMS:
            raise _no_form(sampler, [axis for axis, pair in enumerate(pairs) if any(pair)], row)
    points, numbers = scatter(2 * max(map(count_terms, degrees.values()), default=0) + 4)
    forms = {row: fit_rational(points[2:], numbers[2:, row], pairs) for row, pairs in degrees.items()}
    for point, expected in [*zip(points[:2], numbers[:2], strict=True), (np.zeros(len(boxes)), sampler.nominal)]:
        if not (agreement := sampler.agrees(forms, point, expected)).all():
            raise _no_form(sampler, range(len(boxes)), int(np.argmin(agreement)))
    ranges = {
        parameter.path: (sampler.find_limit(forms, axis, low, -1), sampler.find_limit(forms, axis, high, 1))
        for axis, (parameter, (low, high)) in enumerate(zip(parameters, boxes, strict=True))
    }
    return Dependence(parameters, {sampler.pieces[row]: form for row, form in forms.items()}, ranges)
