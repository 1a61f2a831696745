"""Units joined by streams: who feeds whom, and roughly how much."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, NamedTuple, cast

import numpy as np

from pharmaflow.errors import InputError, Problem, collect_problems, quoted, suggest
from pharmaflow.flowsheet.events import EVENT_BLOCK
from pharmaflow.flowsheet.reactions import Reaction
from pharmaflow.flowsheet.streams import Phase
from pharmaflow.flowsheet.unit import Controller, MaterialSource, Unit
from pharmaflow.parameters import Leaf, Measure, Parameters
from pharmaflow.quantities import Quantity


class Component(Parameters):
    """A substance's properties. Each is needed only where a unit uses it."""

    density: Annotated[Quantity, Measure("kg/m^3", above=0, constant=True)] | None = None
    """Volumes add: a mixture's volume is the sum of mass over density."""
    bulk_density: Annotated[Quantity, Measure("kg/m^3", above=0, constant=True)] | None = None
    """That of the loose powder, for the fill of a press's die. Bulk volumes add."""
    heat_capacity: Annotated[Quantity, Measure("J/kg/K", above=0, constant=True)] | None = None
    """For an energy balance."""
    molar_mass: Annotated[Quantity, Measure("g/mol", above=0, constant=True)] | None = None
    """For a reaction."""
    phase: Phase | None = None
    """Its phase in a vessel's `initial` charge, and from a feeder that does not say otherwise. By default, solid."""


class Link(NamedTuple):
    """One stream. With no `target`, it leaves the plant."""

    source: str
    outlet: str
    target: str | None
    inlet: str | None


def reachable(starts: Iterable[str], edges: Iterable[tuple[str, str]]) -> set[str]:
    """The starts, and all that the edges lead to from them.

    networkx has this walk and that of `Plant.order`, but importing it would add 6 % to the time of a short run.
    """
    following: dict[str, list[str]] = {}
    for source, target in edges:
        following.setdefault(source, []).append(target)
    found, waiting = set(), list(starts)
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            waiting += following.get(name, [])
    return found


@dataclass(frozen=True, eq=False)
class Plant:
    units: Mapping[str, Unit]
    """Controllers too, after the equipment."""
    components: Mapping[str, Component] = field(default_factory=dict)
    unread: frozenset[str] = frozenset()
    """Units and reactions whose tables have mistakes. The rest is checked without them, to list all mistakes."""
    steady_flows: Mapping[tuple[str, str], float] = field(default_factory=dict)
    """Once known, the steady flow by each outlet, which replaces the nominal shares."""
    driven_feeds: Mapping[str, float] = field(default_factory=dict)
    """Once known, the steady rate of each feeder that a controller drives."""

    reactions: Mapping[str, Reaction] = field(default_factory=dict)

    @property
    def has_event_block(self) -> bool:
        """Whether there is a block for conditional events, which is the one built-in type that a case cannot name."""
        block = self.units.get(EVENT_BLOCK)
        return block is not None and block.is_built_in() and not block.type_name

    def key(self, name: str) -> str:
        """Where one of `tables` stands in a case file."""
        if name == EVENT_BLOCK and self.has_event_block:
            return name
        if name not in self.units:
            return name
        return f"{'controllers' if isinstance(self.units[name], Controller) else 'units'}.{name}"

    @cached_property
    def tables(self) -> dict[str, Parameters]:
        """Every table of parameters, by the start of its paths: a unit's name, or such as "reactions.main"."""
        components = {f"components.{name}": table for name, table in self.components.items()}
        return {**self.units, **components, **{f"reactions.{name}": table for name, table in self.reactions.items()}}

    def split_path(self, path: str) -> tuple[str, str]:
        """The name of a parameter's table, and its key within that."""
        name, _, key = path.partition(".")
        if name in ("components", "reactions") and name not in self.units and name not in self.unread:
            member, _, key = key.partition(".")
            return f"{name}.{member}", key
        return name, key

    def with_table(self, name: str, table: Parameters) -> "Plant":
        """A copy in which one unit or reaction is replaced."""
        if isinstance(table, Reaction):
            return replace(self, reactions={**self.reactions, name.removeprefix("reactions."): table})
        return replace(self, units={**self.units, name: cast(Unit, table)})

    @cached_property
    def leaves(self) -> dict[str, Leaf]:
        """Every parameter, by its path."""
        tables = self.tables
        return {f"{name}.{path}": leaf for name, table in tables.items() for path, leaf in table.leaves().items()}

    def inlet_at(self, destination: str) -> tuple[str, str]:
        """The unit and the port that "unit" or "unit.port" means."""
        name, _, port = destination.partition(".")
        if name in self.unread:
            return name, port
        if name not in self.units:
            takers = [*(other for other, unit in self.units.items() if unit.inlets), *self.unread]
            raise InputError(f"no unit {quoted(name)}{suggest(name, takers)}")
        inlets = self.units[name].inlets
        if not inlets:
            raise InputError(f"{quoted(name)} is a {self.units[name].type_name}, which has no inlet")
        if port and port not in inlets:
            raise InputError(f"{quoted(name)} has no inlet {quoted(port)}{suggest(port, inlets)}")
        return name, port or inlets[0]

    @cached_property
    def _wiring(self) -> tuple[list[Link], list[Problem]]:
        links: list[Link] = []
        problems: list[Problem] = []
        for name, unit in self.units.items():
            with collect_problems(problems, self.key(name)):
                for port, destination in unit.destinations().items():
                    with collect_problems(problems, f"{self.key(name)}.to"):
                        end = (None, None) if destination is None else self.inlet_at(destination)
                        links.append(Link(name, port, *end))
        return links, problems

    @property
    def links(self) -> list[Link]:
        return self._wiring[0]

    @cached_property
    def arriving(self) -> dict[str, list[Link]]:
        links: dict[str, list[Link]] = {name: [] for name in self.units}
        for link in self.links:
            if link.target in links:
                links[link.target].append(link)
        return links

    @cached_property
    def running_links(self) -> dict[Link, float]:
        """The streams that flow in normal running, each with its share of its source's flow."""
        if steady := self.steady_flows:
            return {link: steady[link[:2]] / self.flows[link.source] for link in self.links if steady[link[:2]] > 0}
        shares = {name: unit.shares() for name, unit in self.units.items()}
        return {link: share for link in self.links if (share := shares[link.source].get(link.outlet, 0.0)) > 0}

    def upstream_of(self, name: str) -> set[str]:
        """The unit, and all whose material can reach it."""
        return reachable([name], [(link.target, link.source) for link in self.links if link.target])

    @cached_property
    def read_edges(self) -> list[tuple[str, str]]:
        """From each unit to those that read one of its tags."""
        return [(tag.partition(".")[0], name) for name, unit in self.units.items() for tag in unit.reads().values()]

    @cached_property
    def drive_edges(self) -> list[tuple[str, str]]:
        """From each controller to the units whose parameters it sets."""
        return [(name, path.partition(".")[0]) for name, unit in self.units.items() for path in unit.drives().values()]

    @cached_property
    def order(self) -> list[str]:
        """The units from upstream to downstream, a recycle aside, and then the controllers."""
        ordered: list[str] = []
        seen: set[str] = set()
        following: dict[str, list[str]] = {name: [] for name in self.units}
        for link in self.links:
            if link.target in following:
                following[link.source].append(link.target)
        sources = [name for name, unit in self.units.items() if not unit.inlets]
        for start in (*reversed(sources), *self.units):
            stack = [] if start in seen else [(start, iter(following[start]))]
            seen.add(start)
            while stack:
                name = next((target for target in stack[-1][1] if target not in seen), None)
                if name is None:
                    ordered.append(stack.pop()[0])
                else:
                    seen.add(name)
                    stack.append((name, iter(following[name])))
        ordered.reverse()
        return sorted(ordered, key=lambda name: isinstance(self.units[name], Controller))

    @cached_property
    def products(self) -> list[str]:
        """The units whose main stream leaves the plant, the largest flow first, and filtrates and the like last."""
        leaving = {link.source for link in self.links if link.target is None and link in self.running_links}
        ends = [n for n, unit in self.units.items() if unit.inlets and (n in leaving or not unit.outlets)]
        main = [name for name in ends if not self.units[name].destinations().get(self.units[name].main_outlet() or "")]
        mains = [link for link in self.links if self.units[link.source].main_outlet() in (None, link.outlet)]
        sources = [
            name for name, unit in self.units.items() if name in self.feeds or (unit.inlets and not self.arriving[name])
        ]
        on_line = reachable(sources, [(link.source, link.target) for link in mains if link.target])
        return sorted(main or leaving, key=lambda name: (name not in on_line, -self.flows[name], name))

    @cached_property
    def feeds(self) -> dict[str, float]:
        """Each feeder's rate at the start."""
        rates = {name: unit.feed_rate() for name, unit in self.units.items() if isinstance(unit, MaterialSource)}
        return rates | dict(self.driven_feeds)

    @cached_property
    def flows(self) -> dict[str, float]:
        """The mass flow through each unit at the start, from the feeders' rates and the nominal shares."""
        if steady := self.steady_flows:
            leaving = {name: sum(flow for (source, _), flow in steady.items() if source == name) for name in self.units}
            return {name: sum(steady[link[:2]] for link in self.arriving[name]) or leaving[name] for name in self.units}
        index = {name: i for i, name in enumerate(self.units)}
        balance = np.eye(len(index))
        for link, share in self.running_links.items():
            if link.target in index:
                balance[index[link.target], index[link.source]] -= share
        return dict(zip(index, np.linalg.solve(balance, [self.feeds.get(n, 0.0) for n in index]).tolist(), strict=True))

    def sound_part(self) -> "Plant":
        """The equipment that was read and is fed, with its loose ends leaving the plant."""
        units = dict(self.units)
        sources = [name for name, unit in units.items() if not unit.inlets and unit.outlets]
        fed = reachable(sources, [(link.source, link.target) for link in self.links if link.target in units])
        joined = {link.source for link in self.links if link.target in units}
        loose = {
            name: units[name].model_copy(update={"to": None})
            for name in fed - joined
            if isinstance(units[name].to, str)
        }
        sound = {name: loose.get(name, unit) for name, unit in units.items() if name in fed}
        return Plant(sound, self.components, reactions=self.reactions)

    def nominal_flow(self, tag: str) -> float:
        """What "unit.flow" or "unit.outlet.flow" is at the start, by `flows`."""
        name, _, port = tag.removesuffix(".flow").partition(".")
        if name not in self.units:
            raise InputError(f"no tag {quoted(tag)}{suggest(tag, [f'{other}.flow' for other in self.units])}")
        port = port or self.units[name].main_outlet() or ""
        if (name, port) in self.steady_flows:
            return self.steady_flows[name, port]
        return self.flows[name] * (self.units[name].shares().get(port, 0.0) if port else 1.0)

    def check(self) -> Iterator[Problem]:
        """Mistakes in the connections."""
        yield from self._wiring[1]
        edges = [(link.source, link.target) for link in self.running_links if link.target is not None]
        edges = [(source, target) for source, target in edges if target in self.units]
        looped = {source for source, _ in edges}
        inner = [link for link in self.running_links if link.target in self.units]
        exits = {link.source for link in self.running_links.keys() - inner} | (self.units.keys() - looped)
        if trapped := looped - reachable(exits, [(target, source) for source, target in edges]):
            loop = [n for n in self.units if n in trapped and n in reachable([t for s, t in edges if s == n], edges)]
            cause = f"the recycle through {', '.join(map(quoted, loop))} has no way out; send a share of it onward"
            yield Problem(f"{self.key(loop[-1])}.to", cause)
        if self.unread or self._wiring[1]:
            return
        sources = [name for name, unit in self.units.items() if not unit.needs_feed()]
        fed = reachable(sources, [(link.source, link.target) for link in self.links if link.target])
        for name, unit in self.units.items():
            if unit.needs_feed() and not (
                name in fed and any(link.inlet == unit.inlets[0] for link in self.arriving[name])
            ):
                yield Problem(self.key(name), f"nothing is fed to its inlet; give a unit upstream to = {quoted(name)}")
