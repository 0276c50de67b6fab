"""MkDocs hook: writes the reference pages from the code, so that they cannot drift from it."""

import inspect
import json
from collections.abc import Iterator
from typing import Any

import pydantic
import typer

import jaxflu
from jaxflu.cli._app import app
from jaxflu.studies._schemas import SCHEMAS, tables_within

_WORDS = {
    "number": "number", "integer": "whole number", "string": "text", "boolean": "true or false",
    "object": "table", "array": "list",
}  # fmt: skip


def on_page_markdown(markdown: str, **_: Any) -> str:
    for marker, lines in (("api", _api), ("config", _config), ("commands", _commands)):
        if f"<!-- {marker} -->" in markdown:
            markdown = markdown.replace(f"<!-- {marker} -->", "\n".join(lines()))
    return markdown


def _api() -> Iterator[str]:
    top = {name: getattr(jaxflu, name) for name in jaxflu.__all__}
    packages = [value for value in top.values() if inspect.ismodule(value)]
    for package in (jaxflu, *packages):
        yield f"## `{package.__name__}`\n\n{inspect.getdoc(package)}\n"
        for name in package.__all__:
            value = getattr(package, name)
            shown_above = package is not jaxflu and top.get(name) is value
            if not inspect.ismodule(value) and not shown_above:
                yield f"::: {package.__name__}.{name}\n"


def _config() -> Iterator[str]:
    for table, schema in SCHEMAS.items():
        for name, each in tables_within(schema, table):
            yield f"{'###' if name != table else '##'} {f'`[{name}]`' if name else 'Top level'}\n"
            yield from _keys(each)


def _keys(schema: type[pydantic.BaseModel]) -> Iterator[str]:
    yield f"{inspect.getdoc(schema)}\n\n| Key | Type | Default | Meaning |\n|---|---|---|---|"
    described = schema.model_json_schema()
    for key, entry in described["properties"].items():
        default = entry.get("default")
        default = "" if default in (None, [], {}) else f"`{json.dumps(default)}`"
        default = "required" if key in described.get("required", ()) else default
        kinds = ", ".join(dict.fromkeys(_kinds(entry)))
        yield f"| `{key}` | {kinds} | {default} | {entry['description']} |"
    yield ""


def _kinds(entry: dict[str, Any]) -> Iterator[str]:
    for option in entry.get("anyOf", [entry]):
        if "enum" in option or "const" in option:
            yield from (
                f"`{json.dumps(value)}`" for value in option.get("enum") or [option["const"]]
            )
        elif option.get("format") in ("date", "date-time"):
            yield "date"
        elif option.get("type") != "null":
            yield "table" if "$ref" in option else _WORDS.get(option.get("type", ""), "any")


def _commands() -> Iterator[str]:
    group: Any = typer.main.get_command(app)
    for name, command in group.commands.items():
        context = command.context_class(command, info_name=f"jaxflu {name}", terminal_width=92)
        yield f"## `jaxflu {name}`\n\n```text\n{command.get_help(context)}\n```\n"
