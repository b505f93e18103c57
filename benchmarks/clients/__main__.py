"""`python -m benchmarks.clients [size] [speed] [shops]`. It fails if a target is missed."""

import json
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import threading
from contextlib import closing
from pathlib import Path

from benchmarks.report import table
from spdstream import Limits
from spdstream.policy.snapshot import Rollout
from spdstream.service.replica import Replica
from spdstream.web.app import create_app
from spdstream.web.deciding import Recording
from spdstream.web.server import Listener
from testbed.harness import Server, environment
from testbed.systems import worlds
from testbed.systems.raw_logs import action_labels, learned

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
TYPESCRIPT = ROOT / "clients/typescript"
DECISIONS, RUNS = 100_000, 3


def run(*command, cwd):
    variables = environment(PYTHONPATH="", PYTHONDONTWRITEBYTECODE="")
    return subprocess.check_output(list(map(str, command)), cwd=cwd, env=variables, text=True).strip()


def install(folder):
    """Builds both packages, and installs them in `folder` as an application would."""
    run(sys.executable, "-m", "build", "-o", folder, ROOT / "clients/python", cwd=folder)
    run(sys.executable, "-m", "venv", "--without-pip", "venv", cwd=folder)
    pip = (sys.executable, "-m", "pip", "--python", "venv", "install", "-q", "--disable-pip-version-check")
    run(*pip, "-c", ROOT / "constraints.txt", *folder.glob("*.whl"), cwd=folder)
    run("npm", "install", "--ignore-scripts", cwd=TYPESCRIPT)
    run("npm", "pack", "--silent", "--pack-destination", folder, cwd=TYPESCRIPT)
    (folder / "package.json").write_text('{"type": "module"}')
    run("npm", "install", "--offline", "--no-audit", *folder.glob("*.tgz"), cwd=folder)


def size(folder):
    places = {"Python": folder / "venv/lib", "TypeScript": folder / "node_modules"}
    sizes = {name: sum(f.stat().st_size for f in path.rglob("*") if f.is_file()) / 1e6 for name, path in places.items()}
    table(["Client", "Megabytes installed"], [[name, f"{megabytes:.2f}"] for name, megabytes in sizes.items()])
    assert sizes["Python"] < 20 and not list(places["Python"].rglob("numpy"))


def speed(folder):
    """On the real routes, with a store that only counts. The time includes making and sending the records."""
    world, host, stored = worlds.retention(), Replica(), []
    host.serve(learned(world, world.log(30_000, 0)).policy().amended(rollout=Rollout(0.5)))
    states = [dict(zip(world.columns, row, strict=True)) for row in world.log(DECISIONS, 1)[0].tolist()]
    (folder / "asked.json").write_text(json.dumps({"states": states, "allowed": list(action_labels(world))}))
    programs = {"Python": ("venv/bin/python", "decide.py"), "TypeScript": ("node", "decide.mjs")}
    rates = {name: [] for name in programs}
    app = create_app(host, Limits(), recording=Recording(lambda records: stored.append(len(records))))
    with closing(Listener("127.0.0.1", 0)) as listener, listener.serving(app, threading.Event()):
        for name, (interpreter, program) in [*programs.items()] * RUNS:
            shutil.copy(HERE / program, folder)
            rates[name].append(float(run(interpreter, program, listener.url, "asked.json", cwd=folder)))
    assert sum(stored) == len(programs) * RUNS * DECISIONS
    python, typescript = map(statistics.median, rates.values())
    cells = [len(host.served.policy.states), f"{python:,.0f}", f"{typescript:,.0f}", f"{typescript / python:.2f}"]
    table(["Rules", "Python's decisions a second", "TypeScript's", "Ratio"], [list(map(str, cells))])
    assert typescript >= python


def shops(folder):
    """The learner's flags and the Python shop are taken from the rollout guide."""
    guide = (ROOT / "docs/rollout.md").read_text()
    flags = re.search(r"^spdstream run (.*) &$", guide, re.MULTILINE)[1].split()
    script = re.search(r'title="shop.py"\n(.*?)```', guide, re.DOTALL)[1]
    shutil.copy(TYPESCRIPT / "examples/shop.ts", folder)
    options = ("--strict", "--module", "nodenext", "--types", "node", "--typeRoots", TYPESCRIPT / "node_modules/@types")
    run(TYPESCRIPT / "node_modules/.bin/tsc", *options, "shop.ts", cwd=folder)
    rows = []
    for name, command in {"Python": ("venv/bin/python", "shop.py"), "TypeScript": ("node", "shop.js")}.items():
        with Server("run", *flags, "--state-dir", folder / name) as learner:
            (folder / "shop.py").write_text(script.replace("http://127.0.0.1:8000", learner.url))
            said, status = run(*command, learner.url, cwd=folder), learner.status()
        rows.append([name, said, str(status["rejected"]), str(status["recording"]["lost"])])
    table(["Client", "Its shop said", "Records refused", "Lost"], rows)
    assert all(said.startswith("The gain is proven") and refused == lost == "0" for _, said, refused, lost in rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (size, speed, shops)}
    chosen = [parts[name] for name in sys.argv[1:] or parts]
    with tempfile.TemporaryDirectory() as outside:
        install(Path(outside))
        for part in chosen:
            part(Path(outside))
