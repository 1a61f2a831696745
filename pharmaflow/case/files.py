"""Finding a case, decoding it as it was saved, and laying it over the case that it extends."""

import io
import os
import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pharmaflow.digest import Digest
from pharmaflow.errors import InputError, errors_in_source, nearest, quoted
from pharmaflow.flowsheet import limits
from pharmaflow.historian.formats.decoding import as_utf8
from pharmaflow.historian.formats.grid import ReadNotes
from pharmaflow.parameters import flatten, replace_at

if TYPE_CHECKING:
    import pandas as pd

EXAMPLES = Path(__file__).with_name("examples")
MOST_BASES = 21
"""A chain of `extends` may be this long."""


@dataclass(frozen=True, eq=False)
class Origin:
    """Where a case came from. All of its changed copies share one."""

    name: str
    """As messages name it."""
    folder: Path = Path()
    """What its files are relative to."""
    texts: Mapping[str, str] = field(default_factory=dict)
    """The text of the case and then of each that it extends, by name."""
    hashes: Mapping[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    plugins: tuple[Path, ...] = ()
    cache: dict[tuple[Path | str, str], Any] = field(default_factory=dict)
    """Data files that have been read."""
    frames: dict[str, bytes] = field(default_factory=dict)
    """The DataFrames that stand for files, as Parquet, by the name that the case gives each."""

    def path_of(self, file: str) -> Path:
        return self.folder / file.replace("\\", "/")

    def read_bytes(self, file: str) -> bytes:
        return self.frames[file] if file in self.frames else self.path_of(file).read_bytes()

    def source_of(self, file: str) -> "Path | pd.DataFrame":
        """Return what the reader is to be given for a file that the case names."""
        if file not in self.frames:
            return self.path_of(file)
        import pandas as pd

        return pd.read_parquet(io.BytesIO(self.frames[file]))


def example_names() -> list[str]:
    return sorted(path.stem for path in EXAMPLES.glob("*.toml"))


def locate(name: str, folder: Path = Path()) -> Path:
    """Return a file, or else a shipped example."""
    path = folder / os.path.expanduser(name)
    if os.path.isfile(path):
        return path
    if name in example_names():
        return EXAMPLES / f"{name}.toml"
    if os.path.isdir(path):
        raise InputError("is a folder, not a case file", source=name)
    neighbours = (
        [str(Path(name).with_name(f.name)) for f in path.parent.glob("*.toml")] if os.path.isdir(path.parent) else []
    )
    close = nearest(name, [*neighbours, *example_names()])
    hint = f"; did you mean {quoted(close)}?" if close else "; `pharmaflow examples` lists those"
    raise InputError(f"no such file or shipped example{hint}", source=name)


def _decode(content: bytes, name: str) -> tuple[str, list[str]]:
    """Return the text, and a warning if its encoding had to be guessed."""
    account = ReadNotes()
    try:
        text = as_utf8(content, None, account).decode()
    except InputError:
        raise InputError("is not a text file; a case is written in TOML, and best saved as UTF-8") from None
    guess = f"{name} is not all UTF-8, and was read as {account.understood['Encoding']}; check its names and title."
    return re.sub(r"\r+\n?", "\n", text).replace("\xa0", " ").lstrip("\ufeff"), [guess] if account.warnings else []


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("is nested too deeply to be a case") from None
    except ValueError as error:
        match = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", str(error), re.DOTALL)
        if not match:
            raise InputError(f"is not valid TOML: {error}") from None
        line = text.split("\n")[int(match[2]) - 1].strip()
        hint = _syntax_hint(line)
        raise InputError(f"not valid TOML: {match[1]}, in {line[:100]!r}{hint}", where=f"line {match[2]}") from None


def _syntax_hint(line: str) -> str:
    """Return advice on the usual mistakes in a line of TOML, as the end of a message."""
    if set("“”„‘’") & set(line):
        return '; use straight quotes (")'
    if "\\" in line:
        return "; write a path with / or in 'single quotes'"
    if re.search(r"=\s*[-+]?\d[\d.,]*\s*[^\d\s,.}\]#]", line):
        return '; a quantity goes in quotes, as in rate = "1.8 kg/h"'
    if re.search(r"=\s*[-+]?\d+,\d", line):
        return "; a bare number takes a decimal point"
    return ""


def merge(base: Any, override: Any) -> Any:
    """Merge two tables key by key. A table that names another type, law or model replaces the base whole."""
    if not (isinstance(base, dict) and isinstance(override, dict)):
        return override
    for key in ("type", "law", "model"):
        if isinstance(override.get(key), str) and override[key] != base.get(key):
            return override
    return base | {key: value if key == "to" else merge(base.get(key), value) for key, value in override.items()}


def _is_file_key(path: object) -> bool:
    return str(path).rpartition(".")[2] == "file"


def with_files(value: Any, change: Callable[[str], str], key: str = "") -> Any:
    """Copy a case's table, or changes to it, with each file's name passed through `change`.

    A file stands under `file` or a path that ends in it, such as "data.0.file". A study's grid lists several.
    """
    if isinstance(value, Mapping):
        linked = value.get("set") if isinstance(value.get("set"), list) else [key]
        aliases = {"values": "file"} if any(map(_is_file_key, linked or ())) else {}
        return {name: with_files(item, change, aliases.get(name, str(name))) for name, item in value.items()}
    if isinstance(value, list):
        return [with_files(item, change, key) for item in value]
    return change(value) if isinstance(value, str) and _is_file_key(key) else value


def read(path: Path, display_name: str, descendants: tuple[Path, ...] = ()) -> tuple[dict[str, Any], Origin]:
    """Read a case's table, with what it extends merged in."""
    with errors_in_source(display_name):
        content = _read_bytes(path)
        text, warnings = _decode(content, path.name)
        folder = path.resolve().parent
        table = {"optimise" if key == "optimize" else key: value for key, value in parse_toml(text).items()}
        texts, hashes = {path.name: text}, dict[str, str]({path.name: Digest.of_file(path, content)})
        parent, removed = table.pop("extends", None), table.pop("remove", [])
        if parent is None:
            if removed:
                raise InputError("belongs with extends", where="remove")
            return table, Origin(display_name, folder, texts, hashes, tuple(warnings))
        base, origin = _read_base(parent, folder, (*descendants, path.resolve()))
        for key in removed if isinstance(removed, list) else [removed]:
            if not any(f"{known}.".startswith(f"{key}.") for known in flatten(base)):
                raise InputError(f"{quoted(parent)} has no key {quoted(key)}", where="remove")
            base = replace_at(base, key.split("."), None)
        texts |= {f"{name} (extended)" if name in texts else name: v for name, v in origin.texts.items()}
        hashes |= {f"{name} (extended)" if name in hashes else name: v for name, v in origin.hashes.items()}
        return merge(base, table), Origin(display_name, folder, texts, hashes, (*warnings, *origin.warnings))


def _read_bytes(path: Path) -> bytes:
    try:
        if path.stat().st_size > limits.CASE_BYTES:
            raise InputError(f"is larger than {limits.CASE_BYTES // 10**6} MB, the limit for a case file")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None


def _read_base(name: object, folder: Path, descendants: tuple[Path, ...]) -> tuple[dict[str, Any], Origin]:
    """Read the case that `extends` names, so that its files can be found from `folder`."""
    if not isinstance(name, str):
        raise InputError("expected a file or an example's name in quotes", where="extends")
    try:
        path = locate(name, folder)
    except InputError as error:
        raise InputError(str(error), where="extends") from None
    if path.resolve() in descendants or len(descendants) > MOST_BASES:
        raise InputError(f"{quoted(name)} leads back to this case, or through too many others", where="extends")
    base, origin = read(path, name, descendants)
    if origin.folder != folder:
        base = with_files(base, lambda file: str(origin.folder / file))
    return base, origin
