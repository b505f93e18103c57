"""The manifests on a real API server and etcd. There is no node, so pods are admitted but never run."""

import json
import secrets
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest
import trustme
import yaml

from deploy.kafka.broker import CACHE, free_port
from testbed.harness import wait_for

MANIFESTS = Path(__file__).parents[2] / "deploy/kubernetes"
PROGRAMS = CACHE / "kubernetes/bin"
APPLY = ("apply", "--validate=strict", "--warnings-as-errors", "-f")


@pytest.fixture(scope="module")
def kubectl(tmp_path_factory):
    folder, token = tmp_path_factory.mktemp("kubernetes"), secrets.token_hex()
    store, peers, port = f"http://127.0.0.1:{free_port()}", f"http://127.0.0.1:{free_port()}", free_port()
    (folder / "tokens.csv").write_text(f"{token},test,1,system:masters\n")
    (folder / "config").touch()
    trustme.CA().private_key_pem.write_to_path(folder / "key.pem")
    etcd = {"listen-client-urls": store, "advertise-client-urls": store, "listen-peer-urls": peers}
    api_server = {
        "etcd-servers": store,
        "bind-address": "127.0.0.1",
        "advertise-address": "127.0.0.1",
        "endpoint-reconciler-type": "none",  # which would refuse an address on loopback
        "secure-port": port,
        "cert-dir": folder,
        "token-auth-file": "tokens.csv",
        "service-account-issuer": "test",
        "service-account-key-file": "key.pem",
        "service-account-signing-key-file": "key.pem",
        "service-cluster-ip-range": "10.96.0.0/24",
    }

    def run(*words, stdin=None):
        server = [f"--server=https://127.0.0.1:{port}", f"--token={token}", "--certificate-authority=apiserver.crt"]
        command = [PROGRAMS / "kubectl", "--kubeconfig=config", "--cache-dir=cache", *server, *words]
        return subprocess.run(command, cwd=folder, input=stdin, capture_output=True, text=True)

    with ExitStack() as stack:
        log = stack.enter_context((folder / "log").open("w"))
        for name, settings in (("etcd", etcd), ("kube-apiserver", api_server)):
            command = [PROGRAMS / name, *(f"--{flag}={value}" for flag, value in settings.items())]
            process = stack.enter_context(subprocess.Popen(command, cwd=folder, stdout=log, stderr=log))
            stack.callback(process.kill)
        wait_for(lambda: run("get", "--raw=/readyz").stdout == "ok", 180, (folder / "log").read_text)
        levels = (f"pod-security.kubernetes.io/{mode}=restricted" for mode in ("enforce", "warn"))
        assert run("label", "namespace", "default", *levels).returncode == 0
        assert run("create", "serviceaccount", "default").returncode == 0
        yield run


def test_the_manifests_apply_twice_under_strict_validation(kubectl):
    for created in (6, 0):
        done = kubectl(*APPLY, MANIFESTS)
        assert done.returncode == 0 and len(done.stdout.splitlines()) == 6, done.stderr
        assert done.stdout.count("created") == created


def test_their_pods_are_admitted_under_the_restricted_standard(kubectl):
    for name in ("learner", "replicas"):
        spec = next(yaml.safe_load_all((MANIFESTS / f"{name}.yaml").read_text()))["spec"]
        pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name}, "spec": spec["template"]["spec"]}
        for claim in (template["metadata"]["name"] for template in spec.get("volumeClaimTemplates", ())):
            pod["spec"]["volumes"].append({"name": claim, "persistentVolumeClaim": {"claimName": claim}})
        assert (done := kubectl(*APPLY, "-", stdin=json.dumps(pod))).returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("right", "wrong", "named"),
    [("readOnly:", "readonly:", "unknown field"), ("runAsNonRoot: true", "runAsNonRoot: false", "PodSecurity")],
)
def test_a_fault_would_be_noticed(kubectl, right, wrong, named):
    done = kubectl(
        *APPLY, "-", "--dry-run=server", stdin=(MANIFESTS / "replicas.yaml").read_text().replace(right, wrong)
    )
    assert done.returncode and named in done.stderr
