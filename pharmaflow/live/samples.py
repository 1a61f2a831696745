"""What arrives from the plant."""

from typing import NamedTuple, TypeAlias

Value: TypeAlias = float | str | bool | None
"""In the node's own unit. None stands for a value that is bad or missing."""


class Sample(NamedTuple):
    """One value of a node."""

    name: str
    """The path or the tag that the node is bound to."""
    stamp: float
    """The source's time, in seconds since 1970 UTC; 0 if it gave none."""
    value: Value
    fault: str = ""
    """Why it is bad, such as the name of its status code. A bad sample may still carry a value."""
