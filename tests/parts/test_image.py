"""The Dockerfile's steps without Docker: each stage is a copy of a new Debian, and each step runs inside it."""

import json
import os
import re
import shlex
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from deploy.kafka.broker import free_port
from testbed.harness import Server
from tests.samples import garnet_rows

ROOT = Path(__file__).parents[2]
# What the base image has too, though its Python is a build of its own.
BASE_PACKAGES = "ca-certificates,python3,python3-venv,python-is-python3"
TO_REACH_THE_NETWORK = ("etc/hosts", "etc/resolv.conf", "etc/ssl/certs/ca-certificates.crt")
pytestmark = pytest.mark.timeout(3600)


class Stage:
    def __init__(self, base, root):
        subprocess.run(["cp", "-a", base, root], check=True)
        self.root, self.user, self.folder, self.commands = root, "0", "/", {}
        self.env = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", "LANG": "C.UTF-8"}

    def inside(self, *words):
        isolated = ["unshare", "--pid", "--kill-child", "--mount-proc", f"--root={self.root}", f"--wd={self.folder}"]
        variables = (f"{name}={value}" for name, value in self.env.items())
        return [*isolated, f"--setuid={self.user}", f"--setgid={self.user}", "env", "-i", *variables, *map(str, words)]

    def at(self, path):
        return self.root / os.path.join(self.folder, path).lstrip("/")

    def follow(self, instruction, text, stages):
        match instruction, shlex.split(text):
            case "RUN", _:
                trusted = "PIP_CERT=/etc/ssl/certs/ca-certificates.crt"
                subprocess.run(self.inside("env", trusted, "sh", "-c", text), check=True)
            case "WORKDIR", [folder]:
                self.folder = folder
                self.at(".").mkdir(parents=True, exist_ok=True)
            case "COPY", [".", target]:
                copy_context(self.at(target))
            case "COPY", [stage, source, target]:
                source = stages[stage.removeprefix("--from=")].at(source)
                subprocess.run(["cp", "-a", source, self.at(target)], check=True)
            case "ENV", pairs:
                self.env |= dict(pair.replace("$PATH", self.env["PATH"]).split("=", 1) for pair in pairs)
            case "USER", [user]:
                self.user = user
            case "ENTRYPOINT" | "CMD" | "HEALTHCHECK", _:
                self.commands[instruction] = json.loads(text[text.index("[") :])
            case _:
                assert instruction in ("VOLUME", "EXPOSE"), f"{instruction} {text} is not followed here"


def copy_context(target):
    for name in re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE):
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, target / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy2(ROOT / name, target / name)


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    assert os.geteuid() == 0 and shutil.which("debootstrap"), "this needs root, and debootstrap"
    folder, stages = tmp_path_factory.mktemp("image"), {}
    base = folder / "base"
    subprocess.run(["debootstrap", "--variant=minbase", f"--include={BASE_PACKAGES}", "bookworm", base], check=True)
    for name in TO_REACH_THE_NETWORK:
        with suppress(FileNotFoundError):
            shutil.copy(f"/{name}", base / name)
    steps = re.findall(r"^([A-Z]+) (.+)", (ROOT / "deploy/Dockerfile").read_text().replace("\\\n", ""), re.MULTILINE)
    for instruction, text in steps:
        if instruction == "FROM":
            stage = stages[text.split()[-1]] = Stage(base, folder / str(len(stages)))
        else:
            stage.follow(instruction, text, stages)
    return stage


def test_no_module_is_compiled_again_at_start(image):
    """The image's user may not write bytecode, so what is stale would be compiled at every start."""
    script = "import spdstream.cli.commands.run, spdstream_connectors.kafka.source"
    said = subprocess.run(image.inside("python", "-v", "-c", script), capture_output=True, text=True, check=True).stderr
    assert "spdstream/__pycache__" in said and "bytecode is stale" not in said
    assert "could not create '/opt" not in said


def test_it_learns_and_is_healthy_with_no_loop_left_to_compile(image):
    def launch(arguments, **options):
        return subprocess.Popen(image.inside(*image.commands["ENTRYPOINT"], *arguments), **options)

    port, compiled = free_port(), set(image.at(image.env["NUMBA_CACHE_DIR"]).rglob("*.nbc"))
    image.env |= {"SPDSTREAM_HOST": "127.0.0.1"}
    with Server(*image.commands["CMD"], "--port", port, "--publish-every", 1, launch=launch) as server:
        server.post(garnet_rows(2000)), server.published(2000)
        check = [word.replace(":8000", f":{port}") for word in image.commands["HEALTHCHECK"]]
        subprocess.run(image.inside(*check), check=True)
    assert compiled and set(image.at(image.env["NUMBA_CACHE_DIR"]).rglob("*.nbc")) == compiled
    assert image.at("/var/lib/spdstream/policy.json").stat().st_uid == int(image.user) > 0
