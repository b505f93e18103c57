"""Writes docs/reference from the code: docstrings, settings, the API's description and the metrics' help."""

import inspect
import re
import tempfile
import threading
from pathlib import Path

import click
import httpx

import spdstream
from spdstream import classic, mdp
from spdstream.cli import settings
from spdstream.cli.commands.run import assembled
from spdstream.cli.main import cli
from spdstream.forecast.estimate import Estimate
from spdstream.learners.protocol import Learner, LiveLearner
from spdstream.service.metrics import make_registry

FOLDER = Path(__file__).parents[1] / "docs" / "reference"
# What a learner offers only to the service.
INTERNAL = {"plan_with", "resume_from", *vars(Learner), *vars(LiveLearner), "exceeded", "survivors", "of"} - {
    "transitions",
    "n_states",
    "n_pairs",
    "learn_many",
    "policy",
    "refine",
}


def page(title, introduction, parts):
    return (
        "\n\n".join([f"# {title}", "<!-- Written by `make docs`. Edit the code instead. -->", introduction, *parts])
        + "\n"
    )


def table(headers, rows):
    cells = [headers, ["---"] * len(headers), *rows]
    return "\n".join("| " + " | ".join(" ".join(c.split()).replace("|", "\\|") for c in row) + " |" for row in cells)


def prose(docstring):
    """A docstring in NumPy's style as Markdown."""
    blocks = []
    for block in docstring.split("\n\n"):
        heading, _, rest = block.partition("\n")
        body = rest.partition("\n")[2] if rest.startswith("---") else block
        if heading == "Parameters":
            body = table(
                ["Parameter", "Meaning"],
                [(f"`{name}`", text) for name, text in re.findall(r"(\S.*)\n((?: .*\n?)+)", body)],
            )
        blocks.append(f"```pycon\n{body}\n```".replace("  # doctest: +SKIP", "") if body.startswith(">>>") else body)
    return "\n\n".join(blocks)


def call(name, function):
    given = (p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values() if p.name != "self")
    return f"`{name}({', '.join(map(str, given))})`"


def members(kind):
    for name, member in inspect.getmembers(kind):
        function = getattr(member, "fget", getattr(member, "func", member))
        own = str(getattr(function, "__module__", "")).startswith("spdstream") and callable(function)
        if own and not name.startswith("_") and (name not in INTERNAL or kind is spdstream.Policy):
            yield (
                f"`{name}`" if function is not member else call(name, member),
                inspect.getdoc(function).split("\n\n>>>")[0],
            )


def python():
    parts = []
    for module in (spdstream, classic, mdp):
        parts.append(f"## `{module.__name__}`")
        for thing in [getattr(module, name) for name in module.__all__] + [Estimate] * (module is spdstream):
            parts += [f"### {thing.__name__}", call(thing.__name__, thing), prose(inspect.getdoc(thing))]
            if inspect.isclass(thing) and (rows := list(members(thing))):
                parts.append(table(["Member", "Meaning"], rows))
    return page("Python reference", "[Python](../python.md) shows how these fit together.", parts)


def commands():
    parts, seen = [], {}
    for name, command in sorted(cli.commands.items(), key=lambda item: (item[0] not in ("fit", "run"), item[0])):
        context, rows, shared = click.Context(command, info_name=f"spdstream {name}"), [], []
        for flag, text in filter(None, (option.get_help_record(context) for option in command.params)):
            if seen.setdefault((flag, text), name) == name:
                rows.append((f"`{flag}`", text))
            else:
                shared.append(f"`{flag.split()[0].rstrip(',')}`")
        parts += [
            f"## {name}",
            f"`spdstream {name} {' '.join(command.collect_usage_pieces(context))}`",
            inspect.cleandoc(command.help),
        ]
        parts += [table(["Flag", "Meaning"], rows)] * bool(rows) + [
            f"It also takes {', '.join(shared)}, as above."
        ] * bool(shared)
    return page(
        "Commands", "A [setting](../service.md#settings) can also be a variable or a key of the config file.", parts
    )


def routes(description):
    parts = []
    for path, methods in sorted(description["paths"].items()):
        for method, about in methods.items():
            parts += [f"## {method.upper()} {path}", about["description"]]
            if query := [f"`{parameter['name']}`" for parameter in about.get("parameters", ())]:
                parts.append(f"The query may hold {', '.join(query)}.")
            body = about.get("requestBody", {}).get("content", {}).get("application/json", {}).get("schema", {})
            if fields := dict.fromkeys(fields_of(body, description)):
                parts.append(f"The body's fields are {', '.join(f'`{name}`' for name in fields)}.")
    return page("HTTP routes", "`/openapi.json` gives the same with full schemas, and `/` is the dashboard.", parts)


def fields_of(schema, description):
    if "$ref" in schema:
        schema = description["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
    yield from schema.get("properties", ())
    for choice in (*schema.get("anyOf", ()), *schema.get("oneOf", ())):
        yield from fields_of(choice, description)


def metrics(status):
    def families(role):
        registry, latency = make_registry(lambda: status | {"role": role})
        for family in registry.collect():
            labels = getattr(family, "_labelnames", latency._labelnames)
            if "_process_" not in family.name:
                name = family.name.removeprefix("spdstream_") + "_total" * (family.type == "counter")
                yield f"`{name}`", ", ".join(f"`{label}`" for label in labels), family.documentation

    shared, headers = sorted(families("replica")), ["Name", "Labels", "Meaning"]
    introduction = (
        "`GET /metrics` needs no token. Every name starts with `spdstream_`, and the usual `process_*` metrics are "
        "there too. Counts of transitions and records survive restarts. [Deployment](../deploy.md) has the alerts."
    )
    own = sorted(set(families("learner")) - set(shared))
    return page(
        "Metrics",
        introduction,
        ["## Learners and replicas", table(headers, shared), "## Learners only", table(headers, own)],
    )


def pages():
    with tempfile.TemporaryDirectory() as folder:
        with assembled(settings.Run(state_dir=folder, port=0), threading.Event()) as running:
            description, status = (httpx.get(running.url + path).json() for path in ("/openapi.json", "/v1/status"))
        return {"python": python(), "commands": commands(), "http": routes(description), "metrics": metrics(status)}


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, text in pages().items():
        (FOLDER / f"{name}.md").write_text(text)
