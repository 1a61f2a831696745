"""`[live]`: the plant's OPC UA server, and which of its nodes stand for which of the model's inputs and results."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Literal
from urllib.parse import urlsplit

from pydantic import BeforeValidator

from pharmaflow.case.columns import ErrorSize
from pharmaflow.case.measurements import read_error_size
from pharmaflow.case.vary import by_path
from pharmaflow.errors import InputError, Problem, collect_problems, quoted
from pharmaflow.flowsheet.scenario import Scenario
from pharmaflow.flowsheet.schedule import changeable
from pharmaflow.parameters import Declaration, Instant, Label, Measure, Parameters, Period, Switch
from pharmaflow.quantities import Quantity, Scale, scale

if TYPE_CHECKING:
    from pharmaflow.case.validation import ValidatedCase

HEARTBEAT = "heartbeat"
_NODE_ID = re.compile(r"(ns=\d{1,5};|nsu=[^;]+;)?(i=\d{1,10}|[sgb]=.+)")


class Node(Parameters):
    """A variable on the OPC UA server."""

    node: str
    """Its NodeId, such as "ns=2;s=WIC101.PV". "nsu=URI;" in place of "ns=2;" names the namespace by its URI."""
    unit: str | None = None
    """The unit of its numbers. Text and switches have none."""

    def check_parameters(self) -> Iterator[Problem]:
        if not _NODE_ID.fullmatch(self.node):
            yield Problem("node", f'{quoted(self.node)} is not a NodeId; write one such as "ns=2;s=WIC101.PV"')


class InputNode(Node):
    """A variable on the server that drives a parameter."""

    max_age: Period | None = None
    """The input is bad once its latest sample is older than this. By default, silence means that it has not changed."""


class MeasuredNode(Node):
    """A variable on the server that measures a result. Its source stamp says when the sample was taken."""

    sd: ErrorSize | None = None
    """The standard deviation of one sample's error, if it is known. `emulate` adds noise of this size."""
    max_rmsep: ErrorSize | None = None
    """The acceptance criterion. A larger root mean square error of prediction gives exit status 1."""
    period: Period | None = None
    """How often `emulate` measures it. By default, at every step."""


class LiveTable(Parameters):
    """The OPC UA server that `pharmaflow live` follows, and that `pharmaflow emulate` stands in for."""

    url: str
    """The server's address, such as "opc.tcp://127.0.0.1:4840"."""
    security: Literal["encrypt", "sign", "none"] = "encrypt"
    """Whether messages are signed and encrypted, only signed, or neither."""
    server_certificate: str = "certificates/server.der"
    """The only certificate that the server is trusted with. Files are relative to the case."""
    certificate: str = "certificates/client.der"
    """This client's certificate, which `pharmaflow certificate` makes."""
    private_key: str = "certificates/client.pem"
    """The key of that certificate."""
    user: str | None = None
    """The user name. By default, the session is anonymous."""
    password_variable: str = "PHARMAFLOW_PASSWORD"
    """The name of the environment variable that holds the user's password."""
    inputs: Annotated[dict[str, InputNode], BeforeValidator(by_path)]
    """The node that drives each parameter."""
    measured: Annotated[dict[str, MeasuredNode], BeforeValidator(by_path)] = {}  # noqa: RUF012
    """The node that measures each result."""
    write: Annotated[dict[str, Node], BeforeValidator(by_path)] = {}  # noqa: RUF012
    """The node to write each tag to, and under `heartbeat` the node of a counter. Nothing else is ever written."""
    wait: Instant = Quantity(2.0, "s")
    """How long a step waits for samples that are still on their way. Decisions come this much after their time."""
    timeout: Period = Quantity(10.0, "s")
    """The link counts as cut when the server has not answered for this long."""
    forecast: Period = Quantity(300.0, "s")
    """How far ahead the dashboard looks."""

    def check_parameters(self) -> Iterator[Problem]:
        # No message repeats the address or the variable's name, in case a password was put there.
        if "@" in self.url:
            yield Problem("url", "must not hold a user or a password; give user, and the password in the environment")
        elif not _is_address(self.url):
            yield Problem("url", 'is not an OPC UA address with a port, such as "opc.tcp://127.0.0.1:4840"')
        if not re.fullmatch(r"[A-Za-z_]\w*", self.password_variable):
            yield Problem("password_variable", "must be the name of an environment variable, and not the password")
        if self.user is not None and self.security != "encrypt":
            yield Problem("user", 'needs security = "encrypt", so that the password cannot be read on its way')
        if not self.inputs:
            yield Problem("inputs", 'name at least one, such as inputs."api.rate" = { node = "…", unit = "kg/h" }')


def _is_address(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return bool(parts.scheme == "opc.tcp" and parts.hostname and parts.port)
    except ValueError:
        return False


TABLE = LiveTable


@dataclass(frozen=True)
class Channel:
    """A node, bound to one of the model's parameters or tags."""

    name: str
    """The path or the tag."""
    where: str
    """Its key in the case file."""
    node: str
    kind: Declaration
    unit: Scale
    max_age: float | None = None
    sd: float | None = None
    max_rmsep: float | None = None

    def to_si(self, value: float) -> float:
        return self.unit.to_si(value, difference=getattr(self.kind, "difference", False))

    def from_si(self, value: float) -> float:
        return self.unit.from_si(value, difference=getattr(self.kind, "difference", False))


@dataclass(frozen=True, eq=False)
class LiveSetup:
    """The `[live]` table, with its nodes bound to the model."""

    table: LiveTable
    inputs: Mapping[str, Channel]
    measured: Mapping[str, Channel]
    written: Mapping[str, Channel]

    @property
    def subscribed(self) -> dict[str, Channel]:
        return {**self.inputs, **self.measured}


def _read_unit(given: Node, kind: Declaration, like: str) -> Scale:
    if not isinstance(kind, Measure):
        if given.unit:
            raise InputError(f"{'text' if isinstance(kind, Label) else 'a switch'} has no unit", where="unit")
        return scale("")
    if given.unit is None and like:
        raise InputError(f"is missing; give the unit of the node's numbers, such as {quoted(like)}", where="unit")
    try:
        unit = scale(given.unit or "")
    except InputError as error:
        raise InputError(error.under("unit")) from None
    if unit.dimension != (needed := scale(like).dimension):
        raise InputError(f"{quoted(unit.text)} is {unit.dimension}, but {needed} is needed", where="unit")
    return unit


def _bind_input(path: str, where: str, given: InputNode, scenario: Scenario) -> Channel:
    value, kind = changeable(scenario.plant, path, may_be_absent=True)
    assert kind is not None  # `changeable` refuses a value that has no declaration.
    like = getattr(kind, "unit", None) or getattr(value, "unit", "")
    return Channel(path, where, given.node, kind, _read_unit(given, kind, like), max_age=given.max_age)


def _bind_measured(tag: str, where: str, given: MeasuredNode, scenario: Scenario) -> Channel:
    reading = scenario.reading(tag)
    kind = Measure(reading.unit, difference=reading.difference)
    unit = _read_unit(given, kind, reading.unit)
    sd, max_rmsep = read_error_size(given.sd, unit, "sd"), read_error_size(given.max_rmsep, unit, "max_rmsep")
    return Channel(tag, where, given.node, kind, unit, sd=sd, max_rmsep=max_rmsep)


def _bind_written(tag: str, where: str, given: Node, scenario: Scenario) -> Channel:
    if tag == HEARTBEAT:
        return Channel(tag, where, given.node, Switch(), _read_unit(given, Switch(), ""))
    reading = scenario.reading(tag)
    kind = Switch() if tag.endswith(".rejecting") else Measure(reading.unit, difference=reading.difference)
    return Channel(tag, where, given.node, kind, _read_unit(given, kind, reading.unit))


def _conflicts(setup: LiveSetup) -> Iterator[Problem]:
    for name in setup.inputs.keys() & setup.measured.keys():
        yield Problem(setup.measured[name].where, "is an input too, so there is no prediction of it to score")
    taken = {channel.node: channel for channel in setup.subscribed.values()}
    for channel in setup.written.values():
        if (other := taken.setdefault(channel.node, channel)) is not channel:
            yield Problem(channel.where, f"would overwrite {quoted(channel.node)}, which is the node of {other.where}")


def read(given: object, case: "ValidatedCase") -> LiveSetup:
    if isinstance(given, Mapping) and "password" in given:
        raise InputError("must not be in a file; put it in the environment, as PHARMAFLOW_PASSWORD", where="password")
    table, problems = LiveTable.read(given), list[Problem]()
    bound: dict[str, dict[str, Channel]] = {}
    for key, bind in (("inputs", _bind_input), ("measured", _bind_measured), ("write", _bind_written)):
        bound[key] = {}
        for name, node in getattr(table, key).items():
            with collect_problems(problems, f"{key}.{quoted(name)}"):
                bound[key][name] = bind(name, f"live.{key}.{quoted(name)}", node, case.scenario)
    setup = LiveSetup(table, bound["inputs"], bound["measured"], bound["write"])
    problems += [Problem(where.removeprefix("live."), cause) for where, cause in _conflicts(setup)]
    if problems:
        raise InputError(problems)
    return setup
