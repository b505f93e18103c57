"""Lists the names that programs may rely on. At a release, `python -m tests.promises.offered` prints them."""

import inspect
import json
import tempfile

from prometheus_client.parser import text_string_to_metric_families

import spdstream
from spdstream import classic, mdp
from spdstream.cli.main import cli
from testbed.harness import Server


def flags():
    for name, command in cli.commands.items():
        for parameter in command.params:
            yield from (f"{name} {flag}" for flag in parameter.opts + parameter.secondary_opts)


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


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, Server("run", "--state-dir", folder, "--publish-every", 1) as server:
        print(json.dumps({"flags": sorted(flags()), "python": sorted(python()), **served(server)}, indent=0))
