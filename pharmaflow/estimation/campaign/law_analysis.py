"""The outcome of `pharmaflow rtd law`: a law fitted to a table of mean residence times."""

from typing import Any, NamedTuple

from pharmaflow.errors import errors_in_source
from pharmaflow.estimation.campaign.law import LawFit, fit_law
from pharmaflow.estimation.campaign.law_table import LawOptions, MeansTable, read_means


class LawAnalysis(NamedTuple):
    """The table as it was read, the law's fit, and the warnings about both."""

    table: MeansTable
    fit: LawFit
    warnings: list[str]


def analyse_means(source: object, **given: Any) -> LawAnalysis:
    """Fit a law to a file or a DataFrame. The options are those of `rtd law`, and None stands for the default."""
    options = LawOptions(**{key: value for key, value in given.items() if value is not None})
    table = read_means(source, options)
    law = options.law or ("flow" if "power" in options.model_fields_set else None)
    with errors_in_source(table.name):
        fit = fit_law(table.means, law, options.power, options.weights)
    return LawAnalysis(table, fit, [*table.warnings, *fit.diagnose()])
