"""The outcome of `pharmaflow study`: its runs, and the Sobol indices that follow from them."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from pharmaflow.case.validation import ValidatedCase
from pharmaflow.scenarios.study.execution import StudyOutcome, run_study
from pharmaflow.scenarios.study.sensitivity import SobolIndex, sobol_indices


@dataclass(frozen=True, eq=False)
class StudyAnalysis:
    """A finished study."""

    runs: StudyOutcome
    indices: list[SobolIndex]
    index_warnings: list[str]
    """The reasons why any metric has no indices."""


def analyse_study(
    case: ValidatedCase,
    *,
    out: str | PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> StudyAnalysis:
    """Run `[study]`. With `out`, each run is saved there as it arrives, and those saved before are not run again."""
    folder = None if out is None else Path(out)
    runs = run_study(case, folder, workers, scheduler)
    found_indices, index_warnings = sobol_indices(runs)
    return StudyAnalysis(runs, found_indices, index_warnings)
