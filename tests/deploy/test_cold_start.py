"""The manifests' own commands, settings and probes, on a broker that has no topic yet."""

import re
import tomllib
from pathlib import Path

import httpx
import yaml

from testbed.harness import Topic

ROOT = Path(__file__).parents[2]
UNITS = {"Gi": 2**30, "g": 2**30, "Mi": 2**20}


def first_in(name):
    return next(yaml.safe_load_all((ROOT / "deploy" / name).read_text()))


def container(name):
    return first_in(f"kubernetes/{name}.yaml")["spec"]["template"]["spec"]["containers"][0]


def size(text):
    number, unit = re.fullmatch(r"(\d+)(\w+)", text).groups()
    return int(number) * UNITS[unit]


SETTINGS = first_in("kubernetes/settings.yaml")["data"]["spdstream.toml"]


def test_the_first_decision_goes_through_a_ready_replica_to_the_ledger(broker, start, tmp_path):
    topic = Topic(broker, create=False)
    for name in ("settings", "secrets"):
        (tmp_path / name).mkdir()
    for name in ("token", "client-token"):
        (tmp_path / "secrets" / name).write_text(f"the-{name}")
    config = SETTINGS.replace("kafka:9092", topic.address).replace('"transitions', f'"{topic.name}')
    (tmp_path / "settings/spdstream.toml").write_text(config.replace("/etc/spdstream", str(tmp_path)))

    servers = {}
    for name in ("replicas", "learner"):
        servers[name] = start(*(word.replace("/etc/spdstream", str(tmp_path)) for word in container(name)["args"]))
    for name, server in servers.items():
        probe = container(name)["readinessProbe"]["httpGet"]["path"]
        server.until(lambda server=server, probe=probe: server.http.get(probe).status_code == 200)

    with httpx.Client(base_url=servers["replicas"].url, headers={"Authorization": "Bearer the-client-token"}) as http:
        assert http.post("/v1/act", json={"state": "new"}).status_code == 503
        asked = [{"unit": unit, "state": "new", "default": "wait"} for unit in range(300)]
        assert {made["arm"] for made in http.post("/v1/decide", json=asked, timeout=60).json()} == {
            "control",
            "learned",
            "explorer",
        }
        assert http.post("/v1/outcomes", json={"unit": 7, "reward": 3}, timeout=60).status_code == 200
        assert http.get(f"{servers['learner'].url}/v1/export").status_code == 403
    learner = servers["learner"]
    learner.http.headers["Authorization"] = "Bearer the-token"
    learner.until(lambda: [learner.status()["ledger"][kind] for kind in ("decisions", "outcomes")] == [300, 1])


def test_the_learner_gets_its_measured_peak_and_its_ledger_fits_the_volume():
    peaks = re.findall(r"\| ([\d,]+) MB \|", "".join((ROOT / f"docs/{n}.md").read_text() for n in ("ledger", "scale")))
    peak = 1e6 * max(int(found.replace(",", "")) for found in peaks)
    resources, composed = container("learner")["resources"], first_in("compose.yaml")["services"]["learner"]
    assert peak < size(resources["requests"]["memory"]) <= size(resources["limits"]["memory"])
    assert peak < size(composed["mem_reservation"]) <= size(composed["mem_limit"])
    volume = first_in("kubernetes/learner.yaml")["spec"]["volumeClaimTemplates"][0]["spec"]["resources"]["requests"]
    cap = tomllib.loads(SETTINGS)["max_ledger_bytes"]
    assert 2 * cap <= size(volume["storage"]) and str(cap) in composed["environment"]["SPDSTREAM_MAX_LEDGER_BYTES"]
