import tomllib

from pharmaflow.case.validation import load
from pharmaflow.case.writing import case_text


def test_a_table_of_dotted_keys_can_be_replaced_and_the_comments_stay():
    vary = {"gate.hysteresis": {"min": "0 %", "max": "1 %"}}
    text = case_text(load("optimise-limits", {"optimise.vary": vary}), str)
    assert tomllib.loads(text)["optimise"]["vary"] == vary
    assert "# Before: the limits of Hurley" in text
