"""The design of a study, which numbers its runs: scenarios vary slowest, then the grid's axes, then the samples."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pharmaflow.case.study_variables import Setting, Variable, Variant
from pharmaflow.case.tables.study import MOST_RUNS, Study, find_clashes
from pharmaflow.case.validation import ValidatedCase
from pharmaflow.errors import InputError
from pharmaflow.flowsheet.signals import Array
from pharmaflow.quantities import Quantity
from pharmaflow.scenarios.study.estimates import FittedDistribution, read_fit
from pharmaflow.scenarios.study.tasks import RunRequest

MOST_TRENDS = 5000
CUBE_MARGIN = 2.0**-33
"""A Sobol point can be exactly 0, where a normal distribution has no quantile."""


class Point(NamedTuple):
    """One scenario at one point of the grid."""

    variant: Variant
    settings: Sequence[Setting]

    @property
    def values(self) -> dict[str, Any]:
        named = {} if self.variant.name is None else {"scenario": self.variant.name}
        return named | {setting.variable.name: setting.value for setting in self.settings}

    @property
    def label(self) -> str:
        parts = [f"{variable.name} = {variable.show(value)}" for variable, _, value in self.settings]
        return ", ".join(parts if self.variant.name is None else [self.variant.name, *parts])


@dataclass(frozen=True, eq=False)
class StudyDesign:
    """The points of the grid and the random draws. Every point is run with every draw."""

    study: Study
    fitted: FittedDistribution | None

    @cached_property
    def points(self) -> list[Point]:
        grid = list(itertools.product(*self.study.axes))
        return [Point(variant, settings) for variant in self.study.variants for settings in grid]

    @cached_property
    def sampled(self) -> list[Variable]:
        return [variable for variable, _ in self.study.uncertain] + list(self.fitted.variables if self.fitted else ())

    @cached_property
    def problem(self) -> dict[str, Any]:
        """The unit cube, as SALib describes it. A fit's values are correlated, so they count as one input."""
        names = [variable.name for variable in self.sampled]
        count = len(self.study.uncertain)
        uncertain, fitted = names[:count], names[count:]
        fitted_groups = fitted if len(fitted) < 2 else ["the fitted values"] * len(fitted)
        return {
            "num_vars": len(names),
            "names": names,
            "bounds": [[0.0, 1.0]] * len(names),
            "groups": uncertain + fitted_groups,
        }

    @property
    def inputs(self) -> list[str]:
        """The inputs that each get a sensitivity index."""
        return list(dict.fromkeys(self.problem["groups"]))

    @property
    def runs_per_sample(self) -> int:
        return len(self.inputs) + 2 if self.study.table.sensitivity else 1

    def _sample_unit_cube(self) -> Array:
        table, count, dimensions = self.study.table, self.study.samples, len(self.sampled)
        if table.sensitivity:
            from SALib.sample import sobol

            return sobol.sample(dict(self.problem), count, calc_second_order=False, seed=int(table.seed))
        if table.sampling == "sobol":
            from scipy.stats import qmc

            return qmc.Sobol(dimensions, seed=int(table.seed)).random(count)
        # Importing SciPy's Latin hypercube takes longer than a small study.
        random = np.random.default_rng(int(table.seed))
        return np.column_stack([(random.permutation(count) + random.random(count)) / count for _ in range(dimensions)])

    @cached_property
    def draws(self) -> Array:
        """The sampled values in SI, with a row for each run at one point."""
        if not self.sampled:
            return np.empty((1, 0))
        uniform, uncertain = np.clip(self._sample_unit_cube(), CUBE_MARGIN, 1 - CUBE_MARGIN), self.study.uncertain
        columns = [distribution.quantile(uniform[:, index]) for index, (_, distribution) in enumerate(uncertain)]
        if self.fitted:
            columns.append(self.fitted.quantile(uniform[:, len(uncertain) :]))
        return np.column_stack(columns)

    @cached_property
    def independent(self) -> Array:
        """A mask of the draws that count in statistics. Saltelli's scheme makes the others by mixing these."""
        return np.isin(np.arange(len(self.draws)) % self.runs_per_sample, [0, self.runs_per_sample - 1])

    @cached_property
    def keeps_trends(self) -> Array:
        """A mask of the draws whose trends are kept."""
        return self.independent & (np.cumsum(self.independent) <= MOST_TRENDS // len(self.points))

    def __len__(self) -> int:
        return len(self.points) * len(self.draws)

    def _point_and_draw(self, run: int) -> tuple[Point, list[Setting]]:
        point, draw = divmod(run, len(self.draws))
        pairs = zip(self.sampled, self.draws[draw].tolist(), strict=True)
        return self.points[point], [
            Setting(variable, Quantity(value, variable.unit or ""), value) for variable, value in pairs
        ]

    def changes(self, run: int) -> dict[str, Any]:
        point, drawn = self._point_and_draw(run)
        return point.variant.changes_for([point.settings, drawn])

    def values(self, run: int) -> dict[str, Any]:
        """Return each varied value by its name, in SI."""
        point, drawn = self._point_and_draw(run)
        return point.values | {setting.variable.name: setting.value for setting in drawn}

    def request(self, run: int) -> RunRequest:
        return RunRequest(run, self.changes(run), bool(self.keeps_trends[run % len(self.draws)]))

    def warnings(self, changed: Collection[str]) -> Iterator[str]:
        """Warn of values that are overridden. `changed` holds the paths that the user set beyond the case's file."""
        on_grid = [axis[0].variable for axis in self.study.axes]
        fitted = self.fitted.variables if self.fitted else ()
        yield from self.fitted.warnings if self.fitted else ()
        for path in _paths_set_by([*on_grid, *fitted]):
            if path in changed:
                yield f"The value that was set for {path} has no effect, since the study gives it its own."
        paths = _paths_set_by([*on_grid, *self.sampled])
        for variant, path in itertools.product(self.study.variants, paths):
            if later := [event_path for event_path in variant.event_paths(path) if event_path not in paths]:
                yield (
                    f"{path} is varied only until an event sets it ({later[0]}); "
                    f'scale = ["{path}"] moves the events\' values too.'
                )


def _paths_set_by(variables: Sequence[Variable]) -> list[str]:
    return [path for variable in variables if variable.effect == "set" for path in variable.paths]


def design_study(case: ValidatedCase) -> StudyDesign:
    study: Study | None = case.verb_table("study")
    if study is None:
        raise InputError('is missing; add a table such as [study] with grid."PATH" = [...]', where="study")
    fitted = None
    if study.table.fit:
        try:
            fitted = read_fit(case.origin.folder / study.table.fit.file.replace("\\", "/"), study.variants)
        except InputError as error:
            raise InputError(error.under("study.fit.file")) from None
        varied = [("grid", axis[0].variable) for axis in study.axes]
        varied += [("uncertain", variable) for variable, _ in study.uncertain]
        varied += [("study.fit", variable) for variable in fitted.variables]
        if problems := list(find_clashes(study.variants, varied)):
            raise InputError(problems)
    design = StudyDesign(study, fitted)
    if (count := len(design.points) * study.samples * design.runs_per_sample) > MOST_RUNS:
        raise InputError(f"has {count:,} runs; the limit is {MOST_RUNS:,}", where="study")
    return design
