"""An ensemble gives each run what that run gives alone."""

import numpy as np
import pytest

from pharmaflow.case import validation
from pharmaflow.case.files import Origin
from pharmaflow.case.validation import validate_case
from pharmaflow.flowsheet.model.spec import ModelSpec
from pharmaflow.flowsheet.solve.convolve.route import convolve
from pharmaflow.flowsheet.solve.ensemble import kernels, rows
from pharmaflow.flowsheet.solve.ensemble.line import convolve_together
from pharmaflow.scenarios.time_grid import build_time_grid
from tests.random_studies import random_line


@pytest.mark.parametrize("seed", range(24))
def test_every_tag_and_balance_of_a_random_line_is_that_of_the_run_alone(seed):
    random = np.random.default_rng(seed)
    table, ranges = random_line(random)
    draws = [{path: f"{random.uniform(low, high)} {unit}" for path, (low, high, unit) in ranges.items()} for _ in "abc"]
    cases = [validate_case(table, Origin("line"), changes) for changes in draws]
    specs = [ModelSpec(case.scenario, convolved=True) for case in cases]
    times, tags = [build_time_grid(case)[0] for case in cases], tuple(cases[0].scenario.readings)
    together = dict(convolve_together(specs, times, tags))
    assert len(together) == len(cases)
    for run, found in together.items():
        alone = convolve(specs[run], times[run], tags)
        assert found.warnings == alone.warnings
        for tag in tags:
            # A fraction is a ratio of rounding errors where next to nothing flows.
            flow = alone.series.get(f"{tag.partition('.')[0]}.flow")
            counts = flow > 1e-3 * flow.max() if "fraction" in tag or "potency" in tag else ...
            size = np.nanmax(np.abs(alone[tag]), initial=1e-6)
            np.testing.assert_allclose(found[tag][counts], alone[tag][counts], rtol=0, atol=1e-9 * size, err_msg=tag)
        np.testing.assert_allclose([*found.balances.values()], [*alone.balances.values()], rtol=0, atol=1e-10)


@pytest.mark.parametrize(("module", "most"), [(rows, 12_000), (kernels, 10)])
def test_an_ensemble_that_is_divided_to_save_memory_gives_the_same_results(module, most, monkeypatch):
    case = validation.load("direct-compression", {"run.duration": "20 min"})
    cases = [case.changed({"blender1.speed": f"{speed} rpm"}) for speed in (200, 300, 400)]
    specs, times = [ModelSpec(case.scenario, convolved=True) for case in cases], np.arange(1201.0)
    whole = dict(convolve_together(specs, [times] * 3, ("press.potency",)))
    monkeypatch.setattr(module, "MOST_VALUES", most)
    divided = dict(convolve_together(specs, [times] * 3, ("press.potency",)))
    for run in range(3):
        np.testing.assert_allclose(divided[run]["press.potency"], whole[run]["press.potency"], rtol=1e-11)
