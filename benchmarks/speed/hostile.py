"""What ten times as much of each awkward input costs, under a cap on memory. This is part of `make speed`."""

import json
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing, suppress

from benchmarks.report import table
from spdstream import SPD, Limits, evaluate
from spdstream.cli.placing import OfflinePipeline
from spdstream.data.limits import Refused
from spdstream.service.protocols import Unavailable, Values
from spdstream.service.served import policy_change
from spdstream_connectors.decoding.registry import Registry
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.request_checker import RequestChecker
from spdstream_connectors.stages import Stages
from testbed.decoding import Decoding
from testbed.harness import peak_megabytes
from testbed.registry import StandInRegistry

MOST_BYTES = 2 << 30


def nested_fields(scale):
    record = json.dumps({f"k{k}": {"x": k} for k in range(4000 * scale)}).encode()
    return lambda: Decoding().decode(Values.of([record]))


def bad_request(scale):
    body = b"[%b]" % b",".join([b"{}"] * 500_000 * scale)
    return lambda: RequestChecker(None, Fields(), Limits()).accept(body)


def unknown_ids(scale):
    using = Decoding(Registry(StandInRegistry().url))
    records = Values.of([b"\0" + k.to_bytes(4) for k in range(200 * scale)])

    def work():
        while True:
            with suppress(Unavailable):
                return using.decode(records)

    return work


def many_actions(scale):
    def work():
        learner = SPD(explore=0.1, actions=range(1000 * scale))
        learner.learn_many([(k, k, k, 1.0) for k in range(1000 * scale)])
        policy = learner.policy()
        (
            evaluate(policy, [(-k, 0, -k, k) for k in range(1000 * scale)] * 3),
            policy_change(policy, policy),
            policy.to_json(),
        )

    return work


def long_horizon(scale):
    def work():
        learner = SPD(horizon=1000 * scale)
        learner.learn_many([(k % 50, k // 50, k % 7, 1.0) for k in range(500 * scale)])
        learner.policy()

    return work


def one_busy_unit(scale):
    """Every outcome comes before the decision that it names, and all wait."""
    outcome = b'{"spdstream":"outcome","unit":1,"time":%d,"reward":1,"decision_id":"%d"}'
    decision = b'{"spdstream":"decision","unit":1,"time":%d,"state":1,"action":1,"decision_id":"%d"}'
    records = Values.of([shape % (k, k) for shape in (outcome, decision) for k in range(20_000 * scale)])

    def placed():
        stages = Stages(Fields(), Limits(), ledger=True)
        with closing(OfflinePipeline(stages)) as pipeline:
            pipeline.take(stages.decoder.decode(records))
            return list(pipeline.finish(is_over=True))

    return placed


def _cost(make, scale):
    resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
    for size in (1, scale):  # the first loads the compiled code
        work, began, verdict = make(size), time.perf_counter(), ""
        try:
            work()
        except Refused:
            verdict = ", refused"
    seconds, peak = time.perf_counter() - began, peak_megabytes(multiprocessing.current_process())
    return f"{seconds:.2f} s, {peak:.0f} MB{verdict}"


def hostile():
    inputs = {
        "A record of 4,000 nested fields": nested_fields,
        "A bad request of 1.5 MB": bad_request,
        "200 unknown schema ids": unknown_ids,
        "1,000 states, exploring 1,000 actions": many_actions,
        "500 pairs under a horizon of 1,000": long_horizon,
        "20,000 early outcomes of one unit": one_busy_unit,
    }
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as fresh:
        rows = ([name, *fresh.map(_cost, [make] * 2, (1, 10))] for name, make in inputs.items())
        table(["Input", "Time and peak memory", "With ten times each number"], rows)
