"""A fit's estimates and their covariance, as a study draws from them."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pharmaflow.case.study_variables import Link, Variable, Variant, variable
from pharmaflow.errors import InputError, quoted
from pharmaflow.flowsheet.signals import Array

PER_EXPERIMENT = "experiments."


@dataclass(frozen=True, eq=False)
class Fitted:
    variables: Sequence[Variable]
    values: Array
    root: Array
    """A square root of the covariance."""
    sha256: str
    warnings: Sequence[str]

    def quantile(self, shares: Array) -> Array:
        """Correlated values from independent uniform numbers, a row for each sample."""
        from scipy.special import ndtri

        return self.values + ndtri(shares) @ self.root.T


def _root(covariance: Array) -> Array:
    # The values can differ by many orders of magnitude, so the correlation matrix is the one to decompose.
    sds = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    scales = np.where(sds > 0, sds, 1.0)
    correlation = covariance / np.outer(scales, scales)
    sizes, directions = np.linalg.eigh(correlation)
    if sizes.min() < -1e-6 or np.diag(covariance).min() < 0 or not np.allclose(correlation, correlation.T, atol=1e-6):
        raise InputError("its matrix is not a covariance")
    return scales[:, None] * (directions * np.sqrt(np.maximum(sizes, 0.0))) @ directions.T


def read_fit(path: Path, variants: Sequence[Variant]) -> Fitted:
    """It is read only when the study runs, since `estimate` on the same case must come first."""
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
    warnings = [] if summary.get("converged", True) else ["The fit that is sampled did not converge."]
    if held := [name for name in paths if summary["estimates"][name].get("at_bound")]:
        warnings.append(
            f"The fit left {', '.join(held)} at a bound, so its covariance is only a guide, and samples cross it."
        )
    if own := [name for name in paths if name.startswith(PER_EXPERIMENT)]:
        warnings.append(f"The fit's values for single experiments are not used: {', '.join(own)}.")
    kept = [index for index, name in enumerate(paths) if name not in own]
    paths, values, covariance = [paths[index] for index in kept], values[kept], covariance[np.ix_(kept, kept)]
    if not paths:
        raise InputError("the fit has no value that its experiments share")
    if not (np.isfinite(covariance).all() and np.isfinite(values).all()):
        unknown = paths[int(np.argmin(np.isfinite(np.diag(covariance) + values)))]
        raise InputError(f"the fit could not say how uncertain {quoted(unknown)} is; fix it and fit again")
    variables = [variable(name, Link(), [], variants) for name in paths]
    for one in variables:
        if one.unit is None:
            raise InputError(f"the case has no number at {quoted(one.name)}, which was fitted; give it a value")
    return Fitted(variables, values, _root(covariance), hashlib.sha256(content).hexdigest(), warnings)
