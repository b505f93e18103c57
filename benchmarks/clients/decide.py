"""Prints decisions a second of processor time. decide.mjs does the same work in Node."""

import json
import sys
import time
from pathlib import Path

from spdstream import PolicyClient

url, path = sys.argv[1:]
given = json.loads(Path(path).read_text())
states, allowed = given["states"], given["allowed"]

with PolicyClient(url) as client:
    began = time.process_time()
    for unit, state in enumerate(states):
        client.decide(state, unit, allowed[0], allowed)
        if unit % 5000 == 4999:
            client.flush()
    client.flush()
    print(len(states) / (time.process_time() - began))
