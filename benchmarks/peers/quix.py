"""Q-learning, and a join, in Quix Streams: stateful functions, exactly-once, with its default JSON and state store."""

import sys
import time

from quixstreams import Application, State


def learn(row, state: State):
    """State is kept per message key, and an update reads another state's row, so all records share one key."""
    q = state.get(str(row["state"]), None) or [0.0] * 10
    best = max(state.get(str(row["next_state"]), None) or [0.0])
    q[row["action"]] += 0.1 * (row["reward"] + 0.95 * best - q[row["action"]])
    state.set(str(row["state"]), q)


def join(row, state: State):
    """Keyed by unit. Unlike ours, it neither orders records by time nor drops repeats, and learns nothing."""
    last = state.get("open", None)
    if row["spdstream"] == "decision":
        state.set("open", [row["state"], row["action"], 0.0])
        return last and [*last, row["state"]]
    return last and state.set("open", [*last[:2], last[2] + row.get("reward", 0.0)])


def main(work, broker, topic, records, folder):
    app = Application(
        broker,
        consumer_group=f"quix-{time.time_ns()}",
        auto_offset_reset="earliest",
        processing_guarantee="exactly-once",
        state_dir=folder,
        loglevel="WARNING",
    )
    began = []

    def timed(row, state, work={"learn": learn, "join": join}[work]):
        if not began:
            began.append(time.perf_counter())
        work(row, state)

    app.dataframe(app.topic(topic, value_deserializer="json")).update(timed, stateful=True)
    app.run(count=int(records), collect=False)
    print(time.perf_counter() - began[0])


if __name__ == "__main__":
    main(*sys.argv[1:])
