from pathlib import Path

from tools.surface import surface


def test_all_that_was_released_is_still_offered():
    promised = set(Path(__file__).with_name("promised.txt").read_text(encoding="utf-8").splitlines())
    assert promised - surface() == set()
