"""A parameter is declared once: its validation, its error message and its reference entry come from that."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, NamedTuple, Self, get_args

from pydantic import (
    BaseModel,
    ConfigDict,
    GetCoreSchemaHandler,
    ValidationError,
    ValidatorFunctionWrapHandler,
    model_validator,
)
from pydantic.fields import FieldInfo
from pydantic_core import PydanticCustomError, core_schema

from pharmaflow.errors import InputError, Problem, nearest, quoted, suggest
from pharmaflow.quantities import Quantity, quantity, show

REST = "rest"


@dataclass(frozen=True)
class Measure:
    """Declares a number: `rate: Annotated[Quantity, Measure("kg/h", least=0)]`.

    `unit` gives the dimension and the unit for display; None takes any dimension. Bounds are in SI.
    A `constant` cannot change during a run. `rest` also takes the word "rest", for shares that sum to one.
    """

    unit: str | None
    least: float | None = None
    above: float | None = None
    most: float | None = None
    below: float | None = None
    constant: bool = False
    difference: bool = False
    whole: bool = False
    rest: bool = False

    def read(self, given: object) -> Any:
        if self.rest and isinstance(given, str) and given == REST:
            return REST
        value = quantity(given, self.unit, difference=self.difference)
        if self.whole and not value.is_integer():
            raise InputError(f"must be a whole number, not {value:g}")
        if broken := self.broken_bound(value, value.unit):
            raise InputError(f"{broken}, but is {show(value, value.unit, 8, difference=self.difference)}")
        return value

    def broken_bound(self, value: float, unit: str) -> str | None:
        """Return the bound that an SI value breaks, in words."""

        def shown(bound: float) -> str:
            return show(bound, unit, 8, difference=self.difference)

        if self.least is not None and value < self.least:
            return (
                "cannot be negative" if shown(self.least).startswith("0 ") else f"must be at least {shown(self.least)}"
            )
        if self.above is not None and value <= self.above:
            return f"must be above {shown(self.above)}"
        if self.most is not None and value > self.most:
            return f"must be at most {shown(self.most)}"
        if self.below is not None and value >= self.below:
            return f"must be below {shown(self.below)}"
        return None

    def __get_pydantic_core_schema__(self, source: type, handler: GetCoreSchemaHandler) -> core_schema.CoreSchema:
        def validate(given: object) -> Any:
            try:
                return self.read(given)
            except InputError as error:
                raise for_pydantic(error) from None

        return core_schema.no_info_plain_validator_function(validate)


@dataclass(frozen=True)
class Label:
    """Declares text that events may change and that no equation uses, such as a lot's name."""


@dataclass(frozen=True)
class Switch:
    """Declares a bool, or a Literal of words, that events may change. Equations see 0, 1, 2... in their order."""

    words: tuple[str, ...] = ()


Declaration = Measure | Label | Switch

Time = Annotated[Quantity, Measure("s", least=0)]
PositiveTime = Annotated[Quantity, Measure("s", above=0)]
Period = Annotated[Quantity, Measure("s", above=0, constant=True)]
Instant = Annotated[Quantity, Measure("s", least=0, constant=True)]
Mass = Annotated[Quantity, Measure("kg", least=0)]
MassFlow = Annotated[Quantity, Measure("kg/h", least=0)]
Fraction = Annotated[Quantity, Measure("%", least=0, most=1)]
Share = Annotated[Quantity, Measure("%", least=0, most=1, rest=True)]
Number = Annotated[Quantity, Measure("")]
Seed = Annotated[Quantity, Measure("", least=0, most=2**53, constant=True, whole=True)]
Temperature = Annotated[Quantity, Measure("°C", above=0)]
AnyQuantity = Annotated[Quantity, Measure(None)]


class Leaf(NamedTuple):
    """One value inside a table of parameters, with its declaration if it has one."""

    value: Any
    kind: Declaration | None


class Parameters(BaseModel):
    """An immutable table of declared parameters. Each field's docstring is its reference entry."""

    # `use_attribute_docstrings` would parse every table's source at each start, so tools/reference.py does that.
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True, coerce_numbers_to_str=True)

    def __init__(self, /, **given: Any) -> None:
        try:
            super().__init__(**given)
        except ValidationError as error:
            raise InputError(_translate_errors(type(self), error)) from None

    # Without this mark, pydantic would call `__init__` for nested tables and lose their location.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    def check_parameters(self) -> Iterator[Problem]:
        """Yield the problems that involve several keys. It is called once each key is valid by itself."""
        return iter(())

    @model_validator(mode="wrap")
    @classmethod
    def _check_together(cls, given: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        try:
            parameters = handler(given)
            if problems := list(parameters.check_parameters()):
                raise InputError(problems)
        except InputError as error:
            raise for_pydantic(error) from None
        return parameters

    @classmethod
    def read(cls, table: object) -> Self:
        """Validate a table from a case file, listing all its mistakes at once."""
        try:
            return cls.model_validate(table)
        except ValidationError as error:
            raise InputError(_translate_errors(cls, error)) from None

    def as_table(self) -> dict[str, Any]:
        """Return the keys that were given, as nested dicts and lists that `read` takes back."""
        return {
            name: _to_plain(getattr(self, name)) for name in type(self).model_fields if name in self.model_fields_set
        }

    def leaves(self) -> Mapping[str, Leaf]:
        """Return every value by its dotted path, with None for an optional key that is absent."""
        return self._all_leaves

    @cached_property
    def _all_leaves(self) -> dict[str, Leaf]:
        leaves: dict[str, Leaf] = {}
        for name, kind in declarations_of(type(self)).items():
            _add_leaves(leaves, name, getattr(self, name), kind)
        return leaves

    def __copy__(self) -> Self:
        """Pydantic copies in order to change a field, which outdates the leaves."""
        copy = super().__copy__()
        vars(copy).pop("_all_leaves", None)
        return copy

    def changed(self, values: Mapping[str, Any]) -> Self:
        """Return a validated copy with the values at these dotted paths replaced."""
        table: Any = self.as_table()
        for path, value in values.items():
            table = replace_at(table, path.split("."), value)
        return self.read(table)


def replace_at(table: Any, keys: list[str], value: Any) -> Any:
    """Return a copy of nested dicts and lists with one value replaced, or removed if it is None."""
    if not keys:
        return value
    key, *rest = keys
    if isinstance(table, list):
        if not (key.isdecimal() and int(key) < len(table)):
            raise InputError(f"no item {quoted(key)} in a list of {len(table)}; items count from 0")
        return [replace_at(item, rest, value) if index == int(key) else item for index, item in enumerate(table)]
    table = dict(table) if isinstance(table, Mapping) else {}
    # A key may itself hold dots, as those of `set` and `outputs` do.
    for length in range(len(keys), 1, -1):
        if ".".join(keys[:length]) in table:
            key, rest = ".".join(keys[:length]), keys[length:]
            break
    table[key] = replace_at(table.get(key), rest, value)
    if table[key] is None:
        del table[key]
    return table


def flatten(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten nested tables into one with dotted keys: TOML nests `api.rate = …` unless the key is quoted."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def parts_of(annotation: Any) -> Iterator[Any]:
    """Yield an annotation and everything nested in it: union members, item types and metadata."""
    yield annotation
    for argument in get_args(annotation):
        yield from parts_of(argument)


_KINDS: dict[type, dict[str, Declaration | None]] = {}


def declarations_of(table: type[Parameters]) -> dict[str, Any]:
    """Return the declaration of each field's numbers or text, or None for a field that has none."""
    if table not in _KINDS:
        _KINDS[table] = {name: _find_declaration(field) for name, field in table.model_fields.items()}
    return _KINDS[table]


def _find_declaration(field: FieldInfo) -> Declaration | None:
    parts = (*field.metadata, *parts_of(field.annotation))
    return next((part for part in parts if isinstance(part, Declaration)), None)


def _add_leaves(leaves: dict[str, Leaf], path: str, value: object, kind: Declaration | None) -> None:
    if value is None or isinstance(value, float):  # The usual cases, before the tests that are slow.
        leaves[path] = Leaf(value, kind)
    elif isinstance(value, Parameters):
        leaves |= {f"{path}.{key}": leaf for key, leaf in value.leaves().items()}
    elif isinstance(value, Mapping | tuple | list):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            _add_leaves(leaves, f"{path}.{key}", item, kind)
    else:
        leaves[path] = Leaf(value, None if isinstance(kind, Measure) and isinstance(value, str) else kind)


def _to_plain(value: Any) -> Any:
    if isinstance(value, Parameters):
        return value.as_table()
    if isinstance(value, Mapping):
        return {key: _to_plain(item) for key, item in value.items()}
    return [_to_plain(item) for item in value] if isinstance(value, tuple | list) else value


def for_pydantic(error: InputError) -> PydanticCustomError:
    return PydanticCustomError("refusal", "refused", {"problems": error.problems})


def _keys_at(table: type[Parameters], location: tuple[int | str, ...]) -> list[str]:
    """Return the keys that are valid in the nested table at `location`."""
    tables = [table]
    for key in location:
        fields = [outer.model_fields[str(key)] for outer in tables if key in outer.model_fields]
        parts = [part for field in fields for part in parts_of(field.annotation)]
        inner = [part for part in parts if isinstance(part, type) and issubclass(part, Parameters)]
        tables = inner or tables
    return list(dict.fromkeys(name for nested in tables for name in nested.model_fields))


_EXPECTED = {
    "string_type": "text in quotes",
    "bool_type": "true or false",
    "bool_parsing": "true or false",
    **dict.fromkeys(["int_type", "int_parsing", "int_from_float"], "a whole number"),
    **dict.fromkeys(["dict_type", "model_type", "model_attributes_type"], "a table, such as { key = value }"),
    **dict.fromkeys(["tuple_type", "list_type"], "a list in square brackets"),
}


def _translate_errors(table: type[Parameters], error: ValidationError) -> list[Problem]:
    problems: list[Problem] = []
    misspelt = set()
    for item in error.errors():
        location, kind, given = item["loc"], item["type"], item["input"]
        where = ".".join(str(key) if str(key).isprintable() else quoted(key) for key in location)
        if kind == "refusal":
            problems += InputError(item["ctx"]["problems"]).under(where)
        elif kind == "extra_forbidden":
            key, valid = str(location[-1]), _keys_at(table, location[:-1])
            misspelt.add(".".join([*map(str, location[:-1]), nearest(key, valid) or ""]))
            problems.append(Problem(where, f"unknown key {quoted(key)}{suggest(key, valid)}"))
        elif kind == "missing":
            problems.append(Problem(where, "is missing"))
        elif kind == "literal_error":
            words = [word.strip("' ") for word in item["ctx"]["expected"].replace(" or ", ", ").split(",")]
            problems.append(Problem(where, f"{quoted(given)} is not allowed{suggest(str(given), words)}"))
        elif kind in _EXPECTED:
            problems.append(Problem(where, f"expected {_EXPECTED[kind]}, not {quoted(given)}"))
        else:
            problems.append(Problem(where, item["msg"].removeprefix("Value error, ")))
    # A misspelt key is one mistake, not also a missing one.
    return [problem for problem in problems if not (problem.cause == "is missing" and problem.where in misspelt)]
