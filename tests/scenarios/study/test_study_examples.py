import numpy as np
import pytest
from scipy.signal import fftconvolve
from scipy.stats import gamma

import pharmaflow as pf


def peak_potency(flow, speeds):
    """Hurley 2022, Table 5, by direct convolution: 20 % too much API for 30 s, in a blend that is 30 % API."""
    first, second, time = 315 * speeds, 210 * speeds, np.arange(0.01, 1500, 0.02)
    means = (
        465 / flow + 3540 / first + 3.49e5 / (flow * first) + 23.2,
        -270 / flow + 1.48e4 / second + 4.12e5 / (flow * second) - 34.6,
        5.19e4 / flow**2 + 62.1,
    )
    excess = 0.2 * (time < 30)
    for mean, ratio in zip(means, (2.03e4, 0.378, 0.389), strict=True):
        excess = 0.02 * fftconvolve(excess, gamma.pdf(time, 2, scale=ratio * mean / (1 + 2 * ratio)))[: len(time)]
    return 100 * (1 + excess.max()) / (1 + 0.3 * excess.max())


def test_the_design_space_follows_hurleys_laws_at_every_throughput_and_speed():
    certain = dict.fromkeys(["study.uncertain", "study.samples", "study.probability"])
    result = pf.load("design-space", set=certain).study()
    _, flows, speeds, peaks, _ = result.table.to_numpy().T
    assert peaks == pytest.approx(list(map(peak_potency, flows, speeds / 100)), abs=2e-3)
    assert not result.warnings


def test_a_narrower_range_of_volume_varies_the_outflow_more():
    """Lakerveld 2013, Fig. 9. Bare balances with Table 1's ranges give 2.3e-8 m³/s."""
    points = pf.load("pilot-plant-ranges").study().summary["points"]
    narrow, printed, wide = (point["metrics"]["d1.outflow.range"] for point in points)
    assert printed == pytest.approx(2.3e-8, rel=0.2) and narrow > 1.5 * printed and 0.75 * printed < wide < printed
