"""One session with the server, from connecting until the link is cut."""

import asyncio
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field

from asyncua import Client, ua

from pharmaflow.case.tables.live import Channel, LiveSetup
from pharmaflow.errors import InputError, Problem, quoted
from pharmaflow.live.opcua.history import read_history
from pharmaflow.live.opcua.nodes import EPOCH, Found, as_data_value, as_sample, find_nodes, has_overflowed
from pharmaflow.live.opcua.security import Credentials, explain_refusal, secure
from pharmaflow.live.samples import Sample

PUBLISHING_INTERVAL = 0.1
QUEUE_SIZE = 5000
"""For each node, on the server. The default of one keeps only the last sample of each publishing interval."""
MOST_WAITING = 200
"""With so many messages unread, no more are asked for, and the samples wait on the server or in its history."""


class LinkLost(Exception):
    """The server cannot be reached, or its messages no longer come in sequence."""


@dataclass
class Delivery:
    """What one message from the server holds. A keep-alive has no samples."""

    asked: float
    """When it was asked for, by `time.monotonic`. Whatever the server had by then is in it, or came before it."""
    received: float
    samples: list[Sample] = field(default_factory=list)
    after_loss: set[str] = field(default_factory=set)
    """The names whose first sample here may follow some that never came: after connecting, or an overflow."""
    is_partial: bool = False


class Link:
    """Made by `connect`."""

    def __init__(self, client: Client, setup: LiveSetup, nodes: Mapping[Channel, Found]) -> None:
        self._client, self._setup, self._nodes = client, setup, nodes
        self._channels = list(setup.subscribed.values())
        self._waiting: asyncio.Queue[tuple[float, float, ua.PublishResult]] = asyncio.Queue(MOST_WAITING)
        self._asked, self._sequence = time.monotonic(), 0
        self._queue_sizes: dict[str, int] = {}
        self._unheard = set(setup.subscribed)
        self.warnings: list[str] = []

    async def _on_publish(self, result: ua.PublishResult) -> None:
        await self._waiting.put((self._asked, time.monotonic(), result))
        # asyncua asks for the next message when this returns.
        self._asked = time.monotonic()

    async def subscribe(self) -> None:
        """Ask for every sample of every node, and for a keep-alive in each interval that has none."""
        request = ua.CreateSubscriptionParameters(
            RequestedPublishingInterval=1000 * PUBLISHING_INTERVAL,
            RequestedLifetimeCount=round(6 * self._setup.table.timeout / PUBLISHING_INTERVAL),
            RequestedMaxKeepAliveCount=1,
            MaxNotificationsPerPublish=0,
            PublishingEnabled=True,
        )
        subscription = (await self._client.uaclient.create_subscription(request, self._on_publish)).SubscriptionId
        handles = list(range(len(self._channels)))
        # A value that is stamped anew tells the time even if it has not changed. Not every server offers that.
        results = await self._monitor(subscription, handles, ua.DataChangeTrigger.StatusValueTimestamp)
        if refused := [handle for handle, result in results.items() if not result.StatusCode.is_good()]:
            results |= await self._monitor(subscription, refused, None)
        problems = []
        for channel, result in zip(self._channels, results.values(), strict=True):
            self._queue_sizes[channel.name] = result.RevisedQueueSize
            if not result.StatusCode.is_good():
                cause = f"the server refuses a subscription to {quoted(channel.node)} ({result.StatusCode.name})"
                problems.append(Problem(channel.where, cause))
            elif result.RevisedQueueSize <= 1:
                self.warnings.append(
                    f"The server keeps no queue for {channel.name}, so of samples that come close together only the "
                    "last is seen."
                )
        if problems:
            raise InputError(problems)

    async def _monitor(
        self, subscription: int, handles: list[int], trigger: ua.DataChangeTrigger | None
    ) -> dict[int, ua.MonitoredItemCreateResult]:
        items = []
        for handle in handles:
            node = ua.ReadValueId(NodeId=self._nodes[self._channels[handle]].id, AttributeId=ua.AttributeIds.Value)
            wish = ua.MonitoringParameters(handle, SamplingInterval=0, QueueSize=QUEUE_SIZE, DiscardOldest=True)
            if trigger is not None:
                wish.Filter = ua.DataChangeFilter(Trigger=trigger)
            items.append(ua.MonitoredItemCreateRequest(node, ua.MonitoringMode.Reporting, wish))
        request = ua.CreateMonitoredItemsParameters(subscription, ua.TimestampsToReturn.Both, items)
        return dict(zip(handles, await self._client.uaclient.create_monitored_items(request), strict=True))

    async def receive(self) -> list[Delivery]:
        """Wait for the next message, and return it with all that have come since."""
        try:
            async with asyncio.timeout(self._setup.table.timeout):
                messages = [await self._waiting.get()]
        except TimeoutError:
            raise LinkLost("the server has fallen silent") from None
        messages += [self._waiting.get_nowait() for _ in range(self._waiting.qsize())]
        return [self._unpack(*message) for message in messages]

    def _unpack(self, asked: float, received: float, result: ua.PublishResult) -> Delivery:
        message, delivery = result.NotificationMessage, Delivery(asked, received)
        notifications = message.NotificationData or []
        if any(isinstance(notification, ua.StatusChangeNotification) for notification in notifications):
            raise LinkLost("the connection was closed")
        # A keep-alive carries the number that the next message will have.
        if self._sequence and message.SequenceNumber > self._sequence + 1:
            raise LinkLost("a message from the server was lost")
        if notifications:
            self._sequence = message.SequenceNumber
        counts = dict.fromkeys(self._queue_sizes, 0)
        for item in (item for notification in notifications for item in notification.MonitoredItems or ()):
            channel = self._channels[item.ClientHandle]
            delivery.samples.append(as_sample(channel, item.Value))
            counts[channel.name] += 1
            # Not every server sets the overflow bit, so a full queue counts too.
            is_full = counts[channel.name] >= self._queue_sizes[channel.name] > 1
            if channel.name in self._unheard or is_full or has_overflowed(item.Value):
                delivery.after_loss.add(channel.name)
        self._unheard -= delivery.after_loss
        delivery.is_partial = bool(result.MoreNotifications or self._unheard & self._setup.inputs.keys())
        return delivery

    async def history(self, name: str, since: float, until: float) -> list[Sample]:
        channel = self._setup.subscribed[name]
        return await read_history(self._client, self._nodes[channel].id, channel, since, until)

    async def server_times(self) -> tuple[float, float]:
        """Return when the server started, and its time now, as stamps."""
        ids = (ua.ObjectIds.Server_ServerStatus_StartTime, ua.ObjectIds.Server_ServerStatus_CurrentTime)
        moments = await self._client.read_values([self._client.get_node(ua.NodeId(number)) for number in ids])
        started, now = (((moment or EPOCH) - EPOCH).total_seconds() for moment in moments)
        return started, now

    async def write(self, values: Mapping[str, float | None]) -> dict[str, str]:
        """Write to the nodes that the case lists, and return the status of each write that the server refused."""
        nodes = [self._nodes[self._setup.written[name]] for name in values]
        data = [as_data_value(value, node) for value, node in zip(values.values(), nodes, strict=True)]
        results = await self._client.uaclient.write_attributes([node.id for node in nodes], data)
        return {name: status.name for name, status in zip(values, results, strict=True) if not status.is_good()}


@asynccontextmanager
async def connect(setup: LiveSetup, credentials: Credentials | None) -> AsyncIterator[Link]:
    """Open a session and subscribe. A fault of the case raises InputError, and any of the link raises LinkLost."""
    table = setup.table
    # asyncua's own watchdog trips on a short pause, and its own reconnection loses samples without a word.
    client = Client(table.url, timeout=table.timeout, watchdog_intervall=3600, auto_reconnect=False)
    client.name = client.description = "pharmaflow"
    client.application_uri = client.product_uri = "urn:pharmaflow"
    client.session_timeout = round(6000 * table.timeout)
    try:
        try:
            await secure(client, table, credentials)
            await client.connect()
        except ua.UaStatusCodeError as error:
            explain_refusal(error, table, credentials)
            raise
        except AssertionError:
            # This is how asyncua reports a secure channel that was answered with a fault.
            refusal = ua.UaStatusCodeError(ua.StatusCodes.BadSecurityChecksFailed)
            explain_refusal(refusal, table, credentials)
            raise refusal from None
        link = Link(client, setup, await find_nodes(client, setup))
        await link.subscribe()
        yield link
    except (OSError, ua.UaError) as error:
        refused = isinstance(error, ConnectionRefusedError)
        raise LinkLost("nothing listens there" if refused else str(error) or "the server does not answer") from None
    except asyncio.CancelledError:
        if (task := asyncio.current_task()) and task.cancelling():
            raise
        raise LinkLost("the connection was closed") from None
    finally:
        with suppress(TimeoutError):
            await asyncio.wait_for(client.disconnect(), 1.0)
        client.disconnect_socket()
