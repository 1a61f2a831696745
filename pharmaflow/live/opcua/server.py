"""The emulator's OPC UA server, which listens on loopback only."""

import asyncio
import hmac
import ipaddress
from bisect import bisect_left, bisect_right
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from datetime import datetime
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from asyncua import Server, ua
from asyncua.common.callback import CallbackType, ServerItemCallback
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.history import HistoryDict

from pharmaflow.case.tables.live import HEARTBEAT, Channel, LiveSetup, LiveTable
from pharmaflow.errors import InputError, Problem, collect_problems, quoted
from pharmaflow.live.certificates import application_uri, as_der, read_certificate, read_key
from pharmaflow.live.opcua.nodes import as_datetime, parse_node
from pharmaflow.live.opcua.security import MAKE_ONE, read_password
from pharmaflow.live.samples import Sample
from pharmaflow.parameters import Label, Measure

HISTORY = 50_000
"""The history holds at least so many of each node's latest samples."""
POLICIES = {
    "encrypt": ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt,
    "sign": ua.SecurityPolicyType.Basic256Sha256_Sign,
    "none": ua.SecurityPolicyType.NoSecurity,
}


def _variant_type(channel: Channel) -> ua.VariantType:
    if isinstance(channel.kind, Measure):
        return ua.VariantType.Double
    if isinstance(channel.kind, Label) or channel.kind.words:
        return ua.VariantType.String
    return ua.VariantType.Int32 if channel.name == HEARTBEAT else ua.VariantType.Boolean


def _as_data_value(sample: Sample, kind: ua.VariantType) -> ua.DataValue:
    if sample.fault:
        status = ua.StatusCode(getattr(ua.StatusCodes, sample.fault))
        return ua.DataValue(ua.Variant(), status, as_datetime(sample.stamp))
    return ua.DataValue(ua.Variant(sample.value, kind), SourceTimestamp=as_datetime(sample.stamp))


class _History(HistoryDict):
    """Every sample by its source stamp. asyncua's own keeps only changes, and searches them all at each request."""

    def __init__(self) -> None:
        super().__init__()
        self.samples: dict[ua.NodeId, tuple[list[Sample], ua.VariantType]] = {}

    async def read_node_history(
        self, node_id: ua.NodeId, start: datetime | None, end: datetime | None, nb_values: int
    ) -> tuple[list[ua.DataValue], datetime | None]:
        samples, kind = self.samples.get(node_id, ([], ua.VariantType.Null))
        # OPC UA writes a time that is not given as its earliest.
        since, until = (moment if moment and moment > ua.get_win_epoch() else None for moment in (start, end))
        is_reversed = since is None or (until is not None and until < since)
        since, until = (until, since) if is_reversed and since else (since, until)
        first = bisect_left(samples, since, key=lambda one: as_datetime(one.stamp)) if since else 0
        last = bisect_right(samples, until, key=lambda one: as_datetime(one.stamp)) if until else len(samples)
        found = samples[first:last][:: -1 if is_reversed else 1][: nb_values or None]
        page = self.max_history_data_response_size
        following = as_datetime(found[page].stamp) if len(found) > page else None
        return [_as_data_value(sample, kind) for sample in found[:page]], following


class _OneUser:
    """Admits the case's user with the password from the environment or, if it names none, anyone."""

    def __init__(self, table: LiveTable) -> None:
        self._name, self._password = table.user, read_password(table)

    def get_user(self, _: object, username: str | None = None, password: str | None = None, **__: Any) -> User | None:
        is_right = hmac.compare_digest((password or "").encode(), (self._password or "").encode())
        return User(UserRole.User) if self._name is None or (username == self._name and is_right) else None


def loopback_address(url: str) -> tuple[str, int]:
    parts = urlsplit(url)
    host = "127.0.0.1" if parts.hostname == "localhost" else parts.hostname or ""
    try:
        if ipaddress.ip_address(host).is_loopback:
            return host, parts.port or 0
    except ValueError:
        pass
    raise InputError(
        f"the emulator serves only this computer, and {quoted(host)} is not a loopback address; "
        'give both commands --set "live.url=opc.tcp://127.0.0.1:4840"',
        where="live.url",
    )


async def _secure(server: Server, table: LiveTable, folder: Path) -> None:
    """Serve with the certificate that the case trusts, whose key lies beside it, and admit only the case's client."""
    server.set_security_policy([POLICIES[table.security]])
    server.set_identity_tokens([ua.AnonymousIdentityToken if table.user is None else ua.UserNameIdentityToken])
    if table.security == "none":
        return
    problems, path = list[Problem](), folder / table.server_certificate
    advice = "`pharmaflow certificate --name server` makes one for the emulator"
    with collect_problems(problems, "live.server_certificate"):
        own = read_certificate(path, advice)
        key = read_key(path.with_suffix(".pem"), own, advice)
    with collect_problems(problems, "live.certificate"):
        trusted = read_certificate(folder / table.certificate, MAKE_ONE)
    if problems:
        raise InputError(problems)

    async def admit(certificate: object, _: object) -> None:
        if certificate != trusted:
            raise ServiceError(ua.StatusCodes.BadCertificateUntrusted)

    await server.set_application_uri(application_uri(own))
    await server.load_certificate(as_der(own), "der")
    await server.load_private_key(key, format="der")
    server.set_certificate_validator(admit)


class PlantServer:
    """Made by `serve`. `on_write` is told the name and the value of each write by a client."""

    def __init__(self, server: Server, history: _History, on_write: Callable[[str, object], None]) -> None:
        self._server, self._history, self._on_write = server, history, on_write
        self._nodes: dict[str, ua.NodeId] = {}
        self.is_watched = asyncio.Event()
        """Set once a client has subscribed, or soon after one has read something."""
        server.subscribe_server_callback(CallbackType.ItemSubscriptionCreated, self._subscribed)
        server.subscribe_server_callback(CallbackType.PostRead, self._read)
        server.subscribe_server_callback(CallbackType.PostWrite, self._written)

    def _subscribed(self, event: ServerItemCallback, _: object) -> None:
        if event.is_external:
            self.is_watched.set()

    def _read(self, event: ServerItemCallback, _: object) -> None:
        if event.is_external and not self.is_watched.is_set():
            asyncio.get_running_loop().call_later(2.0, self.is_watched.set)

    def _written(self, event: ServerItemCallback, _: object) -> None:
        names = {node: name for name, node in self._nodes.items()} if event.is_external else {}
        for write, status in zip(event.request_params.NodesToWrite, event.response_params, strict=True):
            if write.NodeId in names and status.is_good():
                self._on_write(names[write.NodeId], write.Value.Value.Value)

    async def add(self, channel: Channel, *, writable: bool) -> None:
        server, kind = self._server, _variant_type(channel)
        if channel.node.startswith("nsu="):
            await server.register_namespace(channel.node.removeprefix("nsu=").partition(";")[0])
        node_id = parse_node(channel.node, await server.get_namespace_array())
        for index in range(len(await server.get_namespace_array()), node_id.NamespaceIndex + 1):
            await server.register_namespace(f"urn:pharmaflow:emulator:{index}")
        name, first = ua.QualifiedName(channel.name, node_id.NamespaceIndex), ua.get_default_value(kind)
        try:
            node = await server.nodes.objects.add_variable(node_id, name, first, kind)
        except ua.UaStatusCodeError:
            raise InputError(f"{quoted(channel.node)} is taken; the emulator needs a node for each key") from None
        self._nodes[channel.name] = node_id
        if writable:
            await node.set_writable()
            return
        self._history.samples[node_id] = [], kind
        await node.write_attribute(ua.AttributeIds.Historizing, ua.DataValue(ua.Variant(True)))
        for attribute in (ua.AttributeIds.AccessLevel, ua.AttributeIds.UserAccessLevel):
            await node.set_attr_bit(attribute, ua.AccessLevel.HistoryRead)

    async def publish(self, sample: Sample) -> None:
        node = self._nodes[sample.name]
        samples, kind = self._history.samples[node]
        samples.append(sample)
        if len(samples) > 1.2 * HISTORY:
            del samples[:-HISTORY]
        await self._server.write_attribute_value(node, _as_data_value(sample, kind))


@asynccontextmanager
async def serve(
    setup: LiveSetup, folder: Path, first: Callable[[], list[Sample]], on_write: Callable[[str, object], None]
) -> AsyncIterator[PlantServer]:
    """Serve a case's nodes. They hold the `first` samples before any client can connect."""
    table, history = setup.table, _History()
    address, server = loopback_address(table.url), Server(user_manager=_OneUser(table))
    server.iserver.history_manager.set_storage(history)
    await server.init()
    server.socket_address = address
    server.set_endpoint(table.url)
    server.set_server_name("pharmaflow emulator")
    await _secure(server, table, folder)
    plant, problems = PlantServer(server, history, on_write), list[Problem]()
    for channels, writable in ((setup.subscribed, False), (setup.written, True)):
        for channel in channels.values():
            with collect_problems(problems, channel.where):
                await plant.add(channel, writable=writable)
    if problems:
        raise InputError(problems)
    for sample in first():
        await plant.publish(sample)
    try:
        await server.start()
    except OSError:
        raise InputError(f"cannot listen on port {address[1]}, which may be in use", where="live.url") from None
    try:
        yield plant
    finally:
        await server.stop()
