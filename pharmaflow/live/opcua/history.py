"""Reading what a server has stored of a node."""

from asyncua import Client, ua

from pharmaflow.case.tables.live import Channel
from pharmaflow.live.opcua.nodes import as_datetime, as_sample
from pharmaflow.live.samples import Sample

MARGIN = 1e-3
"""Some servers compare stamps only to the millisecond."""
LONG_AGO = 86400.0


async def _read_raw(client: Client, node: ua.NodeId, start: float, end: float, most: int = 0) -> list[ua.DataValue]:
    """An end before the start reads backwards. A server without history gives nothing."""
    details = ua.ReadRawModifiedDetails(
        IsReadModified=False,
        StartTime=as_datetime(start),
        EndTime=as_datetime(end),
        NumValuesPerNode=most,
        ReturnBounds=False,
    )
    values: list[ua.DataValue] = []
    wanted = ua.HistoryReadValueId(NodeId=node)
    request = ua.HistoryReadParameters(details, ua.TimestampsToReturn.Source, False, [wanted])
    try:
        while True:
            (result,) = await client.uaclient.history_read(request)
            page = getattr(result.HistoryData, "DataValues", None) or []
            values += page
            wanted.ContinuationPoint = result.ContinuationPoint
            if not (result.ContinuationPoint and result.StatusCode.is_good()):
                return values
            if most:
                request.ReleaseContinuationPoints = True
                await client.uaclient.history_read(request)
                return values
    except ua.UaStatusCodeError as error:
        if ua.StatusCode(error.code).name.startswith(("BadSession", "BadSecureChannel", "BadConnection")):
            raise
        return values


async def read_history(client: Client, node: ua.NodeId, channel: Channel, since: float, until: float) -> list[Sample]:
    """Return the samples between two stamps in order of time, led by the last that is no later than the first."""
    values = await _read_raw(client, node, since - MARGIN, until + MARGIN)
    samples = [as_sample(channel, value) for value in values]
    if not any(0 < sample.stamp <= since for sample in samples):
        samples += [as_sample(channel, value) for value in await _read_raw(client, node, since, LONG_AGO, most=1)]
    # History can come back newest first, and pages can overlap.
    by_stamp = {sample.stamp: sample for sample in samples if 0 < sample.stamp <= until}
    first = max((stamp for stamp in by_stamp if stamp <= since), default=0.0)
    return [by_stamp[stamp] for stamp in sorted(by_stamp) if stamp >= first]
