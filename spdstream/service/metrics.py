"""Prometheus metrics, read from the status at each scrape so that the two cannot disagree."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args

import msgspec
from prometheus_client import CollectorRegistry, Histogram, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from spdstream.data.limits import Reason
from spdstream.experiment.results import Verdict
from spdstream.runtime.storage import replacing

SKIPS = (
    "tombstone",
    "missed",
    "truncated",
    "not_an_insert",
    "not_an_outcome",
    "unstitched",
    "filtered",
    "repeated",
    "late",
    "unmatched",
    "over_limit",
    "conflict",
    "erased",
    "too_old",
    "unreadable",
)
PARTS = (
    "source",
    "intake",
    "episodes",
    "learner",
    "checkpoint",
    "publish",
    "ledger",
    "money",
    "fields",
    "guard",
    "experiment",
    "clock",
    "damage",
    "dropped",
    "retention",
    "erasing",
)
# The other counters begin at 0 in each process, which is the one fall that Prometheus expects.
_CHECKPOINTED = (
    "spdstream_transitions",
    "spdstream_records_refused",
    "spdstream_records_skipped",
    "spdstream_drift_signals",
)

# Name, where it is in the status, and help. A name that ends in _total is a counter.
_SHARED = [
    ("healthy", "healthy", "1 while the working thread is alive and moving."),
    ("policy_version", "policy_version", "The version being served; 0 before the first."),
    ("policy_timestamp_seconds", "policy.timestamp", "When the served snapshot was published."),
    ("policy_converged", "policy.solve.converged", "0 if the served policy's solve ran out of time."),
    ("bellman_residual", "policy.solve.bellman_residual", "The largest change of a value in one more sweep."),
    ("flow_residual", "policy.solve.flow_residual", "The imbalance left in the occupancy."),
    ("duality_gap", "policy.solve.duality_gap", "The primal objective less the dual one."),
    ("records_waiting", "recording.waiting", "Records of decisions that wait to be stored."),
    ("records_lost_total", "recording.lost", "Records of decisions and outcomes that this server or its clients lost."),
    ("rollout_learned", "policy.rollout.learned", "The share of units in the learned arm."),
    ("rollout_explorers", "policy.rollout.explorers", "The share of units that explore."),
]
_LEARNER = [
    ("transitions_total", "transitions", "Transitions learned, even if they were later voided, erased or dropped."),
    ("learned_transitions", "transitions", "Transitions in the learner. A void, an erasure or retention lowers it."),
    ("states", "states", "States known."),
    ("pairs", "pairs", "Pairs of state and action seen."),
    ("open_episodes", "open_episodes", "Rows that wait for their episode's next step."),
    ("open_transaction_seconds", "open_transaction_seconds", "How long a producer's transaction has held reading up."),
    ("mean_reward", "mean_reward", "The mean reward of about the last 10,000 transitions."),
    ("policy_change", "policy_change", "The share of decisions that the last snapshot changed."),
    ("solve_duration_seconds", "solve_seconds", "How long the last solve took."),
    ("unpublished_seconds", "unpublished_seconds", "How long learned data has waited for a snapshot."),
    ("checkpoint_timestamp_seconds", "checkpoint.timestamp", "When the last checkpoint was written."),
    ("checkpoint_duration_seconds", "checkpoint.seconds", "How long the last checkpoint took."),
    ("checkpoint_failures_total", "checkpoint.failures", "Checkpoints that could not be written."),
    ("publish_failures_total", "publish_failures", "Tries to deliver a snapshot that failed."),
    ("drift_signals_total", "drift.signals", "Times the system was seen to change."),
    ("lift", "lift.lift", "The last tested policy's value less the logged behaviour's, on fresh data."),
    ("lift_low", "lift.lift_low", "The lower end of the lift's 95% interval."),
    ("lift_high", "lift.lift_high", "The upper end of the lift's 95% interval."),
    ("lift_unseen_share", "lift.unseen_share", "The share of decisions that the fresh data could not test."),
    ("experiment_lift", "experiment.lift", "Measured: the learned arm's total reward per unit, less the control's."),
    ("experiment_lift_low", "experiment.lift_low", "The lower end of the measured lift's interval."),
    ("experiment_lift_high", "experiment.lift_high", "The upper end of the measured lift's interval."),
    ("experiment_explorers_lift", "experiment.explorers_lift", "The explorers' measured lift: the cost of exploring."),
    ("experiment_rate", "experiment.rate", "Measured: reward per unit and period of late, learned less control."),
    ("experiment_rate_low", "experiment.rate_low", "The lower end of the measured rate's interval."),
    ("experiment_rate_high", "experiment.rate_high", "The upper end of the measured rate's interval."),
    ("experiment_period_seconds", "experiment.period", "The length of the period that rates are given for."),
    ("experiment_phase", "experiment.phase", "How many times the arms have begun."),
    ("experiment_settle_seconds", "experiment.settle", "How old units must be to prove a gain."),
    ("ripening_decisions", "ripening.decisions", "Decisions that are still too young to be learned."),
    ("ripe_age_seconds", "ripening.age", "The age at which a decision is learned."),
    ("ledger_decisions", "ledger.decisions", "Decisions in the ledger."),
    ("ledger_outcomes", "ledger.outcomes", "Outcomes in the ledger."),
    ("ledger_bytes", "ledger.bytes", "The size of the ledger's records."),
    ("ledger_free_bytes", "ledger.free_bytes", "The room left on the ledger's file system."),
    ("ledger_disk_bytes", "ledger.disk_bytes", "The size of the ledger's file system."),
    ("ledger_erasing", "ledger.erasing", "Units whose erasure is under way."),
    ("ledger_current", "ledger.current", "1 while all that has arrived is stored, studied and learned from."),
    ("ledger_studied_timestamp_seconds", "ledger.studied_at", "When the ledger was last studied."),
    ("ledger_unplaced_share", "ledger.unplaced_share", "The share of the money, by size, that belongs to no decision."),
    ("candidate_version", "candidate.version", "The version that waits to be approved."),
    ("experiment_wrong_sizes", "experiment.wrong_sizes", "1 if the arms' sizes do not fit their shares."),
]
_BUDGET = [
    ("use", "A budget's expected cost per decision under the served policy."),
    ("limit", "A budget's limit."),
    ("price", "The reward that one more unit of a budget would buy."),
    ("met", "0 if the logged actions cannot meet a budget."),
]


def _family(name: str, text: str, labels: list[str], samples: Iterable[tuple[list[str], Any]]) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"spdstream_{name}", text, labels=labels)
    for values, number in samples:
        if number is not None:
            family.add_metric(values, float(number))
    return family


def _at(status: Any, path: str) -> Any:
    for key in path.split("."):
        status = None if status is None else status.get(key)
    return status


class _Count(msgspec.Struct):
    shown: float = 0.0
    fallen: float = 0.0


class _Counters:
    """The status's counts fall at a repair or after a crash, and `rate` would take that for a new start from 0."""

    def __init__(self, file: Path | None) -> None:
        self._file = file
        self._counts: dict[str, _Count] = {}
        self._latest: dict[str, float] = {}
        self._saved = b""
        if file:
            with suppress(OSError, msgspec.DecodeError):  # they then begin at the status's counts
                self._counts = msgspec.json.decode(file.read_bytes(), type=dict[str, _Count])

    def rising(self, series: str, value: float) -> float:
        count = self._counts.setdefault(series, _Count())
        count.fallen += max(self._latest.get(series, value) - value, 0)
        self._latest[series] = value
        # After a crash it waits for the replay to catch up, so that nothing counts twice.
        count.shown = max(count.shown, value + count.fallen)
        return count.shown

    def save(self) -> None:
        kept = {series: count for series, count in self._counts.items() if series.startswith(_CHECKPOINTED)}
        if self._file and (document := msgspec.json.encode(kept)) != self._saved:
            with suppress(OSError):  # a full disk must show in the metrics, and not end them
                with replacing(self._file, private=True) as file:
                    file.write(document)
                self._saved = document


class WithoutSegments(Collector):
    """A segment's label is a value from customers' states."""

    def __init__(self, registry: CollectorRegistry) -> None:
        self._registry = registry

    def collect(self) -> Iterator[Metric]:
        return (family for family in self._registry.collect() if "_segment_" not in family.name)


class _StatusCollector(Collector):
    def __init__(self, status: Callable[[], dict[str, Any]], counters: _Counters) -> None:
        self._status = status
        self._counters = counters

    def collect(self) -> list[Metric]:
        families = list(self._families())
        for counter in (family for family in families if family.type == "counter"):
            for place, sample in enumerate(counter.samples):
                series = " ".join([counter.name, *sample.labels.values()])
                counter.samples[place] = sample._replace(value=self._counters.rising(series, sample.value))
        self._counters.save()
        return families

    def _families(self) -> Iterator[Metric]:
        status = self._status()
        learns, policy = status["role"] == "learner", status["policy"] or {}
        for name, path, text in _SHARED + (_LEARNER if learns else []):
            yield _family(name, text, [], [([], _at(status, path))])
        yield _family("policy_pinned", "1 while a snapshot is pinned.", [], [([], policy.get("pinned") is not None)])
        closed = policy.get("gate") == "logged"
        yield _family("gate_closed", "1 while the gate serves the logged behaviour.", [], [([], closed)])
        trouble = [([part], part in status["trouble"]) for part in dict.fromkeys([*PARTS, *status["trouble"]])]
        yield _family("trouble", f"1 while a part fails: {', '.join(PARTS)}. The status says why.", ["part"], trouble)
        budgets = [(_budget_label(place, use["name"]), use) for place, use in enumerate(policy.get("budgets", ()))]
        for name, text in _BUDGET:
            yield _family(f"budget_{name}", text, ["budget"], [([label], use[name]) for label, use in budgets])
        if learns:
            refused = [([reason.value], status["rejected_by_reason"].get(reason, 0)) for reason in Reason]
            yield _family("records_refused_total", f"Records dead-lettered: {', '.join(Reason)}.", ["reason"], refused)
            skipped = [([reason], size) for reason, size in (dict.fromkeys(SKIPS, 0) | status["skipped"]).items()]
            yield _family(
                "records_skipped_total",
                f"Records neither learned nor refused: {', '.join(SKIPS)}.",
                ["reason"],
                skipped,
            )
            spent = [([_budget_label(k, use["name"])], use["spent"]) for k, use in enumerate(status["spending"])]
            yield _family(
                "budget_spent", "A budget's real cost per decision, as the stream shows it.", ["budget"], spent
            )
            unsafe: list[Any] = [([], status["lift"]["unsafe"] is not None)]
            yield _family("lift_unsafe", "1 while a fault of the log may put the forecast far off.", [], unsafe)
            units = [([arm], size) for arm, size in status["experiment"]["units"].items()]
            yield _family("experiment_units", "Units in the comparison.", ["arm"], units)
            halted: list[Any] = [([], status["rollout"]["halted"] is not None)]
            yield _family("rollout_halted", "1 after a proven loss has switched the rollout off.", [], halted)
            yield from _experiment_families(status["experiment"], status["rollout"])
            lags = [([part["topic"], str(part["partition"])], part["lag"]) for part in status["partitions"]]
            yield _family(
                "consumer_lag",
                "Offsets not yet learned, those behind an open transaction included.",
                ["topic", "partition"],
                lags,
            )


def _experiment_families(result: dict[str, Any], rollout: dict[str, Any]) -> Iterator[Metric]:
    stopped = [(list[str](), rollout["explorers_halted"] is not None)]
    yield _family("explorers_halted", "1 after a proven loss has stopped the explorers.", [], stopped)
    states = {"learned": result["guard"], "explorer": result["explorers_guard"]} if rollout["active"] else {}
    armed = [([arm], state == "armed") for arm, state in states.items() if state not in ("off", "not set")]
    yield _family("experiment_guard_armed", "1 while the guards of an arm that has any can act.", ["arm"], armed)
    verdicts = [([verdict], verdict == result["verdict"]) for verdict in get_args(Verdict)]
    yield _family("experiment_verdict", f"1 for the verdict: {', '.join(get_args(Verdict))}.", ["verdict"], verdicts)
    counts = [([kind], size) for kind, size in result["contamination"].items() if kind != "recent_units"]
    yield _family("experiment_contamination", "Units in the wrong arm, and outcomes left out.", ["kind"], counts)
    ahead = [([periods], rate) for periods, rate in result["detectable"].items()]
    yield _family("experiment_detectable", "The smallest rate that more periods could prove.", ["periods"], ahead)
    for name, what in (("rate", "The rate"), ("rate_low", "The lower end"), ("rate_high", "The upper end")):
        metrics = [([metric], found[name]) for metric, found in result["metrics"].items()]
        yield _family(f"experiment_metric_{name}", f"{what} for a further metric.", ["metric"], metrics)
        segments = [([found["field"], found["value"]], found[name]) for found in result["segments"]]
        yield _family(
            f"experiment_segment_{name}",
            f"{what} for a segment. Only a scrape that may read the ledger gets it.",
            ["field", "value"],
            segments,
        )


def _budget_label(place: int, name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]{0,39}", name) else str(place)


def make_registry(
    status: Callable[[], dict[str, Any]], counters_file: Path | None = None
) -> tuple[CollectorRegistry, Histogram]:
    """The registry, and the histogram of requests' durations by route and status.

    `counters_file` keeps the counters from falling at a restart.
    """
    registry = CollectorRegistry()
    registry.register(_StatusCollector(status, _Counters(counters_file)))
    ProcessCollector(namespace="spdstream", registry=registry)
    latency = Histogram(
        "spdstream_request_duration_seconds",
        "How long HTTP requests take.",
        ["route", "code"],
        buckets=(0.0002, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.025, 0.1, 0.5, 2, 10),
        registry=registry,
    )
    return registry, latency
