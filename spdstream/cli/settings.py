"""Every setting, once. Each is a flag, a SPDSTREAM_* variable and a key of the config file."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, SecretStr

from spdstream.data.limits import Limits


def _setting(default: Any, text: str, **rules: Any) -> Any:
    return Field(default, description=text, **rules)


def _split(value: Any) -> Any:
    return [part.strip() for part in value.split(",")] if isinstance(value, str) else value


def _names(value: Any) -> Any:
    """`--state a,b` is `--state a --state b`. Items of the config file's lists are left whole."""
    return [name for item in value for name in _split(item)] if isinstance(value, tuple) else _split(value)


def _several(value: Any) -> Any:
    return list(value) if isinstance(value, list | tuple) else [value]


def _bins(value: Any) -> Any:
    if isinstance(value, dict):
        return value
    pairs = [str(item).rpartition("=") for item in _several(value)]
    if not all(name for name, _, _ in pairs):
        raise ValueError("must be FIELD=EDGE,EDGE,...")
    return {name.strip(): _split(edges) for name, _, edges in pairs}


def _costs(value: Any) -> Any:
    if isinstance(value, dict):
        return value
    pairs = [pair.rpartition("=") for item in _several(value) for pair in re.findall(r"[^=]*=[^,]*|[^=]+$", str(item))]
    if not all(name.strip(", ") for name, _, _ in pairs):
        raise ValueError("must be ACTION=COST")
    return {name.strip(", "): cost for name, _, cost in pairs}


def _seconds(value: Any) -> Any:
    found = re.fullmatch(r"([0-9.]+) ?([smhdw])", value.strip()) if isinstance(value, str) else None
    return float(found[1]) * {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}[found[2]] if found else value


def _share(value: Any) -> Any:
    if value != "auto" and not (re.fullmatch(r"[0-9]*\.?[0-9]+(e-[0-9]+)?", str(value)) and 0 <= float(value) <= 1):
        raise ValueError("must be a share from 0 to 1, or auto")
    return value


def topic_name(name: str) -> str:
    if not (0 < len(name) < 250 and name.isascii() and all(c.isalnum() or c in "._-" for c in name)):
        raise ValueError("a topic's name has 1 to 249 letters, digits, dots, dashes and underscores")
    return name


def _servers(text: str) -> str:
    for server in text.split(","):
        host, _, port = server.strip().rpartition(":")
        if not host or "/" in host or not port.isdecimal() or not 0 < int(port) < 65536:
            raise ValueError("must be HOST:PORT, or several with commas between")
    return text


Names = Annotated[list[str], BeforeValidator(_names)]
Topic = Annotated[str, AfterValidator(topic_name)]
Servers = Annotated[str, AfterValidator(_servers)]


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True)


class BudgetSettings(Settings):
    name: str
    costs: dict[str, float]
    limit: float


class LimitSettings(Settings):
    max_states: int = _setting(Limits.max_states, "Records that would add more states are refused.", ge=1, le=2**30)
    max_actions: int = _setting(Limits.max_actions, "Records that would add more actions are refused.", ge=1, le=2**30)
    max_label_bytes: int = _setting(Limits.max_label_bytes, "The longest state or action.", ge=1)
    max_record_bytes: int = _setting(Limits.max_record_bytes, "The largest record.", ge=1)
    max_request_bytes: int = _setting(Limits.max_request_bytes, "The largest HTTP request.", ge=1)
    max_reward: float = _setting(Limits.max_reward, "The largest size of a reward.", gt=0, le=1e100)
    max_horizon_pairs: int = _setting(
        Limits.max_horizon_pairs, "The most that --horizon times the pairs, or the states, may be.", ge=1
    )


class LearnerSettings(Settings):
    gamma: float | None = _setting(None, "The discount per step: 0.95, or 1 with a horizon.")
    horizon: int | None = _setting(None, "The number of decisions in an episode, if that is fixed.")
    caution: float = _setting(1.0, "How near to stay to the log where data is thin; 0 trusts every average.")
    explore: float = _setting(0.0, "The share of decisions drawn uniformly.")
    actions: Annotated[list[Any], BeforeValidator(_names)] = _setting(
        [], "The actions to explore, with commas between."
    )
    budgets: list[BudgetSettings] = _setting([], "Limits on the mean cost of a decision.")
    half_life: float | None = _setting(None, "Transitions after which evidence counts half.")
    max_successors: int = _setting(128, "Next states kept per state and action.")
    max_rules: int = _setting(512, "With --features: the most rules in the policy; 16 fit on a page.")
    sample_size: int = _setting(200_000, "With --features: the raw transitions kept for refits.")
    seed: int | None = _setting(None, "Seeds the choice of successors, or of the sample, to keep.")
    learner: Literal["spd", "classic"] = _setting("spd", "classic is the paper's algorithm as printed.")
    n_states: int | None = _setting(None, "For classic: states are 0 to N-1.")
    n_actions: int | None = _setting(None, "For classic: actions are 0 to N-1.")
    reward_max: float = _setting(1.0, "For classic: rewards are 0 to this.")
    reweight: bool = _setting(False, "For classic: weight steps by the inverse of their pair's frequency.")


class FieldSettings(Settings):
    state: Names = _setting([], "The field, or fields, that make up the state. Nested ones have dots.")
    features: Names = _setting(
        [], "Learn from these raw fields, with no bins. An object or a vector stands for all its own."
    )
    categories: Names = _setting([], "The features whose numbers are codes, not quantities.")
    effects: Names = _setting([], "Fields outside the state that only follow the action: the old rule never read them.")
    one_step: bool = _setting(False, "Each row is a decision on its own, as in a campaign or an A/B test.")
    action: str | None = _setting(None, "The action's field, or several with commas between.")
    next_state: Names = _setting([], "The next state's fields, in the order of --state or --features.")
    reward: str | None = _setting(None, "The reward's field, or an expression such as '(price - cost) * units'.")
    cost: str | None = _setting(None, "A field that holds a negative reward.")
    done: str | None = _setting(None, "The field that marks an episode's true end, or an expression.")
    truncated: str | None = _setting(None, "The field that marks an episode that was only cut off.")
    count: str | None = _setting(None, "The field that makes a row stand for many; '' for none.")
    reward_variance: str | None = _setting(None, "The field with the variance of a weighted row's rewards.")
    bin: Annotated[dict[str, list[float]], BeforeValidator(_bins)] = _setting(
        {}, "FIELD=EDGE,EDGE,... bins a state field."
    )
    episode: str | None = _setting(
        None, "An episode's id, of one field or several: a row's next state is that of the row after it."
    )
    step: str | None = _setting(None, "A row's number in its episode, which lets rows come in any order.")
    time: str | None = _setting(
        None, "The field with a row's time, which orders an episode's rows and places outcomes."
    )
    date_order: Literal["day-first", "month-first"] | None = _setting(
        None, "How to read 03/04/2026, if the data does not show it."
    )
    id: str | None = _setting(None, "The field with a row's own id. A row that repeats one counts once.")
    where: str | None = _setting(None, "Keep only the rows that pass this expression.")
    missing_reward: float | None = _setting(None, "The reward of a row that has none.")
    action_cost: Annotated[dict[str, float], BeforeValidator(_costs)] = _setting(
        {}, "ACTION=COST is taken off that action's reward."
    )
    ends_at_last_row: bool = _setting(False, "An episode's last row ends it, although no flag says so.")
    terminal: Annotated[list[str], BeforeValidator(_several)] = _setting([], "A state that ends an episode.")
    reward_range: Annotated[tuple[float, float] | None, BeforeValidator(_split)] = _setting(
        None, "LOW,HIGH refuses other rewards."
    )
    max_open_episodes: int = _setting(1_000_000, "The most rows that wait for their next step.", ge=1)
    episode_expiry: Annotated[float | None, BeforeValidator(_seconds)] = _setting(
        None, "How long a row waits for its next, in seconds or as 90d. By default it follows the data's gaps.", gt=0
    )


class OutcomeSettings(Settings):
    outcome_unit: str | None = _setting(None, "The outcomes' field for the unit; by default as --episode, or unit.")
    outcome_time: str | None = _setting(None, "Their field for the time; by default as --time, or time.")
    outcome_reward: str | None = _setting(None, "Their field or expression for the reward; by default as --reward.")
    outcome_done: str | None = _setting(None, "Their field or expression for an ending; by default as --done.")
    outcome_id: str | None = _setting(None, "Their field for an id, so that repeats count once; by default id.")
    outcome_decision: str | None = _setting(None, "Their field that names a decision; by default decision_id.")


class DecidingSettings(OutcomeSettings):
    rollout: Annotated[float | Literal["auto"], BeforeValidator(_share)] = _setting(
        0.1, "The share of units that get the learned policy; auto widens it as the gain is proven."
    )
    explorers: float = _setting(0.1, "The share of units that try what may be better.", ge=0, le=1)
    max_loss: float | None = _setting(
        None, "Give every unit its default once a loss of more than this a unit is proven.", ge=0
    )
    salt: str = _setting("spdstream", "Another salt deals the units into arms anew.", max_length=256)
    unit_name: str = _setting("unit", "What the dashboard calls a unit, such as customer.", min_length=1, max_length=40)
    outcome_wait: Annotated[float, BeforeValidator(_seconds)] = _setting(
        60.0, "How long a finished step waits for late outcomes, in seconds or as 2d, on the records' own clock.", ge=0
    )
    outcome_topic: Topic | None = _setting(None, "A topic of outcomes, under their own field names.")


class FileSettings(Settings):
    skip_bad_rows: bool = _setting(False, "Count bad rows and go on, instead of stopping at the first.")
    encoding: str | None = _setting(None, "The files' encoding, if it is not UTF-8, UTF-16 or Windows-1252.")
    decimal: Literal[".", ","] | None = _setting(None, "The decimal mark, if the file does not show it.")


class KafkaSettings(Settings):
    kafka: Servers | None = _setting(None, "The brokers, as HOST:PORT.")
    kafka_tls: bool = _setting(False, "Use TLS. Any of the next three files implies it.")
    kafka_ca_file: Path | None = _setting(None, "The authority that signed the brokers' certificates.")
    kafka_cert_file: Path | None = _setting(None, "This client's certificate.")
    kafka_key_file: Path | None = _setting(None, "Its key.")
    kafka_sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER", "AWS_MSK_IAM"] | None = (
        _setting(None, "Log in with SASL.")
    )
    kafka_username: str | None = _setting(None, "The SASL user, or the OAuth client's id.")
    kafka_password: SecretStr | None = _setting(None, "the SASL password, or the OAuth client's secret")
    kafka_token_url: str | None = _setting(None, "For OAUTHBEARER: where the client's id and secret get a token.")
    kafka_token_scope: str | None = _setting(None, "The scope to ask for there.")
    kafka_token_path: Path | None = _setting(None, "For OAUTHBEARER: a file that is kept filled with a current token.")


class TopicSettings(Settings):
    topic: Annotated[list[Topic], BeforeValidator(_names)] = _setting(
        ["transitions"], "A topic of transitions.", min_length=1
    )
    policy_topic: Topic | None = _setting(None, "Where snapshots go; by default the first topic's name with -policy.")
    dead_letter_topic: Topic | None = _setting(None, "Where refused records go; by default a file in the state folder.")


class TokenSettings(Settings):
    token: SecretStr | None = _setting(None, "the bearer token")


class ServerSettings(TokenSettings):
    host: str = _setting("127.0.0.1", "The address to listen on.")
    port: int = _setting(8000, "The port; 0 takes a free one.", ge=0, le=65535)


class ServiceSettings(Settings):
    state_dir: Path = _setting(Path("spdstream-state"), "The folder for checkpoints, snapshots and the inbox.")
    publish_every: float = _setting(10.0, "Seconds between checkpoints and snapshots.", gt=0)
    solve_seconds: float = _setting(
        5.0, "The time limit for solving a snapshot; 0 publishes the online steps as they stand.", ge=0
    )
    policy_file: Path | None = _setting(
        None, "Where the served snapshot is kept; by default policy.json in the state folder."
    )
    keep_snapshots: int = _setting(100, "How many snapshots are kept for pinning.", ge=1)
    gate: bool = _setting(False, "Serve the logged behaviour, or the last proven policy, until a newer one is proven.")
    from_learner: Path | None = _setting(None, "Start from `fit --save-learner`, if the state folder is empty.")
    group: str | None = _setting(None, "The consumer group that lag tools see; by default spdstream-POLICY_TOPIC.")
    schema_registry: str | None = _setting(None, "The Schema Registry's address.")
    schema_registry_username: str | None = _setting(None, "Its user.")
    schema_registry_password: SecretStr | None = _setting(None, "its password")
    max_inbox_bytes: int = _setting(256 << 20, "Past this, POST /v1/transitions pushes back.", ge=1)
    max_dead_letter_bytes: int = _setting(64 << 20, "The size of the dead-letter files.", ge=1)
    fast_reads: bool = _setting(True, "Take whole record batches from kafka-python.")


# Pydantic lists the last base's fields first.
class Run(
    LimitSettings,
    FieldSettings,
    LearnerSettings,
    DecidingSettings,
    ServiceSettings,
    ServerSettings,
    TopicSettings,
    KafkaSettings,
):
    pass


class Serve(LimitSettings, ServerSettings, TopicSettings, KafkaSettings):
    policy_file: Path | None = _setting(None, "A snapshot to serve, and to read again whenever it changes.")


class Evaluate(LimitSettings, FileSettings, OutcomeSettings, FieldSettings):
    outcomes: Annotated[list[str], BeforeValidator(_several)] = _setting(
        [], "A file of outcomes, joined to the log's decisions by unit and time."
    )


class Fit(Evaluate, LearnerSettings):
    pass


class Act(LimitSettings, FileSettings):
    pass


class Simulate(TopicSettings, KafkaSettings):
    pass


class Demo(ServerSettings, KafkaSettings):
    pass


class Flink(LimitSettings, FieldSettings, TopicSettings, KafkaSettings):
    pass


class Remote(TokenSettings):
    url: str = _setting("http://127.0.0.1:8000", "The learner's address.")


ALL_COMMANDS = (Run, Fit, Remote)
