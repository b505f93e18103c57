"""FeatureSPD's speed and memory beside Vowpal Wabbit's. These are parts of `make speed`."""

import multiprocessing
import tempfile
import time

import psutil
import vowpalwabbit

from benchmarks.peers import bandit
from benchmarks.report import table
from spdstream import PolicyClient
from spdstream.deciding.decider import Decider
from spdstream.policy.snapshot import Rollout
from testbed.harness import Server
from testbed.systems import worlds
from testbed.systems.raw_logs import action_labels, as_columns, learned, learner_for


def rate(rows, work):
    began = time.process_time()
    work()
    return rows / (time.process_time() - began)


def raw_fields():
    """Rows a second between refits. Vowpal Wabbit is timed from the same dicts, and from text made beforehand."""
    rows = []
    for world in (worlds.retention(), worlds.lost_sales()):
        learner, log = learned(world, world.log(200_000, 0)), world.log(100_000, 1)
        learner.policy()
        columns, (fields, action, following, reward, done, _) = as_columns(world, log), log
        records = [[dict(zip(world.columns, row, strict=True)) for row in x.tolist()] for x in (fields, following)]
        singles = list(
            zip(records[0], columns["action"].tolist(), records[1], reward.tolist(), done.tolist(), strict=True)
        )
        peer, text = vowpalwabbit.Workspace(f"--cb {world.m} --quiet"), bandit.formatter(world, fields)
        examples = [f"{a + 1}:{-r:.4f}:0.5 {line}" for a, r, line in zip(action, reward, text(fields), strict=True)]
        line = "{0}:{1:.4f}:0.5 |s " + " ".join(f"{name}:{{2[{name}]:.4f}}" for name in world.columns)
        labelled = list(zip((action + 1).tolist(), (-reward).tolist(), records[0], strict=True))
        speeds = [
            rate(len(reward), lambda: (learner.learn_many(columns), learner.catch_up())),  # noqa: B023
            rate(len(reward), lambda: (list(map(learner.learn_one, singles)), learner.catch_up())),  # noqa: B023
            rate(len(reward), lambda: [peer.learn(line.format(*row)) for row in labelled]),  # noqa: B023
            rate(len(reward), lambda: list(map(peer.learn, examples))),  # noqa: B023
        ]
        rows.append([world.name.capitalize(), *(f"{speed:,.0f}" for speed in speeds)])
    table(["Rows a second", "`learn_many`", "`learn_one`", "VW from dicts", "VW from text"], rows)


def deciding():
    """Decisions a second, with the record's making and sending, in this process's processor time."""
    world = worlds.retention()
    log = world.log(50_000, 0)
    states = [dict(zip(world.columns, row, strict=True)) for row in log[0].tolist()]
    labels, peer = action_labels(world), vowpalwabbit.Workspace(f"--cb_explore {world.m} --quiet")
    line = "|s " + " ".join(f"{name}:{{0[{name}]:.4f}}" for name in world.columns)
    texts = [line.format(state) for state in states]
    for text, action, reward in zip(texts[:5000], log[1], log[3], strict=False):
        peer.learn(f"{action + 1}:{-reward:.4f}:0.5 {text}")
    with tempfile.TemporaryDirectory() as folder:
        policy = learned(world, world.log(30_000, 0)).policy().amended(rollout=Rollout(0.5))
        flags = ("--features", ",".join(world.columns), "--state-dir", folder, "--rollout", 0.5)
        with Server("run", *flags) as learner:
            with PolicyClient(learner.url, refresh_every=1000) as client:
                client._poller.decider = Decider(policy, unknown=client._unknown)
                ours = rate(
                    len(states),
                    lambda: ([client.decide(s, k, labels[0], labels) for k, s in enumerate(states)], client.flush()),
                )
            assert client.lost == 0
    peers = [
        rate(len(states), lambda: [peer.predict(line.format(s)) for s in states]),
        rate(len(texts), lambda: list(map(peer.predict, texts))),
    ]
    table(["`decide`", "VW's `predict` from dicts", "From text"], [[f"{speed:,.0f}" for speed in (ours, *peers)]])


def _stream_millions():
    world, rows = worlds.markdown(), []
    learner, process = learner_for(world), psutil.Process()
    for part in range(200):
        learner.learn_many(as_columns(world, world.log(50_000, part)))
        if part + 1 in (20, 100, 200):
            learner.policy()
            peak = next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1]  # noqa: SIM115
            rows.append(
                [f"{learner.transitions:,}", f"{process.memory_info().rss / 1e6:.0f}", f"{int(peak) / 1e3:.0f}"]
            )
    table(["Rows streamed", "Megabytes held", "Peak so far"], rows)


def raw_memory():
    """In a process of its own, the simulator included."""
    process = multiprocessing.get_context("spawn").Process(target=_stream_millions)
    process.start()
    process.join()
