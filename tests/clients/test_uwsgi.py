"""Real uWSGI, which forks its workers without telling Python."""

import subprocess
import sys
from contextlib import closing
from importlib.util import find_spec
from socket import create_server

import httpx

from spdstream.policy.snapshot import Rollout
from testbed.harness import wait_for
from tests.clients.test_actions import preferring
from tests.conftest import require

FLAGS = "--master --processes 2 --enable-threads --die-on-term --need-app --worker-reload-mercy 2 --wsgi-file shop.py"
APP = """
import json, os, random, threading
from spdstream import PolicyClient

client = PolicyClient({url!r}, refresh_every=0.05)
assert threading.active_count() == 1, "a thread in the master can hang its workers"

def application(environ, start):
    answer = [os.getpid()]
    if environ["PATH_INFO"] == "/decide":
        choice = client.decide("s", 42, default="none")
        answer += [choice.arm, choice.decision_id, random.random()]
    start("200 OK", [])
    return [json.dumps(answer).encode()]
"""


def test_workers_see_the_off_switch_and_share_neither_ids_nor_draws(receiver, tmp_path):
    require(find_spec("pyuwsgi"), "this needs uWSGI, which is in the extra `test`")
    policy = preferring("coupon", "none")
    receiver.host.serve(policy.amended(version=1, rollout=Rollout(1, 0)))
    (tmp_path / "shop.py").write_text(APP.format(url=receiver.url))
    with closing(create_server(("127.0.0.1", 0))) as first, closing(create_server(("127.0.0.1", 0))) as second:
        flags = FLAGS.split()
        for place, socket in enumerate((first, second)):  # one for each worker
            flags += ["--http-socket", f"fd://{socket.fileno()}", "--map-socket", f"{place}:{place + 1}"]
        command = [sys.executable, "-c", "import pyuwsgi; pyuwsgi.run()", *flags]
        server = subprocess.Popen(command, cwd=tmp_path, pass_fds=(first.fileno(), second.fileno()))

        def visit(socket, path="decide"):
            return httpx.get(f"http://127.0.0.1:{socket.getsockname()[1]}/{path}", timeout=30).json()

        try:
            visit(second, "ready")
            busy = visit(first)
            assert busy[1] == "learned"
            receiver.host.serve(policy.amended(version=2, rollout=Rollout(0, 0)))
            wait_for(lambda: visit(first)[1] == "control")
            idle = visit(second)  # its first decision
            assert idle[1] == "control"
            assert all(one != other for one, other in zip(busy, idle, strict=True))
            wait_for(lambda: {busy[2], idle[2]} <= {record["decision_id"] for record in receiver.records})
        finally:
            server.terminate()
            server.wait()
