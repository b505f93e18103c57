"""`spdstream run`: wires the connectors, the service and the server together."""

import gc
import logging
import math
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from spdstream.cli import settings, wiring
from spdstream.data.times import zone_named
from spdstream.deciding.campaign import StateFields
from spdstream.learners.protocol import Learner, LiveLearner
from spdstream.ledger.folder import LedgerFolder
from spdstream.ledger.history import History
from spdstream.ledger.policies import PolicyArchive
from spdstream.ledger.schema import DAY
from spdstream.runtime.allocator import reuse_freed_memory
from spdstream.runtime.clock import Clock
from spdstream.runtime.spark import check_client
from spdstream.runtime.storage import read_archive, restoring
from spdstream.runtime.threads import CORES
from spdstream.service import recent
from spdstream.service.analysis import Analysis
from spdstream.service.backup import Backup
from spdstream.service.erasing import Eraser
from spdstream.service.experimenting import Experimenting
from spdstream.service.folder import StateFolder
from spdstream.service.loop import Options, Service
from spdstream.service.money import Money
from spdstream.service.operating import Operator
from spdstream.service.pipeline import Pipeline
from spdstream.service.protocols import DeadLetterSink, Fenced, PolicySink, Source
from spdstream.service.rejections import Rejections
from spdstream.service.remembering import Remembering
from spdstream.service.repairs import Repairs, units_in
from spdstream.service.replay import Replay
from spdstream.service.tidying import Retention, Tidier
from spdstream.service.traces import Stores, stored_policies
from spdstream.service.training import Training
from spdstream.service.worker import LedgerWorker
from spdstream.service.write_buffer import WriteBuffer
from spdstream.web.app import Controls, create_app
from spdstream.web.deciding import Recording
from spdstream.web.server import Listener
from spdstream_connectors.dead_letter_file import DeadLetterFile
from spdstream_connectors.inbox import Inbox
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.request_checker import RequestChecker
from spdstream_connectors.stages import Stages

log = logging.getLogger(__name__)


class Running(NamedTuple):
    service: Service
    inbox: Inbox
    url: str


def run_service(given: settings.Run, stop: threading.Event) -> None:
    reuse_freed_memory(stop)
    with assembled(given, stop) as running:
        source = f"{', '.join(given.topic)} at {given.kafka}" if given.kafka else f"POST {running.url}/v1/transitions"
        log.info("learning from %s; serving at %s", source, running.url)
        try:
            running.service.run(stop)
        except Fenced as error:
            raise ValueError(f"{error}; this one is fenced, and stops") from None
    if trouble := running.service.status()["trouble"].get("checkpoint"):
        raise OSError(f"{trouble}; a restart reads the records since the last one again")
    log.info("stopped")


def stages_of(given: settings.Run, quiet: bool = False, ledger: bool = False) -> Stages:
    registry = None
    if given.schema_registry:
        from spdstream_connectors.decoding.registry import Registry

        password = wiring.secret(given.schema_registry_password)
        registry = Registry(given.schema_registry, given.schema_registry_username, password)
    decoding = {"registry": registry, "quiet": quiet, "outcome_topic": given.outcome_topic}
    return Stages(wiring.fields(given), wiring.limits(given), False, ledger, **decoding)


@contextmanager
def assembled(given: settings.Run, stop: threading.Event) -> Iterator[Running]:
    """The service, with its server answering. The caller runs its loop."""
    _check_topics(given)
    if given.spark:
        check_client()
    CORES.most = given.threads
    limits, fields, tokens = wiring.limits(given), wiring.fields(given), wiring.tokens(given)
    timing, stages = wiring.timing(given, fields), stages_of(given, ledger=True)
    caps = wiring.caps(given)
    training = Training(partial(_new_learner, given, timing.follows_gaps), Money(wiring.money_budgets(given)))
    unit_fields = {
        "unit",
        *(name for text in (given.outcome_unit, given.episode) for name in (text or "unit").split(",")),
    }
    with ExitStack() as stack:
        folder = stack.enter_context(closing(StateFolder(given.state_dir, given.keep_snapshots)))
        ledger = stack.enter_context(closing(LedgerFolder(given.ledger or folder.path / "ledger")))
        archive = stack.enter_context(closing(PolicyArchive(ledger.path / "policies.sqlite")))
        listener = stack.enter_context(closing(Listener(given.host, given.port)))
        inbox = stack.enter_context(closing(Inbox(folder.path / "inbox.sqlite", given.max_inbox_bytes)))
        letter_file = DeadLetterFile(folder.path / "dead-letters.jsonl", given.max_dead_letter_bytes)
        sources, sinks, letters = _connected(given, stack, inbox, letter_file)
        if given.from_learner and not folder.has_checkpoint:
            _start_from(given.from_learner, training.learner, fields)

        units_of = units_in(unit_fields)

        def is_erased(value: bytes, key: bytes | None) -> bool:
            return bool(ledger.manifest.erased) and any(unit in ledger.manifest.erased for unit in units_of(value, key))

        zone, latest = zone_named(timing.timezone), None
        if given.memory or caps:
            longest = max((cap.seconds for cap in caps), default=0.0)
            latest = stack.enter_context(closing(recent.RecentRecords(folder.path, ledger, zone, longest)))
        else:
            recent.discard(folder.path)
        pipeline = Pipeline(stages, WriteBuffer(ledger, latest), training, Rejections(letters, is_erased))
        experimenting = Experimenting(wiring.plan(given, folder.salt()), given.salt is not None)
        clock, history = Clock(), History(ledger, timing.timezone, given.spark)
        grace = 0 if "ledger_keep" in given.model_fields_set else DAY
        worker = LedgerWorker(
            history,
            archive,
            Analysis(timing, clock),
            Replay(history, stages.mapper.decode_steps, clock),
            Eraser(history, partial(stored_policies, folder, archive), clock),
            Tidier(history, archive, Retention(given.ledger_keep, given.max_ledger_bytes or math.inf, grace), clock),
            clock,
        )
        answers = given.model_dump_json(
            include={
                "effects",
                "done",
                "truncated",
                "ends_at_last_row",
                *given.model_fields_set & {"cluster", "look_ahead", "probability"},
            }
        )
        options = Options(
            given.publish_every, given.solve_seconds, given.gate, given.policy_file, answers, given.approve
        )
        stores = Stores(inbox, letter_file, units_of)
        service = Service(pipeline, experimenting, worker, folder, sources, sinks, stores, options, clock)
        backup = Backup(folder, ledger, archive, inbox, service.commands, partial(service.committer.commit, None))
        operator = Operator(service, worker, folder, training, experimenting)
        repairs = Repairs(service, worker, pipeline.buffer, backup)
        requests = RequestChecker(inbox, fields, limits)
        reading = StateFields(
            fields.features,
            fields.categories,
            fields.state,
            tuple(fields.bins),
            tuple(given.action_parts),
            timing.timezone,
        )
        controls = Controls(requests.accept, operator, repairs, not given.kafka, folder.path / "counters.json", reading)
        remembering = None
        if latest:
            remembering = Remembering(
                latest, ledger, zone, inbox.append, lambda: inbox.offset(pipeline.positions), caps
            )
        recording = Recording(remembering.post if remembering else inbox.append, requests.check, True, remembering)
        stack.callback(recording.recorder.close)
        if not listener.loopback and not tokens:
            log.warning(
                "without SPDSTREAM_TOKEN, anyone who reaches %s can read the policy, and no one can write", listener.url
            )
        app = create_app(service, limits, controls, tokens, listener.loopback, recording)
        # Full collections would walk every loaded module while requests wait.
        gc.freeze()
        with listener.serving(app, stop):
            yield Running(service, inbox, listener.url)


def _new_learner(given: settings.Run, follows_gaps: bool, look_ahead: float | None) -> LiveLearner:
    own = given.model_copy(update={"look_ahead": look_ahead}) if follows_gaps else given
    learner = wiring.learner(own, wiring.limits(given))
    if caps := wiring.caps(given):
        if not hasattr(learner, "plan_with"):
            raise ValueError("--cap needs --learner spd")
        learner.plan_with(caps)
    return learner


def _connected(
    given: settings.Run, stack: ExitStack, inbox: Inbox, letters: DeadLetterFile
) -> tuple[list[Source], list[PolicySink], DeadLetterSink]:
    if not given.kafka:
        return [inbox], [], letters
    from spdstream_connectors.kafka.dead_letter_topic import DeadLetterTopic
    from spdstream_connectors.kafka.policy_topic import PolicyTopic
    from spdstream_connectors.kafka.source import KafkaSource

    cluster, topic = wiring.cluster(given), wiring.policy_topic(given)
    topics = [*given.topic, *filter(None, [given.outcome_topic])]
    source = stack.enter_context(
        closing(KafkaSource(cluster, topics, given.group or f"spdstream-{topic}", given.fast_reads))
    )
    sink = stack.enter_context(closing(PolicyTopic(cluster, topic)))
    if not given.dead_letter_topic:
        return [inbox, source], [sink], letters
    return (
        [inbox, source],
        [sink],
        stack.enter_context(closing(DeadLetterTopic(cluster, given.dead_letter_topic, letters))),
    )


def _check_topics(given: settings.Run) -> None:
    if not given.kafka and (named := given.model_fields_set & {*settings.TopicSettings.model_fields, "outcome_topic"}):
        raise ValueError(f"--{min(named).replace('_', '-')} needs --kafka HOST:PORT")
    written = [wiring.policy_topic(given), given.dead_letter_topic]
    if given.outcome_topic and given.outcome_topic in (*given.topic, *written):
        raise ValueError("--outcome-topic must be a topic of its own")
    if written[0] == written[1] or set(written) & set(given.topic):
        raise ValueError("--topic, --policy-topic and --dead-letter-topic must name different topics")


def _start_from(path: Path, learner: Learner, fields: Fields) -> None:
    """History may name its fields otherwise than the stream, but must build the same states."""
    tree, now = read_archive(path), fields.meaning()
    with restoring(path):
        then = tree.get("decoder", {}).get("meaning", now)
        if then.get("features", []) != now["features"]:
            raise ValueError(f"{path} was fitted with other --features: {then.get('features', [])}")
        if then["bin"] != now["bin"] or max(len(then["state"]), 1) != max(len(now["state"]), 1):
            raise ValueError(f"{path} was fitted with other --state or --bin settings: {then['state']}, {then['bin']}")
        learner.restore(tree["learner"])
    log.info("starting from the %s transitions in %s", f"{learner.transitions:,}", path)
