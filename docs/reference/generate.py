"""Write the reference pages beside this file, from the code's own docstrings, help texts and schemas."""

import inspect
import json
import re
import textwrap
from collections.abc import Iterator, Mapping
from enum import Enum
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import typer
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

import aggregator
import formulations
from aggregator import controllers, devices, estimators, grids, markets, plants
from aggregator.cli.commands import app
from aggregator.core.kind import Kind, is_built_in
from aggregator.core.registry import Choice, kinds_of
from aggregator.core.settings import Section
from aggregator.core.state import Stateful
from aggregator.devices.presets import PRESETS
from aggregator.live.gateway.settings import GatewayKeys
from aggregator.live.openadr.settings import OpenAdrKeys
from aggregator.live.service.settings import ServiceKeys
from aggregator.simulation.demand_scenario import DemandScenario
from aggregator.simulation.scenario import Scenario

Blocks = Iterator[str]
ROLES = (estimators, controllers, devices, plants, grids, markets)
INTERNAL = {"Simulation.of", "Simulation.warm_up"}
PLUMBING = {"check_result", "check_definition"}
FORMATS = {
    "Fleet table": ("io.formats.fleet",),
    "Water heaters": ("devices.water_heater",),
    "Draws of hot water": ("io.formats.draws",),
    "Thermostat logs": ("io.formats.thermostat_log",),
    "A folder of logs": ("studies.devices",),
    "Prices": ("io.formats.prices",),
    "Feeders": ("io.formats.feeder", "io.formats.pandapower"),
    "Building records": ("io.formats.building_record",),
    "Heat networks": ("io.formats.heat_network",),
    "Tables": ("io.tables",),
    "Several series in one file": ("io.times.long_table",),
    "Times": ("io.times",),
}
MESSAGES = {
    "Topics": ("live.service.messages",),
    "Events and reports": ("live.openadr",),
    "The aggregator's alarms": ("runtime.health",),
    "The service's alarms": ("live.service.watch",),
    "The record": ("live.service.record",),
}


def table(headers: list[str], rows: list[list[str]]) -> str:
    lines = [headers, ["---"] * len(headers), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", " or ") for cell in row) + " |" for row in lines)


def prose(text: str) -> str:
    """Outside code, Markdown would take an asterisk for emphasis."""
    return re.sub(r"`[^`]*`|\*", lambda found: r"\*" if found[0] == "*" else found[0], " ".join(text.split()))


def docstring(text: str | None) -> Blocks:
    """A paragraph under a heading such as `Args:` becomes a list, if it names things."""
    for paragraph in filter(None, inspect.cleandoc(text or "").split("\n\n")):
        heading, _, body = paragraph.partition(":\n    ")
        entries = re.split(r"\n(?=\S)", textwrap.dedent("    " + body))
        named = [re.match(r"(\*{0,2}\w+(?:, \w+)*): (.*)", entry, re.S) for entry in entries]
        if not body:
            yield prose(paragraph)
        elif all(named):
            yield f"*{heading}*"
            yield "\n".join(
                f"- `{each[1].replace(', ', '`, `')}`: {prose(each[2])}" for each in named if each
            )
        else:
            yield f"*{heading}:* {prose(body)}"


def signature(name: str, function: Any) -> str:
    """Without annotations, whose spelling changes with the versions of libraries."""
    parameters = [
        each.replace(annotation=each.empty, default=... if inspect.isfunction(each.default) else each.default)
        for each in inspect.signature(function).parameters.values()
        if each.name != "self"
    ]
    text = name + str(inspect.Signature(parameters)).replace("Ellipsis", "...")
    return f"```text\n{textwrap.fill(text, 100, subsequent_indent='    ')}\n```"


def members(owner: type, title: str) -> Blocks:
    """Those with a docstring of their own. The rest are described on the base class."""
    for name, value in vars(owner).items():
        is_value = isinstance(value, property | cached_property)
        if (
            name.startswith("_")
            or name in PLUMBING
            or f"{title}.{name}" in INTERNAL
            or not (is_value or inspect.isroutine(value))
        ):
            continue
        if text := value.__doc__:
            yield f"#### {title}.{name}"
            yield "*A property.*" if is_value else signature(name, getattr(owner, name))
            yield from docstring(text)


def entry(name: str, value: Any) -> Blocks:
    yield f"### {name}"
    if not (inspect.isclass(value) and issubclass(value, Kind | Exception)) and not name.startswith("Setup"):
        yield signature(name, value)
    yield from docstring(value.__doc__)
    if inspect.isclass(value):
        yield from members(value, name)


def api() -> Blocks:
    yield "# Python API"
    yield (
        "These names are the public interface, and later releases keep them working. Anything else may "
        "change. [Your own simulator](../python.md) and [Extending](../extending.md) show them in use."
    )
    for package in (aggregator, *ROLES, formulations):
        yield f"## {package.__name__}"
        for name in package.__all__:
            title = f"Setup of {package.__name__.rpartition('.')[2]}" if name == "Setup" else name
            yield from entry(title, getattr(package, name))
    yield "## What every kind inherits"
    for title, base in (("Settings", Kind), ("State", Stateful)):
        yield f"### {title}"
        yield from docstring(base.__doc__)
        yield from members(base, "kind")


def option_row(parameter: inspect.Parameter) -> list[str]:
    """From the command's own signature, since Typer's classes change between its releases."""
    kind, info = get_args(parameter.annotation)
    name = info.metavar or parameter.name.upper()
    if isinstance(info, typer.models.OptionInfo):
        flag = info.default if isinstance(info.default, str) else f"--{parameter.name.replace('_', '-')}"
        name = flag if kind is bool else f"{flag} {info.metavar or 'VALUE'}"
    text = prose(info.help)
    if inspect.isclass(kind) and issubclass(kind, Enum):
        text += f" One of {', '.join(f'`{each}`' for each in kind)}."
    unset = any(parameter.default is each for each in (None, False, parameter.empty))
    return [f"`{name}`", "" if unset else f"`{parameter.default}`", text]


def commands() -> Blocks:
    yield "# Commands"
    yield (
        "`aggregator COMMAND --help` prints the same text. [Runs and comparisons](../studies.md#output) "
        "describes what all commands share: output folders, JSON and the exit status."
    )
    for command in app.registered_commands:
        yield f"## {command.name}"
        for paragraph in docstring(command.callback.__doc__):
            yield re.sub(r"aggregator \w+( (?!\()\S+)*(?=$| \()|--[a-z-]+( \S+=\w+)?", r"`\g<0>`", paragraph)
        parameters = inspect.signature(command.callback).parameters.values()
        yield table(["Argument", "Default", "Meaning"], list(map(option_row, parameters)))


def inner(field: FieldInfo) -> type[Section] | None:
    """The table that a key holds, if it holds one."""
    options = get_args(field.annotation) if type(None) in get_args(field.annotation) else [field.annotation]
    return next((each for each in options if inspect.isclass(each) and issubclass(each, Section)), None)


def key_row(name: str, field: FieldInfo) -> list[str]:
    text = field.description or ""
    options = [
        each for each in (field.annotation, *get_args(field.annotation)) if get_origin(each) is Literal
    ]
    words = [word for each in options[:1] for word in get_args(each) if isinstance(word, str)]
    if len(words) > 1 and not all(f"`{word}`" in text or f"({word})" in text for word in words):
        text += f" One of {', '.join(f'`{word}`' for word in words)}."
    if field.is_required():
        return [f"`{name}`", "required", prose(text)]
    default = to_jsonable_python(field.get_default(call_default_factory=True))
    default = int(default) if isinstance(default, float) and default.is_integer() else default
    shown = re.sub(r'"(\w+)": ', r"\1 = ", json.dumps(default))  # as TOML spells it
    if len(shown) > 40:
        return [f"`{name}`", "", prose(f"{text} Default: `{shown}`.")]
    return [f"`{name}`", "" if default in (None, {}, "") else f"`{shown}`", prose(text)]


def key_table(fields: Mapping[str, FieldInfo]) -> str:
    rows = [key_row(name, field) for name, field in fields.items() if not inner(field)]
    return table(["Key", "Default", "Meaning"], rows)


def keys(schema: type[Section], prefix: str = "", about: str | None = None) -> Blocks:
    yield from docstring(about or vars(schema).get("__doc__"))
    yield key_table(schema.model_fields)
    if issubclass(schema, Choice):
        owners: dict[type[Section], list[str]] = {}
        for name, kind in kinds_of(schema.role).items():
            if is_built_in(kind) and kind.Settings.model_fields:
                owners.setdefault(kind.Settings, []).append(f"`{name}`")
        for settings, names in owners.items():
            yield f"These keys act only under {' or '.join(names)}:"
            yield key_table(settings.model_fields)
    for name, field in schema.model_fields.items():
        if section := inner(field):
            yield f"## [{prefix}{name}]"
            if schema is ServiceKeys and name in ("market", "bid", "weather"):
                yield f"{field.description} Its keys are [those of a scenario](scenario.md#{name})."
            else:
                yield from keys(section, f"{prefix}{name}.", field.description)


def scenario_keys() -> Blocks:
    yield "# Scenario keys"
    yield "[Runs and comparisons](../studies.md#scenarios) explains how to write and change a scenario."
    yield from keys(Scenario)
    yield "## Presets"
    yield "Each preset draws synthetic loads uniformly from these ranges. The heaters are Vrettos et al.'s."
    columns = list(next(iter(PRESETS.values())).ranges)
    rows = [
        [
            f"`{name}`",
            *(" to ".join(f"{end:g}" for end in dict.fromkeys(preset.ranges[key])) for key in columns),
        ]
        for name, preset in PRESETS.items()
    ]
    yield table(["Preset", *(f"`{key}`" for key in columns)], rows)


def settings_file(title: str, guide: str, schema: type[Section]) -> Blocks:
    yield f"# {title}"
    yield f"The file is TOML, and its paths count from its own folder. {guide} explains its use."
    yield from keys(schema)


def from_modules(title: str, about: str, modules: Mapping[str, tuple[str, ...]]) -> Blocks:
    """A format is described where it is read: in Markdown, after the first line of a module's docstring."""
    yield f"# {title}"
    yield about
    for heading, names in modules.items():
        yield f"## {heading}"
        for name in names:
            yield (import_module(f"aggregator.{name}").__doc__ or "").split("\n\n", 1)[1].rstrip()


def examples() -> Blocks:
    yield "# Examples"
    yield "These are in the source's folder `examples`. [Extending](../extending.md) explains their use."
    for path in sorted((Path(__file__).parents[2] / "examples").glob("*.*")):
        yield f"## {path.name}"
        yield f"```{'python' if path.suffix == '.py' else 'toml'}\n{path.read_text(encoding='utf-8')}```"


def pages() -> dict[str, str]:
    found = {
        "api.md": api(),
        "commands.md": commands(),
        "examples.md": examples(),
        "files.md": from_modules("File formats", "[Input files](../inputs.md) introduces these.", FORMATS),
        "messages.md": from_modules(
            "Topics, alarms and the record", "[Running live](../live.md) introduces these.", MESSAGES
        ),
        "scenario.md": scenario_keys(),
        "demand.md": settings_file("Demand scenario keys", "[Total demand](../demand.md)", DemandScenario),
        "service.md": settings_file("Service keys", "[Running live](../live.md)", ServiceKeys),
        "openadr.md": settings_file("OpenADR keys", "[OpenADR](../openadr.md)", OpenAdrKeys),
        "gateway.md": settings_file("Gateway keys", "[Devices](../devices.md)", GatewayKeys),
    }
    notice = "<!-- Generated from the code by `make docs`. Edit the code, and not this file. -->"
    return {name: "\n\n".join([notice, *blocks]) + "\n" for name, blocks in found.items()}


if __name__ == "__main__":
    for name, text in pages().items():
        Path(__file__).with_name(name).write_text(text, encoding="utf-8")
