"""The value types and the base class of every table in a campaign file."""

import ast
import inspect
import textwrap
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, GetJsonSchemaHandler, StrictInt, StrictStr, model_validator

from rse_grid.errors import suggest

Number = Annotated[float, Field(strict=True)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
BusName = StrictInt | StrictStr
BusList = Annotated[tuple[BusName, ...], Field(min_length=1)]
LineName = Annotated[tuple[BusName, ...], Field(min_length=2, max_length=3)]
Matrix = tuple[tuple[Number, ...], ...]

_TOP_KEYS = ("duration_s", "step_s", "seed")


class Table(BaseModel):
    """A table of a campaign file: frozen, with no unknown keys and no NaN."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @classmethod
    def __get_pydantic_json_schema__(cls, core: Any, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        """Describe each key by its docstring. Pydantic's own option would read the source at every import."""
        schema = handler(core)
        keys = handler.resolve_ref_schema(schema).get("properties", {})
        tables = [each for each in reversed(cls.__mro__) if issubclass(each, Table)]
        for key, text in {key: text for table in tables for key, text in _docstrings(table)}.items():
            if text and key in keys:
                keys[key]["description"] = text
        return schema

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        keys = cls.model_fields
        for key in data if isinstance(data, Mapping) else ():
            if key not in keys:
                # A key without its unit is the commonest slip, and is often too short for a fuzzy match.
                longer = " or ".join(repr(name) for name in keys if name.startswith(f"{key}_"))
                hint = f" Did you mean {longer}?" if longer else suggest(key, keys)
                if key in _TOP_KEYS:
                    hint = " Move it above the first table if it is meant for the whole campaign."
                raise ValueError(
                    f"unknown key {key!r}.{hint or ' The keys here are ' + ', '.join(keys) + '.'}"
                )
        return data


def _docstrings(table: type) -> Iterator[tuple[str, str]]:
    (definition,) = ast.parse(textwrap.dedent(inspect.getsource(table))).body
    for lines in pairwise([*getattr(definition, "body", ()), None]):
        match lines:
            case ast.AnnAssign(target=ast.Name(key)), ast.Expr(ast.Constant(str(text))):
                yield key, inspect.cleandoc(text)
            case ast.AnnAssign(target=ast.Name(key)), _:
                yield key, ""
