"""The correction of a run on logs, with each result used only from the time at which it would have come."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from pharmaflow import progress
from pharmaflow.case.tables.correction import CorrectionSetup, potency_tags
from pharmaflow.case.validation import ValidatedCase
from pharmaflow.errors import errors_in_source
from pharmaflow.flowsheet.signals import TICK, Array, every
from pharmaflow.scenarios.correction.corrector import Corrector


@dataclass(frozen=True, eq=False)
class Correction:
    """What the filter made of a run's measurements, as it stood at each step."""

    setup: CorrectionSetup
    time: Array
    potencies: Mapping[str, Array]
    calibration_errors: Mapping[str, Array]
    offsets: Mapping[str, Array]
    counts: Mapping[str, int]
    """How many results were used, and how many were not, by the reason."""
    reached_bound: bool
    rejections: Mapping[str, Mapping[str, Array]]
    """The periods that the corrected potency rejects, by gate and cause."""


def _results_by_arrival(case: ValidatedCase, setup: CorrectionSetup) -> deque[tuple[float, str, float, float]]:
    """Return each result's arrival, tag, time and value. A journal knows when each came."""
    results = []
    for one in (one for one in case.measurements if one.tag in setup.instruments):
        series, arrivals = one.series, one.probes.max(axis=1) + setup.instruments[one.tag].delay
        if series.received is not None and series.block_centres is None:
            arrivals = series.received[series.time.searchsorted(one.time - TICK)]
        rows = zip(arrivals.tolist(), one.time.tolist(), one.values.tolist(), strict=True)
        results += [(arrival, one.tag, time, value) for arrival, time, value in rows]
    return deque(sorted(results))


def _replay(case: ValidatedCase, setup: CorrectionSetup) -> Correction:
    scenario, corrector = case.scenario, Corrector(case, setup)
    times = np.union1d(every(scenario.step, scenario.duration), [scenario.duration])
    results, tags, reached_bound = _results_by_arrival(case, setup), potency_tags(scenario), False
    names = [tags, list(corrector.calibration_errors), list(corrector.offsets)]
    table = np.empty((len(times), sum(map(len, names))))
    with progress.task("Correcting") as done:
        for row, time in enumerate(times.tolist()):
            if seconds := time - (start := corrector.simulator.time):
                corrector.step(seconds, {})
                come = []
                while results and results[0][0] <= time + TICK:
                    come.append(results.popleft()[1:])
                corrector.filter(come, corrector.simulator.outages(start, time))
            potencies = map(corrector.simulator.value, tags)
            table[row] = [*potencies, *corrector.calibration_errors.values(), *corrector.offsets.values()]
            reached_bound |= corrector.is_at_bound
            done(time / scenario.duration)
    columns = iter(table.T)
    potency, errors, offsets = ({name: next(columns) for name in own} for own in names)
    rejections = {gate: corrector.rejections(gate) for gate in corrector.simulator.gates}
    return Correction(setup, times, potency, errors, offsets, corrector.counts, reached_bound, rejections)


def correct(case: ValidatedCase) -> tuple[ValidatedCase, Correction | None]:
    """Return the case with its gates rejecting what the corrected model rejects too. Without data, it is unchanged."""
    setup: CorrectionSetup | None = case.verb_table("correction")
    if setup is None or not case.records.tables:
        return case, None
    with errors_in_source(case.origin.name):
        correction = _replay(case, setup)
    return replace(case, scenario=replace(case.scenario, imposed=correction.rejections)), correction
