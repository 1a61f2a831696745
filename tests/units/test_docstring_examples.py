"""The examples in the docstrings of the units and controllers, which the reference page also shows."""

import doctest

import pytest

from pharmaflow.case import catalogue

BUILT_IN = [
    kind
    for controllers in (False, True)
    for name, kind in sorted(catalogue.types(controllers=controllers).items())
    if name == kind.type_name and kind.is_built_in()
]


@pytest.mark.parametrize("kind", BUILT_IN, ids=lambda kind: kind.type_name)
def test_a_docstring_s_example_makes_its_unit_and_prints_what_it_shows(kind):
    example = doctest.DocTestParser().get_doctest(kind.__doc__, {}, kind.__name__, None, 0)
    assert any(f"pf.{kind.__name__}(" in line.source for line in example.examples), "the docstring has no example"
    report = []
    assert not doctest.DocTestRunner(verbose=False).run(example, out=report.append).failed, "".join(report)
