"""The manual's scripts for Pyomo's parmest and design of experiments, with a real Ipopt."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import gamma

EXAMPLES = Path(__file__).parents[3] / "docs" / "examples"


def test_parmest_finds_the_estimate_and_the_error_that_estimate_does(ipopt):
    found = runpy.run_path(str(EXAMPLES / "parmest_blender.py"))
    assert found["by_parmest"] == pytest.approx(found["by_estimate"]["value"], abs=0.01)
    assert found["parmest_error"] == pytest.approx(found["by_estimate"]["std_error"], rel=0.05)
    assert found["by_parmest"] == pytest.approx(90, abs=3 * found["parmest_error"])


def test_the_design_chooses_the_throughput_with_the_most_information(ipopt):
    found = runpy.run_path(str(EXAMPLES / "doe_tracer.py"))
    throughputs = np.linspace(5, 80, 7501)
    # With x = t/mean, the response to a step is F(x), and its change with the logarithm of the hold-up is −x·E(x).
    ages = np.outer(throughputs / 3600 / 0.5, [60, 120])
    information = ((0.05 * ages * gamma.pdf(ages, 3, scale=1 / 3) / 0.001) ** 2).sum(axis=1)
    assert found["throughput"] == pytest.approx(throughputs[information.argmax()], rel=0.01)
    assert found["information"] == pytest.approx(information.max(), rel=0.01)
