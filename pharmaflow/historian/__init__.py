"""Plant exports in, clean time series out."""

from typing import TYPE_CHECKING

from pharmaflow.exports import lazy

if TYPE_CHECKING:
    from pharmaflow.historian.export import Export, on_one_clock
    from pharmaflow.historian.reading import read
    from pharmaflow.historian.series import Series

__all__ = ["Export", "Series", "on_one_clock", "read"]
__getattr__ = lazy(__name__, {"Export": "export", "on_one_clock": "export", "read": "reading", "Series": "series"})
