"""A fit's estimates and their covariance, as a study draws from them."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pharmaflow.case.study_variables import Variable, VariableTable, Variant, resolve_variable
from pharmaflow.errors import InputError, quoted
from pharmaflow.flowsheet.signals import Array

PER_EXPERIMENT = "experiments."


@dataclass(frozen=True, eq=False)
class FittedDistribution:
    """The multivariate normal distribution of a fit's estimates."""

    variables: Sequence[Variable]
    values: Array
    covariance_root: Array
    """A matrix square root of the covariance."""
    sha256: str
    warnings: Sequence[str]

    def quantile(self, probabilities: Array) -> Array:
        """Turn independent uniform numbers into correlated values, with a row for each sample."""
        from scipy.special import ndtri

        return self.values + ndtri(probabilities) @ self.covariance_root.T


def _matrix_square_root(covariance: Array) -> Array:
    # The values can differ by many orders of magnitude, so the correlation matrix is the one to decompose.
    sds = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    scales = np.where(sds > 0, sds, 1.0)
    correlation = covariance / np.outer(scales, scales)
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    if (
        eigenvalues.min() < -1e-6
        or np.diag(covariance).min() < 0
        or not np.allclose(correlation, correlation.T, atol=1e-6)
    ):
        raise InputError("its matrix is not a covariance")
    return scales[:, None] * (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0.0))) @ eigenvectors.T


def _fit_warnings(summary: Mapping[str, Any], paths: Sequence[str]) -> list[str]:
    warnings = [] if summary.get("converged", True) else ["The fit that is sampled did not converge."]
    if at_bound := [name for name in paths if summary["estimates"][name].get("at_bound")]:
        warnings.append(
            f"The fit left {', '.join(at_bound)} at a bound, so its covariance is only a guide, and samples cross it."
        )
    if per_experiment := [name for name in paths if name.startswith(PER_EXPERIMENT)]:
        warnings.append(f"The fit's values for single experiments are not used: {', '.join(per_experiment)}.")
    return warnings


def read_fit(path: Path, variants: Sequence[Variant]) -> FittedDistribution:
    """Read a fit's summary. This waits until the study runs, since `estimate` on the same case must come first."""
    try:
        content = path.read_bytes()
    except OSError as error:
        cause = f"{quoted(path.name)} cannot be read from {path.parent}: {error.strerror}"
        raise InputError(f"{cause}; name the summary.json that `pharmaflow estimate` wrote") from None
    try:
        summary = json.loads(content)
        paths = [str(name) for name in summary["covariance"]["paths"]]
        values = np.array([summary["estimates"][name]["value"] for name in paths], dtype=float)
        covariance = np.array(summary["covariance"]["matrix"], dtype=float).reshape(len(paths), len(paths))
    except (ValueError, KeyError, TypeError):
        cause = "has no estimates with a covariance; name the summary.json that `pharmaflow estimate` wrote"
        raise InputError(f"{quoted(path.name)} {cause}") from None
    warnings = _fit_warnings(summary, paths)
    shared = [index for index, name in enumerate(paths) if not name.startswith(PER_EXPERIMENT)]
    paths, values, covariance = [paths[index] for index in shared], values[shared], covariance[np.ix_(shared, shared)]
    if not paths:
        raise InputError("the fit has no value that its experiments share")
    if not (np.isfinite(covariance).all() and np.isfinite(values).all()):
        unknown = paths[int(np.argmin(np.isfinite(np.diag(covariance) + values)))]
        raise InputError(f"the fit could not say how uncertain {quoted(unknown)} is; fix it and fit again")
    variables = [resolve_variable(name, VariableTable(), [], variants) for name in paths]
    for variable in variables:
        if variable.unit is None:
            raise InputError(f"the case has no number at {quoted(variable.name)}, which was fitted; give it a value")
    return FittedDistribution(
        variables, values, _matrix_square_root(covariance), hashlib.sha256(content).hexdigest(), warnings
    )
