"""Makes flags of settings, and gathers their values: flags over variables over the config file."""

import difflib
import functools
import json
import os
import tomllib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import click
from click.core import ParameterSource
from pydantic import SecretStr, ValidationError
from pydantic.fields import FieldInfo

from spdstream.cli.settings import ALL_COMMANDS, BudgetSettings, Settings
from spdstream.data.limits import quoted

PREFIX = "SPDSTREAM_"
_FIELDS = {name: field for model in ALL_COMMANDS for name, field in model.model_fields.items()}
_SECRETS = [name for name, field in _FIELDS.items() if SecretStr in get_args(field.annotation)]
_KNOWN = {*_FIELDS, *(f"{name}_file" for name in _SECRETS)}
_PLURALS = {"topics": "topic", "bins": "bin", "budget": "budgets", "caps": "cap"}

Given = dict[str, tuple[Any, str]]  # each value, and how its user spelt the setting


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _option(name: str, field: FieldInfo) -> Callable[[Any], Any]:
    if name in _SECRETS:  # a flag would show the secret to every user of the machine
        text = f"A file that holds {field.description}. Or set {PREFIX}{name.upper()}."
        return click.option(_flag(f"{name}_file"), metavar="PATH", help=text)
    if field.annotation is bool:
        return click.option(f"{_flag(name)}/{_flag('no_' + name)}", default=field.default, help=field.description)
    kinds = (field.annotation, *get_args(field.annotation))
    choices = next((f"[{'|'.join(get_args(kind))}]" for kind in kinds if get_origin(kind) is Literal), None)
    choices = {"rollout": "X|auto", "max_loss": "X|auto|off"}.get(name, choices)
    metavar = choices or next(
        (word for kind, word in ((int, "N"), (float, "X"), (Path, "PATH")) if kind in kinds), "TEXT"
    )
    default = field.default[0] if isinstance(field.default, list) and field.default else field.default
    shown = (
        ""
        if field.is_required() or default in (None, [], {})
        else f"  [default: {default:g}]"
        if type(default) is float
        else f"  [default: {default}]"
    )
    several = get_origin(field.annotation) in (list, dict)
    return click.option(_flag(name), metavar=metavar, multiple=several, help=f"{field.description}{shown}")


def with_settings(model: type[Settings], hidden: Iterable[str] = ()) -> Callable[[Any], Any]:
    """Give a command the model's flags. It receives them as its first argument, already checked."""
    fields = {name: field for name, field in model.model_fields.items() if name not in ("budgets", *hidden)}

    def decorate(command: Callable[..., None]) -> Any:
        @functools.wraps(command)
        def gathered(config: str | None, **arguments: Any) -> None:
            context, flags = click.get_current_context(), {}
            for name in (f"{name}_file" if name in _SECRETS else name for name in fields):
                value = arguments.pop(name)
                if context.get_parameter_source(name) is ParameterSource.COMMANDLINE:
                    flags[name] = (value, _flag(name))
            config = config or os.environ.get(f"{PREFIX}CONFIG")
            command(
                _checked(model, [_from_file(Path(config)) if config else {}, _from_environment(), flags]), **arguments
            )

        for name, field in reversed(fields.items()):
            gathered = _option(name, field)(gathered)
        return click.option("--config", metavar="PATH", help="A TOML file with any of these settings.")(gathered)

    return decorate


def _unknown(name: str, known: Iterable[str]) -> str:
    return f"is not a setting; the nearest is {difflib.get_close_matches(name, known, 1, 0)[0]}"


def read_text(path: Path) -> str:
    data = path.read_bytes()
    try:
        return data.decode(json.detect_encoding(data))
    except UnicodeError:
        raise ValueError(f"{path} is not UTF-8 text") from None


def _from_file(path: Path) -> Given:
    try:
        table = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
    given = {}
    for key, value in table.items():
        name = _PLURALS.get(key, key.replace("-", "_"))
        if isinstance(value, dict) and name not in ("bin", "budgets", "action_cost"):
            raise ValueError(f"{path}: settings go at the top of the file, not in a table such as {quoted(key)}")
        if name not in _KNOWN:
            raise ValueError(f"{path}: {quoted(key)} {_unknown(name, _KNOWN)}")
        given[name] = (value, f"{path}: {key}")
    return given


def _from_environment() -> Given:
    given = {}
    for variable, text in os.environ.items():
        name = variable.removeprefix(PREFIX).lower()
        if not variable.startswith(PREFIX) or not text or name == "config":
            continue
        if name in _KNOWN:
            try:
                is_list = (
                    text.startswith("[") and name in _FIELDS and get_origin(_FIELDS[name].annotation) in (list, dict)
                )
                given[name] = (json.loads(text) if is_list else text, variable)
            except ValueError:
                given[name] = (text, variable)
        # Kubernetes and users set other variables with this prefix, so only a near miss is taken for a slip.
        elif near := difflib.get_close_matches(name, _KNOWN, 1, 0.8):
            raise ValueError(f"{variable} is not a setting; the nearest is {PREFIX}{near[0].upper()}")
    return given


def _checked(model: type[Settings], layers: list[Given]) -> Settings:
    given: Given = {}
    for layer in layers:
        for name in _SECRETS:
            if f"{name}_file" in layer and name in model.model_fields:
                path, spelt = layer[f"{name}_file"]
                layer[name] = (read_text(Path(str(path))).strip(), spelt)
                if not layer[name][0]:
                    raise ValueError(f"{spelt}: {path} is empty")
        given |= {name: item for name, item in layer.items() if name in model.model_fields}
    try:
        return model(**{name: value for name, (value, _) in given.items()})
    except ValidationError as error:
        problem = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
        name, inside = str(problem["loc"][0]), problem["loc"][1:]
        if name not in given:
            raise ValueError(f"{_flag(name)} is needed. {model.model_fields[name].description}") from None
        where = " ".join([given[name][1], *(quoted(part) for part in inside if isinstance(part, str))])
        if problem["type"] == "extra_forbidden":
            raise ValueError(f"{where} {_unknown(str(inside[-1]), BudgetSettings.model_fields)}") from None
        got = "" if name in _SECRETS or problem["type"] == "missing" else f"; got {quoted(problem['input'])}"
        cause = problem["msg"].removeprefix("Value error, ").partition(", unable")[0]
        raise ValueError(f"{where}: {cause[0].lower()}{cause[1:]}{got}") from None
