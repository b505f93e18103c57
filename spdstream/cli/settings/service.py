"""The service, its server and its experiment."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, SecretStr

from spdstream.cli.settings.base import LimitSettings, Names, Settings, seconds, setting, several, split
from spdstream.cli.settings.computing import ComputingSettings
from spdstream.cli.settings.fields import FieldSettings, OutcomeSettings
from spdstream.cli.settings.kafka import KafkaSettings, Topic, TopicSettings
from spdstream.cli.settings.learner import LearnerSettings


def _share(value: Any) -> Any:
    if value != "auto" and not (re.fullmatch(r"[0-9]*\.?[0-9]+(e-[0-9]+)?", str(value)) and 0 <= float(value) <= 1):
        raise ValueError("must be a share from 0 to 1, or auto")
    return value


def _loss(value: Any) -> Any:
    is_amount = re.fullmatch(r"\+?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,2})?", str(value).strip())
    if value not in ("auto", "off") and not is_amount:
        raise ValueError("must be an amount of at least 0, auto or off")
    return value


def _guards(value: Any) -> Any:
    if isinstance(value, dict):
        pairs = [
            (name, f"{limit:+}" if isinstance(limit, int | float) else str(limit)) for name, limit in value.items()
        ]
    else:
        pairs = [str(pair).partition("=")[::2] for item in several(value) for pair in split(item)]
    for name, limit in pairs:
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name.strip()) or not limit.strip().startswith(("+", "-")):
            raise ValueError("must be METRIC=+X for a rise, or METRIC=-X for a fall")
        if name.strip() == "reward":
            raise ValueError("the reward's guard is --max-loss")
    return {name.strip(): float(limit) for name, limit in pairs}


class DecidingSettings(OutcomeSettings):
    rollout: Annotated[float | Literal["auto"], BeforeValidator(_share)] = setting(
        0.1, "The share of units that get the learned policy; auto widens it as the gain is proven."
    )
    explorers: float = setting(0.1, "The share of units that try what may be better.", ge=0, le=1)
    learning_budget: float | None = setting(
        None, "With --rollout auto, the share of a year's takings that learning may cost, such as 0.03.", gt=0, le=0.5
    )
    max_loss: Annotated[float | Literal["auto", "off"], BeforeValidator(_loss)] = setting(
        "auto",
        "Give every unit its default once a loss of more than this a unit is proven, in any recent window. "
        "auto is a tenth of what a control unit earns in the window, plus what the policy planned to invest.",
    )
    guard: Annotated[dict[str, float], BeforeValidator(_guards)] = setting(
        {}, "METRIC=+X halts on a proven rise of more than X a unit, and METRIC=-X on a fall."
    )
    settle: Annotated[float | None, BeforeValidator(seconds)] = setting(
        None,
        "How old units must be to prove a gain, as 60d. By default it follows the look-ahead and the rewards' gaps.",
        ge=0,
    )
    segments: Names = setting([], "Fields of the state, for whose values the rate is also given.", max_length=5)
    cap: Annotated[list[str], BeforeValidator(several)] = setting(
        [],
        "mail,push=2/7d allows a unit at most two of those actions in any seven days. It switches on --memory.",
        max_length=8,
    )
    action_parts: Names = setting([], "The names of an action's parts, such as channel,offer,creative.", max_length=8)
    salt: str | None = setting(
        None, "What deals the units into arms. By default each state folder draws its own.", max_length=256
    )
    unit_name: str = setting("unit", "What the dashboard calls a unit, such as customer.", min_length=1, max_length=40)
    outcome_wait: Annotated[float, BeforeValidator(seconds)] = setting(
        60.0, "How long a step that seems finished still waits, in seconds or as 2d, on the records' own clock.", ge=0
    )
    outcome_topic: Topic | None = setting(None, "A topic of outcomes, under their own field names.")


class TokenSettings(Settings):
    token: SecretStr | None = setting(None, "the bearer token")


class ServerSettings(TokenSettings):
    client_token: SecretStr | None = setting(None, "the token for applications, which only decides and reports")
    host: str = setting("127.0.0.1", "The address to listen on.")
    port: int = setting(8000, "The port; 0 takes a free one.", ge=0, le=65535)


class ServiceSettings(Settings):
    state_dir: Path = setting(Path("spdstream-state"), "The folder for checkpoints, snapshots and the inbox.")
    publish_every: float = setting(10.0, "Seconds between checkpoints and snapshots.", gt=0)
    solve_seconds: float = setting(
        5.0, "The time limit for solving a snapshot; 0 publishes the online steps as they stand.", ge=0
    )
    policy_file: Path | None = setting(
        None, "Where the served snapshot is kept; by default policy.json in the state folder."
    )
    ledger: Path | None = setting(None, "Where decisions and outcomes are kept; by default ledger in the state folder.")
    ledger_keep: Annotated[float, BeforeValidator(seconds)] = setting(
        400 * 86_400.0, "How far back the ledger reaches, in seconds or as 400d.", ge=86_400
    )
    max_ledger_bytes: int | None = setting(None, "Past this size, the ledger's oldest days go.", ge=1)
    approve: bool = setting(False, "A new policy waits as a candidate until `spdstream approve`.")
    keep_snapshots: int = setting(
        100, "How many recent snapshots are kept, beside those that made a decision in the ledger.", ge=1
    )
    gate: bool = setting(False, "Serve the logged behaviour, or the last proven policy, until a newer one is proven.")
    from_learner: Path | None = setting(None, "Start from `fit --save-learner`, if the state folder is empty.")
    group: str | None = setting(None, "The consumer group that lag tools see; by default spdstream-POLICY_TOPIC.")
    schema_registry: str | None = setting(None, "The Schema Registry's address.")
    schema_registry_username: str | None = setting(None, "Its user.")
    schema_registry_password: SecretStr | None = setting(None, "its password")
    max_inbox_bytes: int = setting(256 << 20, "Past this, POST /v1/transitions pushes back.", ge=1)
    max_dead_letter_bytes: int = setting(64 << 20, "The size of the dead-letter files.", ge=1)
    fast_reads: bool = setting(True, "Take whole record batches from kafka-python.")


# Pydantic lists the last base's fields first.
class Run(
    LimitSettings,
    ComputingSettings,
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
    policy_file: Path | None = setting(None, "A snapshot to serve, and to read again whenever it changes.")


class Demo(ServerSettings, KafkaSettings):
    pass


class Remote(TokenSettings):
    url: str = setting("http://127.0.0.1:8000", "The learner's address.")
