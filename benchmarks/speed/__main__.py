"""Speed in one process, each figure beside its peer in the same run. Run it while nothing else does."""

import copy
import csv
import os
import random
import subprocess
import sys
import tempfile
import time
from functools import partial
from itertools import accumulate
from pathlib import Path
from unittest import mock

import numba
import numpy as np

from benchmarks.report import run_parts, table
from benchmarks.speed.ages import ages, widths
from benchmarks.speed.features import deciding, raw_fields, raw_memory
from benchmarks.speed.hostile import hostile
from benchmarks.speed.jobs import jobs
from benchmarks.speed.kafka import kafka, latency, sizes
from benchmarks.speed.ledger import ledger
from benchmarks.speed.records import joining, raw_policy, records, refit_latency
from benchmarks.speed.release import fitting, listening, release
from benchmarks.speed.spark import spark_costs
from benchmarks.speed.writes import writes
from spdstream import SPD, PolicyClient
from spdstream.classic import DiscountedSPD
from spdstream.classic.projection import row_threshold, settle
from spdstream.cli.commands.simulate import as_records
from spdstream.cli.warm_up import warm_up
from spdstream.learners.tabular.saddle import Saddle
from spdstream.mdp import systems
from spdstream.mdp.logs import uniform_samples
from testbed import baselines
from testbed.harness import Server, command, peak_megabytes

HEADERS = ["Work", "Ours", "Peer", "Ratio"]


def garnet_log(size, n_states=500, n_actions=10, seed=0):
    return uniform_samples(systems.garnet(n_states, n_actions), size, np.random.default_rng(seed))


def medians(*works, rounds=5):
    """Seconds for each, taken in turns so that a slow spell of the machine falls on all."""
    times = np.empty((rounds, len(works)))
    for turn, place in np.ndindex(times.shape):
        began = time.perf_counter()
        works[place]()
        times[turn, place] = time.perf_counter() - began
    return np.median(times, axis=0)


def rates(work, ours, peer):
    return [work, f"{ours / 1e6:.3g}M/s", f"{peer / 1e6:.3g}M/s", f"{ours / peer:.3g}"]


def append_csv(path, log):
    with path.open("ab") as file:
        header = [] if file.tell() else [b"state,action,next_state,reward"]
        file.write(b"\n".join([*header, *as_records(log, b"%d,%d,%d,%a"), b""]))


def fit(path, *flags):
    """Seconds for the command, start-up included, and its peak megabytes."""
    began, peak = time.perf_counter(), 0
    process = subprocess.Popen(command("fit", path, "-o", os.devnull, *flags), stdout=subprocess.DEVNULL)
    while process.poll() is None:
        peak = max(peak, peak_megabytes(process))
        time.sleep(0.02)
    assert process.returncode == 0
    return time.perf_counter() - began, peak


def learning():
    log = garnet_log(2_000_000)
    rows, learner = list(zip(*(column[:1_000_000].tolist() for column in log.values()), strict=True)), SPD()
    learner.learn_many(log)

    def one_by_one():
        for row in rows:
            learner.learn_one(row)
        learner.predict_one(0)

    def in_batches(size):
        batches = [{name: column[k : k + size] for name, column in log.items()} for k in range(0, 2_000_000, size)]
        return lambda: list(map(learner.learn_many, batches))

    one, plain, small, large, loop, compiled = medians(
        one_by_one,
        lambda: baselines.plain_q_loop(rows, 10),
        in_batches(1000),
        in_batches(50_000),
        lambda: baselines.numpy_q_loop(rows, 500, 10),
        lambda: baselines.compiled_q_loop(np.zeros((500, 10)), *log.values()),
    )
    table(
        HEADERS,
        [
            rates("`learn_one`, against Q-learning on a dict of lists", 1e6 / one, 1e6 / plain),
            rates("`learn_many` by 1,000, against a NumPy Q-learning loop", 2e6 / small, 1e6 / loop),
            rates("`learn_many` by 50,000, against the same", 2e6 / large, 1e6 / loop),
            rates("The same, against compiled Q-learning", 2e6 / large, 2e6 / compiled),
        ],
    )


def sampling():
    learner, rng = SPD(explore=0.1), np.random.default_rng(0)
    learner.learn_many(garnet_log(500_000))
    policy, states = learner.policy(), rng.integers(500, size=100_000).tolist()
    shares = [list(accumulate(policy.probabilities(state).values())) for state in range(500)]
    with tempfile.TemporaryDirectory() as folder:
        policy.save(path := Path(folder) / "policy.json")
        with Server("serve", path) as server, PolicyClient(server.url) as client:
            ours, peer = medians(
                lambda: [client.sample(state) for state in states],
                lambda: [random.choices(range(10), cum_weights=shares[s]) for s in states],
            )
    table(HEADERS, [rates("`PolicyClient.sample`, against `random.choices`", 1e5 / ours, 1e5 / peer)])


def solve_seconds(learner, cold):
    """For the solve alone, and for the whole of `policy()`. A cold one starts from the least possible values."""
    took, solve = [], Saddle.solve

    def timed(saddle, solver, start):
        began = time.perf_counter()
        solution = solve(saddle, solver, None if cold else start)
        took.append(time.perf_counter() - began)
        return solution

    with mock.patch.object(Saddle, "solve", timed):
        return *medians(copy.deepcopy(learner).policy, rounds=1), *took


def solving():
    learners = [SPD(gamma) for gamma in (0.999, 0.95, 0.95)]
    for learner in learners[:2]:
        learner.learn_many(garnet_log(1_500_000))
    model, rng, large = systems.garnet(100_000, 10), np.random.default_rng(0), learners[2]
    large.learn_many(uniform_samples(model, 10_000_000, rng)), large.policy()
    large.learn_many(uniform_samples(model, 100_000, rng))
    high, low, warm, cold = (
        np.median([solve_seconds(*case) for _ in range(3)], axis=0)
        for case in ((learners[0], True), (learners[1], True), (large, False), (large, True))
    )
    rows = [
        ("`policy()` from cold at γ 0.999, against γ 0.95", high[0], low[0]),
        ("`policy()` at 100,000 states after 1% more data, against cold", warm[0], cold[0]),
        ("Its search for the saddle point alone", warm[1], cold[1]),
    ]
    table(HEADERS, [[work, f"{ours:.3g} s", f"{peer:.3g} s", f"{ours / peer:.2g}"] for work, ours, peer in rows])


def starting():
    with tempfile.TemporaryDirectory() as folder:
        append_csv(path := Path(folder) / "log.csv", garnet_log(100, 5, 2))
        imports = [sys.executable, "-c", "import numba, pyarrow, river.base"]
        ours, peer = medians(lambda: fit(path), lambda: subprocess.run(imports, check=True))
    work = "`fit` on 100 rows, against importing numba, pyarrow and river"
    table(HEADERS, [[work, f"{ours:.2f} s", f"{peer:.2f} s", f"{ours / peer:.2g}"]])


def growth():
    """Steady learning, once nearly every successor is known, in batches of one Kafka fetch."""

    def memory(n_states, folder):
        model, rng, path = systems.garnet(n_states, 10), np.random.default_rng(0), folder / f"{n_states}.csv"
        for _ in range(20):
            append_csv(path, uniform_samples(model, 1_000_000, rng))
        return fit(path, "--save-learner", folder / "learner")[1]

    def prepared(n_states):
        learner, model, rng = SPD(), systems.garnet(n_states, 10), np.random.default_rng(0)
        for _ in range(n_states // 5000):
            learner.learn_many(uniform_samples(model, 1_000_000, rng))
        batches = [uniform_samples(model, 50_000, rng) for _ in range(40)]
        return learner, lambda: [learner.learn_many(batch) for batch in batches]

    def snapshot(learner):
        learner.learn_many(next(more[learner.n_states])), learner.policy().to_json()

    more = {n: iter([garnet_log(50_000, n, seed=k) for k in range(1, 6)]) for n in (100_000, 10_000)}
    (large, feed_large), (small, feed_small) = prepared(100_000), prepared(10_000)
    with tempfile.TemporaryDirectory() as folder:
        works = {
            "Two million transitions": (feed_large, feed_small),
            "Checkpoint": [lambda each=each: each.save(Path(folder) / "learner") for each in (large, small)],
            "A snapshot after 50,000 more": [partial(snapshot, each) for each in (large, small)],
        }
        rows = []
        for work, both in works.items():
            big, little = medians(*both)
            rows.append([work, f"{big:.3g} s", f"{little:.3g} s", f"{big / little:.3g}"])
        big, little, least = (memory(n_states, Path(folder)) for n_states in (100_000, 10_000, 100))
        rows.append(["Peak memory of `fit`", f"{big:.0f} MB", f"{little:.0f} MB", f"{big / little:.3g}"])
    table(["Work", "100,000 states", "10,000 states", "Ratio"], rows)
    print(f"With 100 states, `fit` peaks at {least:.0f} MB.")


@numba.njit(cache=True, error_model="numpy")
def recomputing_algorithm_1(n, m, gamma, states, actions, next_states, rewards):
    """The product's own projection, with every row's threshold found afresh at each step."""
    floor, ceiling, total = n**-0.5, 1 / (1 - gamma), n**0.5 / (1 - gamma)
    values, dual = np.full(n, ceiling / 2), np.full(n * m, total / (n * m))
    thresholds, dual_sum = np.empty(n * m), np.zeros(n * m)
    for k in range(len(states)):
        i, j, pair, step = states[k], next_states[k], states[k] * m + actions[k], np.sqrt(n / (k + 1))
        occupancy = dual[pair]
        dual[pair] += step * (gamma * values[j] - values[i] + rewards[k])
        values[i] -= step * (floor / m - occupancy)
        values[j] -= step * gamma * occupancy
        values[i], values[j] = min(max(values[i], 0.0), ceiling), min(max(values[j], 0.0), ceiling)
        for first in range(0, n * m, m):
            thresholds[first : first + m] = row_threshold(dual[first : first + m], floor)
        settle(dual, thresholds, total, dual_sum)
    return dual_sum.reshape(n, m) / len(states)


def classic():
    log, short = garnet_log(1_000_000, 50, 5), garnet_log(2000, 50, 5)
    (learner := DiscountedSPD(50, 5, 0.9)).learn_many(short)
    assert np.allclose(learner.average_dual, recomputing_algorithm_1(50, 5, 0.9, *short.values()))
    ours, peer = medians(
        lambda: DiscountedSPD(50, 5, 0.9).learn_many(log), lambda: recomputing_algorithm_1(50, 5, 0.9, *log.values())
    )
    table(HEADERS, [rates("Algorithm 1 on Garnet 50x5, against a full projection each step", 1e6 / ours, 1e6 / peer)])


def files():
    with tempfile.TemporaryDirectory() as folder:
        path, results = Path(folder) / "log.csv", {}
        for millions in range(1, 11):
            log = garnet_log(1_000_000, seed=millions)
            log["reward"] += np.random.default_rng(millions).normal(size=1_000_000)
            append_csv(path, log)
            if millions in (2, 10):
                results[millions] = sorted(fit(path) for _ in range(3))[1]
        with path.open(newline="") as file:
            rows = csv.reader(file)
            next(rows)
            typed = ((int(s), int(a), int(j), float(r)) for s, a, j, r in rows)
            (peer,) = medians(lambda: baselines.numpy_q_loop(typed, 500, 10), rounds=1)
    table(
        HEADERS,
        [rates("`fit` on 10M rows of CSV, against `csv.reader` and the loop", 1e7 / results[10][0], 1e7 / peer)],
    )
    print(f"Peak memory: {results[2][1]:.0f} MB for 2M rows, {results[10][1]:.0f} MB for 10M.")


if __name__ == "__main__":
    warm_up()
    run_parts(
        __doc__,
        [
            records,
            joining,
            raw_policy,
            refit_latency,
            release,
            listening,
            fitting,
            ledger,
            writes,
            ages,
            widths,
            spark_costs,
            kafka,
            latency,
            sizes,
            learning,
            sampling,
            solving,
            starting,
            growth,
            classic,
            files,
            raw_fields,
            raw_memory,
            deciding,
            hostile,
            jobs,
        ],
    )
