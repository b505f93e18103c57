"""Lists what is offered. At a release, `python -m tests.promises.offered` prints the part that the manual shows."""

import inspect
import json
import re
import tempfile
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

import spdstream
from spdstream import classic, mdp
from spdstream.cli.main import cli
from testbed.harness import Server


def flags():
    for name, command in cli.commands.items():
        for parameter in command.params:
            yield from (f"{name} {flag}" for flag in parameter.opts + parameter.secondary_opts if flag[0] == "-")


def _arguments(name, function):
    yield name
    if inspect.isfunction(function) or inspect.ismethod(function):
        for place, argument in enumerate(inspect.signature(function).parameters):
            yield f"{name}({place}: {argument})"


def python():
    for module in (spdstream, classic, mdp):
        for name in module.__all__:
            thing, where = getattr(module, name), f"{module.__name__}.{name}"
            yield from _arguments(where, thing.__init__ if inspect.isclass(thing) else thing)
            for member, value in inspect.getmembers(thing) if inspect.isclass(thing) else ():
                home = str(getattr(getattr(value, "fget", value), "__module__", ""))
                if home.startswith("spdstream") and not member.startswith("_"):
                    yield from _arguments(f"{where}.{member}", value)


def _paths(value, prefix):
    for key, part in value.items() if isinstance(value, dict) else ():
        yield prefix + key
        yield from _paths(part, f"{prefix}{key}.")


def served(server):
    """Of a table learner that has published, after one decision."""
    server.post([["low", "order", "low", 1.0]] * 10)
    server.http.post("/v1/decide", json={"state": "low", "unit": 1, "default": "order"}).raise_for_status()
    server.published(10)
    server.until(lambda: server.status()["policy"]["rollout"])
    paths = server.http.get("/openapi.json").json()["paths"]
    families = text_string_to_metric_families(server.http.get("/metrics").text)
    return {
        "routes": sorted(f"{method.upper()} {path}" for path, methods in paths.items() for method in methods),
        "status": sorted(_paths(server.status(), "")),
        "metrics": sorted(family.name for family in families),
    }


def shown(names, manual):
    """Those whose every word the manual has. A member must be in the reference, under its class."""
    reference = (manual / "reference/python.md").read_text()
    words = set(re.findall(r"[\w-]+", " ".join(page.read_text() for page in manual.rglob("*.md"))))
    sections = dict(re.findall(r"^### (\w+)\n(.*?)(?=^##|\Z)", reference, re.MULTILINE | re.DOTALL))

    def is_shown(kind, name):
        if kind == "python" and (member := re.search(r"\.([A-Z]\w+)\.(\w+)", name)):
            return re.search(rf"`{member[2]}\b", sections.get(member[1], ""))
        return kind in ("python", "routes", "metrics") or words >= set(re.findall(r"[\w-]+", name))

    return {kind: sorted(name for name in own if is_shown(kind, name)) for kind, own in names.items()}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, Server("run", "--state-dir", folder, "--publish-every", 1) as server:
        print(json.dumps(shown({"flags": flags(), "python": python(), **served(server)}, Path("docs")), indent=0))
