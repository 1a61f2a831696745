"""The errors that pharmaflow raises. Each says where the fault lies, and its cause."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import SequenceMatcher, get_close_matches
from typing import NamedTuple

MOST_PROBLEMS_SHOWN = 50
MOST_CHOICES_SHOWN = 40


class Problem(NamedTuple):
    """One mistake. `where` is a dotted key, a row or an option, and may be empty."""

    where: str
    cause: str


class PharmaflowError(Exception):
    """The base of every error that pharmaflow raises on purpose."""


class InputError(PharmaflowError):
    """The input is at fault. The command line exits with status 2."""

    def __init__(self, problems: str | Iterable[Problem], *, where: str = "", source: str = "") -> None:
        listed = [Problem(where, problems)] if isinstance(problems, str) else problems
        self.problems = tuple(dict.fromkeys(listed))
        self.source = source
        super().__init__(self.problems)

    def __str__(self) -> str:
        lines = [": ".join(filter(None, (self.source, *problem))) for problem in self.problems]
        if len(lines) > MOST_PROBLEMS_SHOWN:
            lines[MOST_PROBLEMS_SHOWN:] = [f"and {len(lines) - MOST_PROBLEMS_SHOWN} more"]
        return "\n".join(lines)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.problems,), {"source": self.source}

    def under(self, key: str) -> list[Problem]:
        """Return the same problems, located inside `key`."""
        return [Problem(".".join(filter(None, (key, where))), cause) for where, cause in self.problems]


class SolverError(PharmaflowError):
    """A solver failed on valid input. The command line exits with status 1."""


@contextmanager
def errors_in_source(source: str) -> Iterator[None]:
    """Name `source` as the file at fault in any InputError that names none yet."""
    try:
        yield
    except InputError as error:
        error.source = error.source or source
        raise


@contextmanager
def collect_problems(problems: list[Problem], key: str = "") -> Iterator[None]:
    """Add an InputError's problems to a list, under `key`, so that all mistakes can be listed at once."""
    try:
        yield
    except InputError as error:
        if error.source:
            problems.extend(Problem(key, line) for line in str(error).splitlines())
        else:
            problems.extend(error.under(key))


def quoted(text: object) -> str:
    """Return a user's text in quotes: short, on one line, and with no terminal control codes."""
    shown = str(text)
    shown = shown if len(shown) <= 80 else shown[:77] + "..."
    return '"' + "".join(c if c.isprintable() else repr(c)[1:-1] for c in shown) + '"'


def _digits_of(name: str) -> list[str]:
    return sorted(re.findall(r"\d", name[:200]))


def nearest(name: str, valid: Iterable[str]) -> str | None:
    """Return the valid name most like `name`, if any is close."""
    digits = _digits_of(name)
    # Another number is no slip of the hand: size_10 is not what someone means by size_90.
    by_lower = {option.lower(): option for option in valid if not digits or _digits_of(option) in ([], digits)}
    close = get_close_matches(name.lower()[:200], by_lower, n=1, cutoff=0.6)
    return by_lower[close[0]] if close else None


def suggest(name: str, valid: Iterable[str]) -> str:
    """Return the end of a message about an unknown name: the nearest valid one, or else the choices."""
    options = list(dict.fromkeys(valid))
    if close := nearest(name, options):
        return f"; did you mean {quoted(close)}?"
    if not options:
        return ""
    if len(options) <= MOST_CHOICES_SHOWN:
        return "; the choices are " + ", ".join(map(quoted, options))
    options.sort(key=lambda option: -SequenceMatcher(None, name.lower()[:200], option.lower()).ratio())
    return f"; of {len(options)} choices, the most like it are " + ", ".join(map(quoted, options[:15]))
