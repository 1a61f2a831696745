import numpy as np

from pharmaflow.report.chart import MOST_POINTS, Chart, thin_points


def test_thinning_keeps_every_lone_spike_and_gap():
    values = np.random.default_rng(0).normal(size=500_003)
    values[[7, 250_001, 500_001]], values[1234], values[400_000] = 50, -50, np.nan
    kept = thin_points(values)
    assert len(kept) < 1.1 * MOST_POINTS
    assert {0, 7, 1234, 250_001, 400_000, 500_001, 500_002} <= set(kept)


def test_a_thinned_line_stays_flat_across_a_stretch_with_no_points():
    x = np.append(0.0, np.linspace(4, 14, 100_000))
    (drawn,) = Chart("share", "h", "%").line("new lot", x, 10 * np.maximum(x - 4, 0)).data
    assert len(drawn["x"]) < 1.1 * MOST_POINTS
    assert np.interp(3.9, drawn["x"], drawn["y"]) == 0
