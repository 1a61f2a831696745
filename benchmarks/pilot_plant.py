"""A repeat solve of the pilot plant, against the same equations written by hand for SciPy's solve_ivp.

Each solve has a new feed composition, finds its steady start, and gives 14 tags each minute for 96 h. The error is the
worst of any tag at any time, as a share of that tag's largest value, against Radau at a tolerance of 1e-11. SciPy gets
the quickest of its stiff methods and tolerances that is as accurate as pharmaflow is by default.
"""

import time
from functools import partial

import numpy as np
from baselines.pilot_plant import pilot_plant

from pharmaflow.case.validation import load
from pharmaflow.flowsheet.solve.routes import solve
from pharmaflow.quantities import Quantity

TARGET = 5
TIMES = np.arange(0, 96 * 3600 + 1, 60.0)
FRACTIONS = (0.070, 0.072, 0.074, 0.076, 0.078)


def timed(solver, references):
    """The median time of a solve, and the median of their errors."""
    seconds, errors = [], []
    for fraction, reference in zip(FRACTIONS, references, strict=True):
        began = time.process_time()
        found = solver(fraction)
        seconds.append(time.process_time() - began)
        errors.append(max(np.abs(found[tag] - true).max() / np.abs(true).max() for tag, true in reference.items()))
    return np.median(seconds), np.median(errors)


def by_hand(fraction, **options):
    return pilot_plant(feed_fraction=fraction, times=TIMES, **options)


if __name__ == "__main__":
    references = [by_hand(fraction, method="Radau", tolerance=1e-11) for fraction in FRACTIONS]
    case = load("pilot-plant-p", {}, ())

    def ours(fraction):
        return solve(case.changed({"feed.composition.a": Quantity(fraction)}).scenario, TIMES, list(references[0]))

    began = time.process_time()
    ours(0.08)
    print(f"pharmaflow, first solve, with compiling: {time.process_time() - began:.2f} s")
    fast, error = timed(ours, references)
    print(f"pharmaflow, repeat solve: {fast * 1e3:.0f} ms, error {error:.1e}")
    rivals = []
    for method in ("LSODA", "BDF", "Radau"):
        for tolerance in np.logspace(-4, -9, 11):
            rival = partial(by_hand, method=method, tolerance=tolerance)
            seconds, theirs = timed(rival, references)
            if theirs <= error:
                print(f"solve_ivp, {method} at {tolerance:.0e}: {seconds * 1e3:.0f} ms, error {theirs:.1e}")
                rivals.append((seconds, method, rival))
                break
    _, method, rival = min(rivals)
    # In turns, so that a machine whose speed drifts favours neither.
    ratios = [timed(rival, references)[0] / timed(ours, references)[0] for _ in range(5)]
    ratio = np.median(ratios)
    print(f"in five turns against {method}: {min(ratios):.1f} to {max(ratios):.1f} times faster")
    print(f"{ratio:.1f} times faster; target {TARGET}: {'met' if ratio >= TARGET else 'missed'}")
