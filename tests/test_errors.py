from pharmaflow.errors import suggest


def test_a_name_with_another_number_is_not_suggested():
    ending = suggest("cr1.size_90", ["cr1.size_10", "cr1.size_43", "cr1.flow"])
    assert "did you mean" not in ending and '"cr1.size_10", "cr1.size_43"' in ending


def test_a_slip_in_a_name_with_numbers_is_still_found():
    assert suggest("AT210.PV", ["AT201.PV", "AT202.PV"]) == '; did you mean "AT201.PV"?'
    assert suggest("blender.flow", ["blender1.flow", "api.rate"]) == '; did you mean "blender1.flow"?'


def test_a_list_of_choices_is_not_cut_before_the_likely_one():
    others = [letter * length for letter in "xyz" for length in range(3, 30)]
    assert '"tablet-press"' in suggest("pr", [*others[:25], "tablet-press"])
    assert 'the most like it are "tablet-press"' in suggest("pr", [*others, "tablet-press"])
