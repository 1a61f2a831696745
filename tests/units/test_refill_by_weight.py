import numpy as np
import pandas as pd
import pytest

import pharmaflow as pf
from pharmaflow.case.weight_logs import rates_from_weights
from tests.tablet_lines import at, solved, tablet_line

SINK = {"unit": {"type": "sink"}}
REFILL = {"below": "1 kg", "up_to": "3 kg", "duration": "20 s", "deviation": "10 %"}


def test_the_weight_falls_to_the_heel_and_a_refill_adds_the_rest_while_it_feeds():
    result = solved(tablet_line(SINK | {"api": {"rate": "18 kg/h", "refill": REFILL}}))
    assert at(result, "api.holdup", 100, 410, 420, 797) == pytest.approx([2.5, 1.945, 2.89, 1.005], abs=1e-6)
    assert 3600 * at(result, "api.flow", 399, 410, 421, 799) == pytest.approx([18, 19.8, 18, 19.8])


def test_new_material_enters_with_the_next_refill_and_mixes_with_the_heel():
    feeder = {"rate": "18 kg/h", "refill": REFILL, "component": None, "composition": {"old": "rest", "new": 0}}
    result = solved(tablet_line(SINK | {"api": feeder}, [{"at": "100 s", "set": {"api.composition.new": 1}}], "700 s"))
    # In a mixed hopper that fills from 1 kg to 2.89 kg, the old share falls as W^(−inflow/(inflow − outflow)).
    assert at(result, "api.fraction.old", 399, 700) == pytest.approx([1, 2.89 ** (-2 / 1.89)], abs=1e-6)


def test_a_refill_that_is_slower_than_the_feed_is_refused():
    with pytest.raises(pf.InputError, match=r"refill\.duration: .* runs empty"):
        tablet_line(SINK | {"api": {"rate": "18 kg/h", "refill": REFILL | {"duration": "1000 s"}}}).run()


def scale_log(noise, digit, rate=3 / 3600):
    """A stop from 300 s to 400 s, a refill with a swing from 800 s to 825 s, and a fifth more from 1200 s on."""
    t = np.arange(1800.0)
    rates = rate * np.select([(t >= 300) & (t < 400), t >= 1200], [0, 1.2], 1)
    weight = 2 - np.append(0, np.cumsum(rates[:-1])) + np.clip((t - 800) / 20, 0, 1)
    weight += 0.05 * np.sin(t) * ((t > 820) & (t < 825)) + np.random.default_rng(1).normal(0, noise, len(t))
    return t, np.round(weight / digit) * digit, rates


@pytest.mark.parametrize(("noise", "digit"), [(0, 1e-12), (1e-4, 1e-4), (0, 1e-3), (2e-3, 1e-4)])
def test_a_scale_gives_the_mass_that_was_fed_whatever_its_noise(noise, digit):
    t, weight, true = scale_log(noise, digit)
    rates, refills = rates_from_weights(t, weight)
    assert refills.shape == (1, 2)
    assert 780 <= refills[0, 0] <= 800
    assert 824 <= refills[0, 1] <= 845
    held = pd.Series(rates).ffill().to_numpy()
    assert np.abs(np.cumsum(held - true)).max() < 1e-6 + 8 * max(noise, digit / 3)
    assert held[[150, 350, 1000, 1500]] == pytest.approx(true[[150, 350, 1000, 1500]], rel=0.03)


def test_a_rate_from_a_scale_in_grams_is_held_through_its_refill():
    t, weight, _ = scale_log(1e-4, 1e-4)
    log = pd.DataFrame({"time [s]": t, "W [g]": 1000 * weight})
    data = [{"file": log, "inputs": {"api.rate": {"tag": "W", "from_weight": True}}}]
    result = solved(tablet_line(SINK, data=data))
    assert 3600 * at(result, "api.flow", 0, 350, 810, 1400) == pytest.approx([3, 0, 3, 3.6], abs=0.02)
    assert any("as in a refill" in warning for warning in result.warnings)
