"""Tabular Q-learning in Quix Streams: a stateful function, exactly-once, with its default JSON and state store."""

import sys
import time

from quixstreams import Application, State


def main(broker, topic, records, folder):
    app = Application(
        broker,
        consumer_group=f"quix-{time.time_ns()}",
        auto_offset_reset="earliest",
        processing_guarantee="exactly-once",
        state_dir=folder,
        loglevel="WARNING",
    )
    began = []

    # State is kept per message key, and an update reads another state's row, so all records share one key.
    def learn(row, state: State):
        if not began:
            began.append(time.perf_counter())
        q = state.get(str(row["state"]), None) or [0.0] * 10
        best = max(state.get(str(row["next_state"]), None) or [0.0])
        q[row["action"]] += 0.1 * (row["reward"] + 0.95 * best - q[row["action"]])
        state.set(str(row["state"]), q)

    app.dataframe(app.topic(topic, value_deserializer="json")).update(learn, stateful=True)
    app.run(count=int(records), collect=False)
    print(time.perf_counter() - began[0])


if __name__ == "__main__":
    main(*sys.argv[1:])
