"""Settings and commands: the only place that wires connectors to the service."""

import os

import spdstream.runtime.threads  # noqa: F401 (it reads the user's own limit, before the one below is set)

# Idle threads of the linear algebra library spin, and its problems here are small. It reads this when it is loaded.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
