import json
import re
import shutil
import subprocess
import sys
import tomllib
from contextlib import suppress
from pathlib import Path

import httpx
import pyarrow as pa
import pyarrow.parquet
import pytest
import yaml

from deploy.kafka.broker import free_port
from spdstream.cli import main, settings
from testbed.environments import with_declared_dependencies
from testbed.harness import demo_until, environment, wait_for
from tests.samples import garnet_rows

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
RULES = yaml.safe_load((DEPLOY / "prometheus/alerts.yaml").read_text())["groups"][0]["rules"]
IMPORT_EVERYTHING = """
import importlib, importlib.util, pkgutil, spdstream, spdstream_connectors

assert importlib.util.find_spec("pandas") is None
of_extras = ("__main__", "avro", "protobuf", "proto_files", "openfeature", "spark")
for package in (spdstream, spdstream_connectors):
    print(package.__file__)
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        if not module.name.endswith(of_extras):
            importlib.import_module(module.name)
"""


def passes(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def tool(name):
    return Path(sys.executable).with_name(name)


def test_the_dockerfile_compose_file_and_manifests_are_valid():
    passes(tool("hadolint"), DEPLOY / "Dockerfile")
    passes(tool("check-jsonschema"), "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml")
    manifests = sorted((DEPLOY / "kubernetes").glob("*.yaml"))
    assert passes(tool("kubernetes-validate"), "--strict", *manifests).count(" passed for resource ") == 6


def test_the_commands_and_settings_in_them_exist():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    documents = [
        item for path in (DEPLOY / "kubernetes").glob("*.yaml") for item in yaml.safe_load_all(path.read_text())
    ]
    pods = [item["spec"]["template"]["spec"] for item in documents if "template" in item.get("spec", {})]
    commands = [
        services["learner"]["command"],
        services["simulator"]["command"],
        *(p["containers"][0]["args"] for p in pods),
    ]
    assert {main.cli.commands[name].make_context(name, flags).info_name for name, *flags in commands} == {
        "run",
        "serve",
        "simulate",
    }
    config = tomllib.loads(next(item for item in documents if item["kind"] == "ConfigMap")["data"]["spdstream.toml"])
    assert config.pop("token_file") != config.pop("client_token_file")
    assert settings.Run(**config).topic == ["transitions"]


def test_the_alerts_pass_their_unit_tests_and_have_runbook_entries(prometheus):
    passes("promtool", "check", "config", "prometheus.yml", cwd=DEPLOY / "prometheus")
    passes("promtool", "test", "rules", "alerts_test.yaml", cwd=DEPLOY / "prometheus")
    for rule in RULES:
        assert f"alertname: {rule['alert']}\n" in (DEPLOY / "prometheus/alerts_test.yaml").read_text()
        assert f"## {rule['alert']}\n" in (ROOT / "docs/runbook.md").read_text()


def test_a_real_prometheus_scrapes_every_metric_that_is_queried(prometheus, start, tmp_path):
    (tmp_path / "settings.toml").write_text('[[budgets]]\nname = "first"\ncosts = {0 = 1}\nlimit = 0.1\n')
    flags = ("--config", "settings.toml", "--max-loss", 100, "--segments", "plan")
    server = start("run", *flags, env={"SPDSTREAM_TOKEN": "for-the-segments"})
    for total in (2000, 4000):
        server.post(garnet_rows(2000, total)), server.published(total)
    metrics = server.http.get("/metrics").text
    passes("promtool", "check", "metrics", input=metrics)
    assert server.metric("ledger_bytes") == 0  # by which the alerts know an empty ledger
    documented = (ROOT / "docs/reference/metrics.md").read_text()
    for name in re.findall(r"# TYPE (\S+)", metrics):
        assert name.startswith("spdstream_")
        assert (
            name.startswith("spdstream_process_")
            or name.endswith("_created")
            or f"`{name.removeprefix('spdstream_')}`" in documented
        )

    # The experiment's metrics exist only once there is one.
    server.http.post(
        "/v1/decide", json=[{"unit": u, "state": 0, "default": 0, "allowed": [0], "time": 1} for u in range(800)]
    )
    paid = [{"unit": u, "reward": u % 7, "time": 200_000, "metrics": {"orders": u % 2}} for u in range(800)]
    server.http.post("/v1/outcomes", json=paid)
    server.until(lambda: server.metric("experiment_rate_high") is not None and server.metric("rollout_learned"))

    config = (
        (DEPLOY / "prometheus/prometheus.yml").read_text().replace("learner:8000", server.url.removeprefix("http://"))
    )
    config = config.replace("15s", "300ms").replace("alerts.yaml", str(DEPLOY / "prometheus/alerts.yaml"))
    config += "    authorization: {credentials: for-the-segments}\n"
    (tmp_path / "prometheus.yml").write_text(config)
    address = f"127.0.0.1:{free_port()}"
    process = subprocess.Popen(
        ["prometheus", "--config.file=prometheus.yml", f"--web.listen-address={address}", "--storage.tsdb.path=series"],
        cwd=tmp_path,
        stderr=subprocess.DEVNULL,
    )

    def query(expression):
        return (
            httpx.get(f"http://{address}/api/v1/query", params={"query": expression})
            .raise_for_status()
            .json()["data"]["result"]
        )

    def scraped_twice():
        with suppress(httpx.HTTPError):
            return query("rate(spdstream_transitions_total[1m])")

    try:
        wait_for(scraped_twice)
        assert query("spdstream_transitions_total")[0]["value"][1] == "4000"
        panels = json.loads((DEPLOY / "grafana/dashboard.json").read_text())["panels"]
        for target in (target for panel in panels for target in panel["targets"]):
            assert query(target["expr"].replace("$__rate_interval", "1m").replace("$job", ".*")), target
        # The learned arm could only take the budget's action, against a limit of a tenth.
        firing, disk = {"SpdstreamBudgetOverspent"}, shutil.disk_usage(tmp_path)
        if disk.free < 0.1 * disk.total:
            firing.add("SpdstreamDiskNearlyFull")
        for rule in RULES:
            assert bool(query(rule["expr"])) == (rule["alert"] in firing), rule
            assert all(query(name) for name in re.findall(r"spdstream_\w+", rule["expr"])), rule
    finally:
        process.kill()
        process.wait()


@pytest.mark.timeout(600)
def test_the_wheel_runs_the_demo_outside_the_checkout(tmp_path):
    """With nothing but the declared dependencies, so that no need for a library of the tests can hide."""
    passes(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    programs = with_declared_dependencies(next(tmp_path.glob("*.whl")), tmp_path / "venv")
    inside = {"cwd": tmp_path, "env": environment(PYTHONPATH="")}
    assert passes(programs / "python", "-c", IMPORT_EVERYTHING, **inside).count(str(tmp_path)) == 2
    passes(programs / "python", "-m", "spdstream.cli.warm_up", **inside)
    compiled = set(tmp_path.rglob("spdstream*/**/*.nbc"))
    assert "Dashboard" in demo_until([programs / "spdstream", "demo"], 0.4, **inside)
    assert compiled and set(tmp_path.rglob("spdstream*/**/*.nbc")) == compiled  # the warm-up left nothing to compile
    assert "INSERT INTO" in passes(programs / "spdstream", "flink", "--kafka", "kafka:9092", **inside)

    log = {"state": [1, 2], "action": ["a", "b"], "reward": [0, 1], "at": pa.array([1, 2], pa.timestamp("ns", "CET"))}
    pyarrow.parquet.write_table(pa.table(log), tmp_path / "log.parquet")
    assert "Read 2 " in passes(programs / "spdstream", "fit", "log.parquet", "--one-step", "--time", "at", **inside)
    assert "`state`" in passes(programs / "spdstream", "show", "policy.json", "--sql", "--dialect", "mysql", **inside)
