"""Real parts that take minutes to fetch or to start. `make registry`, `make kubernetes` and `make image` run them."""

import os

collect_ignore_glob = [] if os.environ.get("REAL_PARTS") else ["test_*.py"]
