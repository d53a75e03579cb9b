"""This module reads TOML configs, and validates them against a schema."""

import difflib
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, TypeVar

import pydantic


class Section(pydantic.BaseModel):
    """In every config's schema, unknown keys, and values of the wrong type, are errors."""

    model_config = pydantic.ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


def _beside_the_config(path: str, info: pydantic.ValidationInfo) -> str:
    return str(info.context / Path(path).expanduser()) if path and info.context else path


# A path that, if it is relative, starts from the config's folder.
ConfigPath = Annotated[str, pydantic.AfterValidator(_beside_the_config)]
Schema = TypeVar("Schema", bound=Section)


def load_config(path: str | Path, schema: type[Schema], overrides: Sequence[str] = ()) -> Schema:
    """Read a config, then apply overrides of the form `section.key=value`."""
    try:
        values = tomllib.loads(Path(path).read_text("utf-8-sig"))
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not UTF-8 text. Save it as UTF-8, as TOML requires.") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
    for override in overrides:
        _apply(values, override)
    try:
        return schema.model_validate(values, context=Path(path).parent)
    except pydantic.ValidationError as error:
        problems = "".join(f"\n  {_describe(problem, schema)}" for problem in error.errors())
        raise ValueError(f"{path}:{problems}") from None


def _apply(values: dict[str, Any], override: str) -> None:
    key, equals, text = override.partition("=")
    if not equals:
        raise ValueError(f"The override {override!r} must have the form key=value.")
    *sections, name = key.strip().split(".")
    for section in sections:
        values = values.setdefault(section, {})
        if not isinstance(values, dict):
            raise ValueError(f"In the override {override!r}, {section} is a value, not a section.")
    try:
        values[name] = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        values[name] = text  # The shell has eaten a string's quotes.


def _keys(schema: type[Section], prefix: str = "") -> list[str]:
    keys = []
    for name, field in schema.model_fields.items():
        keys.append(prefix + name)
        if isinstance(field.annotation, type) and issubclass(field.annotation, Section):
            keys += _keys(field.annotation, f"{prefix}{name}.")
    return keys


def _describe(problem: Any, schema: type[Section]) -> str:
    key = ".".join(map(str, problem["loc"]))
    if problem["type"] == "extra_forbidden":
        nearest = difflib.get_close_matches(key, _keys(schema), n=1, cutoff=0)[0]
        return f"unknown key {key!r}. The nearest valid key is {nearest!r}."
    if problem["type"] == "missing":
        return f"the key {key!r} is missing. Add it."
    return f"{key} = {problem['input']!r}: {problem['msg']}."
