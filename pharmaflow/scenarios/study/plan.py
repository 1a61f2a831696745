"""Every run of a study, by its number: scenarios vary slowest, then the grid's axes in order, then the samples."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pharmaflow.case.description import ValidatedCase
from pharmaflow.case.study_variables import Setting, Variable, Variant
from pharmaflow.case.tables.study import MOST_RUNS, Study, clashes
from pharmaflow.errors import InputError
from pharmaflow.flowsheet.signals import Array
from pharmaflow.quantities import Quantity
from pharmaflow.scenarios.study.fitted import Fitted, read_fit

MOST_TRENDS = 5000
EDGE = 2.0**-33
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
        parts = [f"{one.name} = {one.show(value)}" for one, _, value in self.settings]
        return ", ".join(parts if self.variant.name is None else [self.variant.name, *parts])


@dataclass(frozen=True, eq=False)
class Plan:
    study: Study
    fitted: Fitted | None

    @cached_property
    def points(self) -> list[Point]:
        grid = list(itertools.product(*self.study.axes))
        return [Point(variant, settings) for variant in self.study.variants for settings in grid]

    @cached_property
    def sampled(self) -> list[Variable]:
        return [one for one, _ in self.study.uncertain] + list(self.fitted.variables if self.fitted else ())

    @cached_property
    def problem(self) -> dict[str, Any]:
        """The unit cube, as SALib describes it. A fit's values are correlated, so they count as one input."""
        names = [one.name for one in self.sampled]
        count = len(self.study.uncertain)
        together = names[count:] if len(names) - count < 2 else ["the fitted values"] * (len(names) - count)
        return {
            "num_vars": len(names),
            "names": names,
            "bounds": [[0.0, 1.0]] * len(names),
            "groups": names[:count] + together,
        }

    @property
    def inputs(self) -> list[str]:
        """What a sensitivity index is given for."""
        return list(dict.fromkeys(self.problem["groups"]))

    @property
    def runs_a_sample(self) -> int:
        return len(self.inputs) + 2 if self.study.table.sensitivity else 1

    def _shares(self) -> Array:
        table, count, width = self.study.table, self.study.samples, len(self.sampled)
        if table.sensitivity:
            from SALib.sample import sobol

            return sobol.sample(dict(self.problem), count, calc_second_order=False, seed=int(table.seed))
        if table.sampling == "sobol":
            from scipy.stats import qmc

            return qmc.Sobol(width, seed=int(table.seed)).random(count)
        # Importing SciPy's Latin hypercube takes longer than a small study.
        random = np.random.default_rng(int(table.seed))
        return np.column_stack([(random.permutation(count) + random.random(count)) / count for _ in range(width)])

    @cached_property
    def draws(self) -> Array:
        """The sampled values in SI, a row for each run at one point."""
        if not self.sampled:
            return np.empty((1, 0))
        shares, uncertain = np.clip(self._shares(), EDGE, 1 - EDGE), self.study.uncertain
        columns = [spread.quantile(shares[:, index]) for index, (_, spread) in enumerate(uncertain)]
        return np.column_stack(
            [*columns, *([self.fitted.quantile(shares[:, len(uncertain) :])] if self.fitted else [])]
        )

    @cached_property
    def independent(self) -> Any:
        """Which draws count in statistics. Saltelli's scheme makes its others by mixing these."""
        return np.isin(np.arange(len(self.draws)) % self.runs_a_sample, [0, self.runs_a_sample - 1])

    @cached_property
    def traced(self) -> Any:
        """Which draws keep their trends."""
        return self.independent & (np.cumsum(self.independent) <= MOST_TRENDS // len(self.points))

    def __len__(self) -> int:
        return len(self.points) * len(self.draws)

    def _parts(self, run: int) -> tuple[Point, list[Setting]]:
        point, draw = divmod(run, len(self.draws))
        pairs = zip(self.sampled, self.draws[draw].tolist(), strict=True)
        return self.points[point], [Setting(one, Quantity(value, one.unit or ""), value) for one, value in pairs]

    def changes(self, run: int) -> dict[str, Any]:
        point, drawn = self._parts(run)
        return point.variant.changes_for([point.settings, drawn])

    def values(self, run: int) -> dict[str, Any]:
        """Each varied value by its name, in SI."""
        point, drawn = self._parts(run)
        return point.values | {setting.variable.name: setting.value for setting in drawn}

    def warnings(self, changed: Collection[str]) -> Iterator[str]:
        """`changed` holds the paths that the user set beyond the case's file."""
        yield from self.fitted.warnings if self.fitted else ()
        fixed = [*(axis[0].variable for axis in self.study.axes), *(self.fitted.variables if self.fitted else ())]
        for path in (path for one in fixed if one.effect == "set" for path in one.paths if path in changed):
            yield f"The value that was set for {path} has no effect, since the study gives it its own."
        varied = [*(axis[0].variable for axis in self.study.axes), *self.sampled]
        paths = [path for one in varied if one.effect == "set" for path in one.paths]
        for variant in self.study.variants:
            for path in paths:
                if later := [place for place in variant.followers(path) if place not in paths]:
                    yield (
                        f"{path} is varied only until an event sets it ({later[0]}); "
                        f'scale = ["{path}"] moves the events\' values too.'
                    )


def plan(case: ValidatedCase) -> Plan:
    study: Study | None = case.verb_table("study")
    if study is None:
        raise InputError('is missing; add a table such as [study] with grid."PATH" = [...]', where="study")
    fitted = None
    if study.table.fit:
        try:
            fitted = read_fit(case.origin.folder / study.table.fit.file.replace("\\", "/"), study.variants)
        except InputError as error:
            raise InputError(error.under("study.fit.file")) from None
        varied = [("grid", axis[0].variable) for axis in study.axes] + [("uncertain", v) for v, _ in study.uncertain]
        if found := list(clashes(study.variants, [*varied, *(("study.fit", one) for one in fitted.variables)])):
            raise InputError(found)
    made = Plan(study, fitted)
    if (count := len(made.points) * study.samples * made.runs_a_sample) > MOST_RUNS:
        raise InputError(f"has {count:,} runs; the limit is {MOST_RUNS:,}", where="study")
    return made
