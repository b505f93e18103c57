"""`spdstream flink`: a Flink SQL job that reduces topics of transitions to weighted rows."""

import re
from collections.abc import Callable
from importlib import resources
from string import Template
from typing import NamedTuple

from spdstream.cli import settings, wiring
from spdstream.cli.commands.flink_patterns import FLAG, LABEL, NEVER, NUMBER, field_of_plain_record, plain_record
from spdstream.data.transition import usual_spellings
from spdstream_connectors.mapping.cells import FLAGS

_UNSUPPORTED = {
    "features": "raw fields cannot be reduced to counts",
    "one_step": "log a field that is always true, and name it with --done",
    **dict.fromkeys(("time", "id", "where", "action_cost", "missing_reward"), "do that in the producer"),
    "bin": "bin the field in the producer",
    "probability": "counts cannot hold weights, so let the learner read the records themselves",
    "episode": "log each row's next state",
    "truncated": "name the field of true endings with --done",
    "count": "weighted rows need no reduction",
    "reward_variance": "weighted rows need no reduction",
    "terminal": "give it to the learner that reads the counts",
    **dict.fromkeys(
        settings.KafkaSettings.model_fields.keys() - {"kafka"},
        "leave it out, and add your security properties to the job's three tables",
    ),
}


def _literal(text: str) -> str:
    return "'{}'".format(text.replace("'", "''"))


def _path(name: str) -> str:
    if not re.fullmatch(r"[\w -]+(\.[\w -]+)*", name):
        raise ValueError(f"the Flink job needs field names of letters, digits, spaces, _ and -; got {name!r}")
    return _literal("lax $" + "".join(f'["{key}"]' for key in name.split(".")))


class _Reading(NamedTuple):
    """Two ways to read a field by its name: as JSON in brackets, which keeps 3 apart from "3", and as a bare number."""

    token: Callable[[str, str], str]
    number: Callable[[str], str]


def _found(name: str, pattern: str) -> str:
    # REGEXP_EXTRACT compiles its pattern for every record, and this does not.
    return f"REGEXP_EXTRACT_ALL(text, {_literal(field_of_plain_record(name, pattern))}, 1)[1]"


_BY_PATTERN = _Reading(
    lambda name, pattern: f"'[' || {_found(name, pattern)} || ']'", lambda name: _found(name, NUMBER)
)
_BY_PARSING = _Reading(
    lambda name, _: f"JSON_QUERY(text, {_path(name)} WITH UNCONDITIONAL ARRAY WRAPPER)",
    lambda name: f"JSON_VALUE(text, {_path(name)})",
)


def _columns(reading: _Reading, labels: list[str], reward: str | None, cost: str | None, done: str) -> str:
    """The state, action, next state, reward and ending."""
    gain, loss = (name and f"TRY_CAST({reading.number(name)} AS DOUBLE)" for name in (reward, cost))
    ending = f"IFNULL(LOWER({reading.token(done, FLAG)}), '[false]')" if done else "'[false]'"
    net = f"{gain or 0} - {loss}" if loss else str(gain)
    return ",\n  ".join([*(reading.token(name, LABEL) for name in labels), net, ending])


def _flags(meaning: bool) -> str:
    """The tokens that the learner takes for true, or for false."""
    texts = (f'["{text}"]' for text, flag in FLAGS.items() if flag == meaning)
    return ", ".join(map(_literal, (f"[{str(meaning).lower()}]", f"[{meaning:d}]", f"[{meaning:d}.0]", *texts)))


def _any_of(names: list[str]) -> str:
    """A pattern for the names with any spacing inside, except `done` itself."""
    initials, spaced = "".join(sorted({name[0] for name in names})), "|".join(map("[ _.-]*+".join, names))
    # A look at the first letter spares most keys the rest.
    return f'(?=[{initials}])(?!(?-i:done"))(?:{spaced})' if names else NEVER


def job_script(given: settings.Flink, counts_topic: str | None, window: int) -> str:
    for name, remedy in _UNSUPPORTED.items():
        if getattr(given, name) or (name == "missing_reward" and given.missing_reward == 0):
            raise ValueError(f"the Flink job does not support --{name.replace('_', '-')}: {remedy}")
    if len(given.state) > 1:
        raise ValueError("the Flink job does not support a state of several fields: log it as one array")
    if given.kafka is None:
        raise ValueError("this needs --kafka HOST:PORT, as Flink's machines reach it")
    fields, first = wiring.fields(given), given.topic[0]
    counts = settings.topic_name(counts_topic or f"{first}-counts")
    dead_letters = given.dead_letter_topic or f"{first}-dead-letters"
    if counts == dead_letters or {counts, dead_letters} & set(given.topic):
        raise ValueError("--topic, --counts-topic and --dead-letter-topic must name different topics")

    state, action = fields.state[0] if fields.state else "state", fields.action or "action"
    next_state = fields.next_state[0] if fields.next_state else f"next_{state}"
    reward, done = fields.reward or (None if fields.cost else "reward"), "done" if fields.done is None else fields.done
    read = [(state, LABEL), (action, LABEL), (next_state, LABEL), (reward, NUMBER), (fields.cost, NUMBER), (done, FLAG)]
    low, high = fields.reward_range or (-given.max_reward, given.max_reward)
    # A learner would find these unaided and act on them. The job cannot, so it must not pass over them.
    guessed = ("count", "reward_variance", "truncated", "done", "probability")
    unnamed = [role for role in guessed if getattr(fields, role) is None]
    meaningful = _any_of([name for role in unnamed for name in usual_spellings(role)])
    plain = plain_record([(name, pattern) for name, pattern in read if name], f"op|__op|__deleted|{meaningful}")
    template = Template(resources.files("spdstream.cli.commands").joinpath("flink.sql").read_text())
    return template.substitute(
        servers=_literal(given.kafka),
        topics=";".join(given.topic),
        counts=counts,
        dead_letters=dead_letters,
        window=window,
        interval=f"'{window}' SECOND" if window < 100 else f"'{window}' SECOND(3)",
        plain=_literal(plain),
        found=_columns(_BY_PATTERN, [state, action, next_state], reward, fields.cost, done),
        parsed=_columns(_BY_PARSING, [state, action, next_state], reward, fields.cost, done),
        true=_flags(True),
        false=_flags(False),
        meaningful=meaningful,
        low=f"{max(low, -given.max_reward):.17e}",
        high=f"{min(high, given.max_reward):.17e}",
        max_record_bytes=given.max_record_bytes,
    )
