"""Reads a plant's exported data as clean time series.

`reading` takes a file through the stages in turn. `formats` turns its bytes into a grid of cells, `layout` finds the
table, `time` and `quality` read the stamps and the flags, and `tags` builds a series for each tag. Each stage asks
`cells` what the text of a cell says.
"""

from typing import TYPE_CHECKING

from pharmaflow.exports import lazy

if TYPE_CHECKING:
    from pharmaflow.historian.export import Export, on_one_clock
    from pharmaflow.historian.reading import read
    from pharmaflow.historian.series import Series

__all__ = ["Export", "Series", "on_one_clock", "read"]
__getattr__ = lazy(__name__, {"Export": "export", "on_one_clock": "export", "read": "reading", "Series": "series"})
