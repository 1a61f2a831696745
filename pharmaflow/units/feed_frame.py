"""The feed frame. Its balances are those of `RtdUnit`."""

from pharmaflow.units.balances.rtd_unit import RtdUnit


class FeedFrame(RtdUnit):
    """A tablet press's chute and feed frame. Hurley's is two tanks and a delay, with a mean from the throughput."""

    type_name = "feed-frame"
