"""A report leads with a verdict and a few findings, in one format of time."""

import re

import pytest

import pharmaflow as pf


@pytest.fixture(scope="module")
def result():
    return pf.load("end-to-end").run()


def every_sentence(result):
    return " ".join([*result.findings, *result.summary["more_findings"], *result.warnings])


def test_the_whole_plant_leads_with_its_gate_and_five_findings(result):
    verdict, *others = result.findings
    assert verdict.startswith("gate rejects") and len(others) == 5
    assert any("yield" in finding and "size" in finding for finding in others)
    assert any("balance" in finding for finding in result.summary["more_findings"])


def test_a_long_run_gives_every_time_in_hours_minutes_and_seconds(result):
    assert re.search(r"\d h \d+ min", every_sentence(result))
    assert re.findall(r"\d{3,}(?:\.\d+)? s\b|\d\.\d+ (?:h|min)\b", every_sentence(result)) == []


def test_a_loop_that_nothing_disturbs_is_not_mentioned(result):
    assert result["tc1.output"].std() < 1e-6 and "tc1" not in every_sentence(result)


def test_a_pumps_setting_is_not_taken_for_its_flow(result):
    assert result["cr2.outflow"].min() == 0 < result["lc2.output"].min()
    assert re.search(r"its setting of cr2\.outflow [^.]*\. The flow itself falls to 0 L/h", every_sentence(result))
