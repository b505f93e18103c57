"""Starts the command by forking a process that has imported its libraries, which take most of each start.

The copy imports spdstream itself, and runs and exits as `python -m spdstream` does. It shares its parent's hash seed,
and cannot heed the variables that Python reads at its start. The salts that it draws follow from the test's
folder and the number of starts there, so that a test meets the same arms in every run.
"""

import gc
import importlib
import json
import os
import random
import runpy
import secrets
import select
import signal
import socket
import subprocess
import sys
from collections import Counter
from contextlib import suppress

LIBRARIES = ["river.drift", "lightgbm", "numba", "fastapi", "uvicorn", "httpx", "kafka", "pyarrow.csv", "rich.table"]


class Forked:
    """As much of `subprocess.Popen` as the tests use."""

    def __init__(self, channel):
        self._channel, self.pid, self.returncode = channel, int(channel.recv(20)), None

    def poll(self, timeout=0):
        if self.returncode is None and select.select([self._channel], [], [], timeout)[0]:
            with self._channel:
                self.returncode = int(self._channel.recv(20))
        return self.returncode

    def wait(self, timeout=None):
        if self.poll(timeout) is None:
            raise subprocess.TimeoutExpired("spdstream", timeout)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _pair():
    return socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)


class Forker:
    def __init__(self):
        self._requests, theirs = _pair()
        self._starts = Counter()
        with theirs:
            # Only the forking thread lives on in a copy, so the libraries must start no others.
            variables = os.environ | {"OPENBLAS_NUM_THREADS": "1", "JE_ARROW_MALLOC_CONF": "background_thread:false"}
            self._process = subprocess.Popen([sys.executable, "-P", __file__], stdin=theirs, env=variables)

    def launch(self, arguments, env, cwd, stderr, stdin=None, stdout=None):
        self._starts[cwd] += 1
        seed = f"{os.path.basename(cwd).rstrip('0123456789')} {self._starts[cwd]}"
        request = json.dumps([list(map(str, arguments)), env, str(cwd), seed]).encode()
        ours, theirs = _pair()
        with theirs, open(os.devnull, "r+b") as nothing:
            files = (theirs, stdin or nothing, stdout or nothing, stderr)
            socket.send_fds(self._requests, [request], [file.fileno() for file in files])
        return Forked(ours)

    def close(self):
        self._requests.close()
        self._process.wait()


def _serve():
    for name in LIBRARIES:
        importlib.import_module(name)
    importlib.import_module("numba").njit(lambda: 0)()  # numba imports the rest of itself on first use
    gc.freeze()
    requests = socket.socket(fileno=os.dup(0))
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        request, files, *_ = socket.recv_fds(requests, 1 << 17, 4)
        if not request:
            return
        if not os.fork():
            requests.close()
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            _fork_and_report(files[0])
            _run(*json.loads(request), files[1:])
            return
        for file in files:
            os.close(file)


def _fork_and_report(channel):
    """Returns in the child. Only a parent can learn an exit code, so this process stays to pass it on."""
    if child := os.fork():
        try:
            os.write(channel, b"%d" % child)
            os.write(channel, b"%d" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
        finally:
            os._exit(0)
    os.close(channel)


def _run(arguments, variables, folder, seed, streams):
    chance = random.Random(seed)
    secrets.token_hex = lambda size: chance.randbytes(size).hex()
    for number, file in enumerate(streams):
        os.dup2(file, number), os.close(file)
    os.chdir(folder), os.environ.clear(), os.environ.update(variables)
    sys.argv[1:] = arguments
    runpy.run_module("spdstream", run_name="__main__")


if __name__ == "__main__":
    _serve()
