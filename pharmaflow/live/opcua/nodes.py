"""Finding a case's nodes on a server, and converting between their values and samples."""

import math
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from asyncua import Client, ua
from asyncua.common.ua_utils import data_type_to_variant_type

from pharmaflow.case.tables.live import HEARTBEAT, Channel, LiveSetup
from pharmaflow.errors import InputError, Problem, collect_problems, quoted
from pharmaflow.live.samples import Sample
from pharmaflow.parameters import Label, Measure
from pharmaflow.quantities import scale

_Type = ua.VariantType
REALS = {_Type.Float, _Type.Double}
INTEGERS = {_Type.SByte, _Type.Byte, _Type.Int16, _Type.UInt16, _Type.Int32, _Type.UInt32, _Type.Int64, _Type.UInt64}
TEXTS = {_Type.String, _Type.LocalizedText}
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
OVERFLOW = 0x480
"""The bits of a status code which say that the server's queue lost samples. The code still counts as good."""


class Found(NamedTuple):
    """A node as the server has it."""

    id: ua.NodeId
    type: ua.VariantType


def as_datetime(stamp: float) -> datetime:
    return EPOCH + timedelta(seconds=stamp)


def as_sample(channel: Channel, given: ua.DataValue) -> Sample:
    """Go by the status, since a bad sample keeps its value. Uncertain counts as bad."""
    code = given.StatusCode.value if given.StatusCode else 0
    fault = ua.StatusCode(code & 0xFFFF0000).name if code >> 30 else ""
    moment = given.SourceTimestamp or (None if fault else given.ServerTimestamp)
    stamp = max((moment - EPOCH).total_seconds(), 0.0) if moment else 0.0
    value = given.Value.Value if given.Value else None
    value = value.Text if isinstance(value, ua.LocalizedText) else value
    if not isinstance(value, int | float | str) or (isinstance(value, float) and not math.isfinite(value)):
        return Sample(channel.name, stamp, None, fault or "no value")
    return Sample(channel.name, stamp, value, fault or ("" if stamp else "no time stamp"))


def has_overflowed(given: ua.DataValue) -> bool:
    return given.StatusCode is not None and given.StatusCode.value & OVERFLOW == OVERFLOW


def parse_node(text: str, namespaces: Sequence[str]) -> ua.NodeId:
    if text.startswith("nsu="):
        uri, _, identifier = text.removeprefix("nsu=").partition(";")
        if uri not in namespaces:
            raise InputError(f"the server has no namespace {quoted(uri)}, but {', '.join(map(quoted, namespaces))}")
        text = f"ns={namespaces.index(uri)};{identifier}"
    try:
        return ua.NodeId.from_string(text)
    except (ua.UaError, ValueError):
        raise InputError(f"{quoted(text)} is not a NodeId") from None


def _fitting_types(channel: Channel, written: bool) -> tuple[set[ua.VariantType], str]:
    if isinstance(channel.kind, Measure):
        return (REALS, "a Float or a Double") if written else (REALS | INTEGERS, "a number")
    if isinstance(channel.kind, Label):
        return TEXTS | INTEGERS, "text or a whole number"
    words = TEXTS if channel.kind.words else set()
    return {_Type.Boolean} | INTEGERS | REALS | words, "a counter" if channel.name == HEARTBEAT else "a switch"


async def _check_unit(client: Client, node: ua.NodeId, channel: Channel) -> None:
    """Refuse a unit that contradicts the node's own, if it states one that is understood."""
    stated = None
    with suppress(ua.UaStatusCodeError, AttributeError, InputError):
        units = await (await client.get_node(node).get_child("0:EngineeringUnits")).read_value()
        stated = scale(units.DisplayName.Text) if units.DisplayName.Text else None
    if stated and not stated.is_same_as(channel.unit):
        raise InputError(f"the server gives {quoted(channel.node)} in {quoted(stated.text)}", where="unit")


async def _find(client: Client, channel: Channel, namespaces: Sequence[str], *, written: bool) -> Found:
    node_id, name = parse_node(channel.node, namespaces), quoted(channel.node)
    ids = ua.AttributeIds
    attributes = [ids.NodeClass, ids.DataType, ids.ValueRank, ids.UserAccessLevel, ids.Value]
    node_class, data_type, rank, access, value = await client.get_node(node_id).read_attributes(attributes)
    if not node_class.StatusCode.is_good():
        raise InputError(f"the server has no node {name} ({node_class.StatusCode.name})")
    if node_class.Value.Value != ua.NodeClass.Variable:
        raise InputError(f"{name} is not a variable")
    found = await data_type_to_variant_type(client.get_node(data_type.Value.Value))
    if found in (_Type.Variant, _Type.Null):
        # An abstract type, such as Number, leaves it to the value.
        found = value.Value.VariantType
    fitting, needed = _fitting_types(channel, written)
    if (rank.Value.Value or 0) > 0 or isinstance(value.Value.Value, list):
        raise InputError(f"{name} is an array, but {needed} is needed")
    if found not in fitting and (written or found != _Type.Null):
        raise InputError(f"{name} has the type {found.name}, but {needed} is needed")
    right = ua.AccessLevel.CurrentWrite if written else ua.AccessLevel.CurrentRead
    if access.Value.Value is not None and not access.Value.Value & right.mask:
        raise InputError(f"the server does not let this user {'write' if written else 'read'} {name}")
    if isinstance(channel.kind, Measure):
        await _check_unit(client, node_id, channel)
    return Found(node_id, found)


async def find_nodes(client: Client, setup: LiveSetup) -> dict[Channel, Found]:
    """Find every node, and refuse by name each one that is missing, of the wrong type or closed to this user."""
    namespaces, problems, found = await client.get_namespace_array(), list[Problem](), {}
    for channels, written in ((setup.subscribed, False), (setup.written, True)):
        for channel in channels.values():
            with collect_problems(problems, channel.where):
                found[channel] = await _find(client, channel, namespaces, written=written)
    if problems:
        raise InputError(problems)
    return found


def as_data_value(value: float | None, node: Found) -> ua.DataValue:
    """Return a value to write in the node's own type, with no stamps, which many servers refuse.

    None is NaN, and a Boolean is true for an odd number.
    """
    if node.type in REALS:
        return ua.DataValue(ua.Variant(math.nan if value is None else float(value), node.type))
    whole = int(value or 0)
    return ua.DataValue(ua.Variant(bool(whole % 2) if node.type == _Type.Boolean else whole, node.type))
