"""Streams records while killing the service and upsetting the brokers at random, then checks the result."""

import argparse
import tempfile
from pathlib import Path

from deploy.kafka.broker import cluster_of
from testbed import ledger_faults
from testbed.faults import crash, features, join, pause, rolling_restart, run, table

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in (("--records", 400_000), ("--kills", 200), ("--seed", 0)):
        parser.add_argument(flag, type=int, default=default)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, cluster_of(3, Path(scratch)) as three:
        kills = len(range(0, given.kills, 4))
        print("ledger:", ledger_faults.run(Path(scratch) / "ledger", three, kills, given.seed), flush=True)
        for place, kind in enumerate([join, table, features]):
            own = (
                kind(given.records, given.seed),
                len(range(place + 1, given.kills, 4)),
                [crash, crash, pause, rolling_restart],
            )
            print(f"{kind.__name__}:", run(Path(scratch) / kind.__name__, three, *own, given.seed + place), flush=True)
