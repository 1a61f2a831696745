"""A repeat solve of a seeded batch with 100 size classes, against the same scheme in NumPy under SciPy's solve_ivp.

Each solve has a new growth constant, and gives the supersaturation, the yield, d10, d50 and d90 each minute for 4 h.
The error is the worst of any of them at any time, as a share of its largest value, against DOP853 at a tolerance of
1e-12. SciPy gets the quickest of its methods and tolerances that is as accurate as pharmaflow is by default.
"""

import time
from functools import partial

import numpy as np
from baselines.seeded_batch import seeded_batch

from pharmaflow.case.validation import load
from pharmaflow.flowsheet.solve.routes import solve
from pharmaflow.quantities import Quantity

TARGET, CLASSES = 5, 100
TIMES = np.arange(0, 4 * 3600 + 1, 60.0)
GROWTH_CONSTANTS = np.array([18, 19, 20, 21, 22]) * 1e-6 / 60


def timed(solver, references):
    """The median CPU time of a solve, and the median of their errors."""
    seconds, errors = [], []
    for constant, reference in zip(GROWTH_CONSTANTS, references, strict=True):
        began = time.process_time()
        found = solver(constant)
        seconds.append(time.process_time() - began)
        errors.append(max(np.abs(found[tag] - true).max() / np.abs(true).max() for tag, true in reference.items()))
    return np.median(seconds), np.median(errors)


def by_hand(constant, **options):
    return seeded_batch(constant, TIMES, CLASSES, **options)


if __name__ == "__main__":
    references = [by_hand(constant, method="DOP853", tolerance=1e-12) for constant in GROWTH_CONSTANTS]
    case = load("seeded-batch", {"batch.size_classes.count": CLASSES}, ())

    def ours(constant):
        return solve(
            case.changed({"batch.growth.rate": Quantity(constant, "m/s")}).scenario, TIMES, list(references[0])
        )

    began = time.process_time()
    ours(GROWTH_CONSTANTS[0])
    print(f"first solve, with compiling: {time.process_time() - began:.2f} s")
    seconds, error = timed(ours, references)
    print(f"pharmaflow: {1e3 * seconds:.1f} ms, error {error:.1e}")
    rivals = []
    for method in ("RK45", "DOP853", "LSODA"):
        for tolerance in 10.0 ** -np.arange(4, 11.1, 0.5):
            rival = partial(by_hand, method=method, tolerance=tolerance)
            their_seconds, their_error = timed(rival, references)
            if their_error <= error:
                print(f"{method} at {tolerance:.0e}: {1e3 * their_seconds:.1f} ms, error {their_error:.1e}")
                rivals.append((their_seconds, method, rival))
                break
    _, method, rival = min(rivals)
    ratio = np.median([timed(rival, references)[0] / timed(ours, references)[0] for _ in range(3)])
    verdict = "met" if ratio >= TARGET else "missed"
    print(f"speed-up over {method}, in alternation: {ratio:.1f}; target {TARGET}: {verdict}")
