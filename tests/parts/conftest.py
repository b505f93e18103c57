"""Real parts that take minutes to fetch or to start. Each has a make target of its own."""

import os

collect_ignore_glob = [] if os.environ.get("REAL_PARTS") else ["test_*.py"]
