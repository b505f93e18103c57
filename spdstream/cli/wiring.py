"""Turns settings into the objects that they describe."""

import ssl
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from pydantic import SecretStr

from spdstream.cli import settings
from spdstream.data.limits import Limits
from spdstream.policy.snapshot import Rollout
from spdstream_connectors.mapping.fields import SINGLE_ROLES, Fields

if TYPE_CHECKING:
    from spdstream.experiment.rollout import Plan
    from spdstream.service.protocols import Learner
    from spdstream_connectors.kafka.cluster import Cluster

_ONLY_FOR = {
    "spd": ("caution", "explore", "actions", "budgets", "half_life", "max_successors"),
    "classic": ("n_states", "n_actions", "reward_max", "reweight"),
}
_OUTCOME_ROLES = {"episode": "unit", **{role: role for role in ("time", "reward", "done", "id", "decision")}}
_SHARED = ("gamma", "horizon", "caution", "explore", "half_life", "seed")


def secret(value: SecretStr | None) -> str | None:
    return value.get_secret_value() if value else None


def token(given: settings.TokenSettings) -> str | None:
    text = secret(given.token)
    if text and not (text.isascii() and text.isprintable() and text == text.strip()):
        raise ValueError("the token must be printable ASCII, without spaces at its ends")
    return text


def limits(given: settings.LimitSettings) -> Limits:
    return Limits(**{name: getattr(given, name) for name in settings.LimitSettings.model_fields})


def fields(given: settings.FieldSettings, gamma: float | None = None) -> Fields:
    own = {role: getattr(given, f"outcome_{name}", None) for role, name in _OUTCOME_ROLES.items()}
    return Fields(
        date_order=given.date_order,
        missing_reward=given.missing_reward,
        ends_at_last_row=given.ends_at_last_row,
        action_costs=given.action_cost,
        outcomes_follow=bool(
            getattr(given, "outcomes", None)
            or getattr(given, "outcome_topic", None)
            or (given.time and given.episode and "outcome_wait" in given.model_fields_set)
        ),
        outcome_names={role: name for role, name in own.items() if name},
        outcome_wait=getattr(given, "outcome_wait", 0.0),
        features=tuple(given.features),
        categories=tuple(given.categories),
        effects=tuple(given.effects),
        one_step=given.one_step,
        needs_next_state=getattr(given, "gamma", gamma) != 0,
        state=tuple(given.state),
        next_state=tuple(given.next_state),
        bins={name: tuple(edges) for name, edges in given.bin.items()},
        terminal=tuple(given.terminal),
        reward_range=given.reward_range,
        max_open_episodes=given.max_open_episodes,
        episode_expiry=given.episode_expiry,
        **{role: getattr(given, role) for role in SINGLE_ROLES},
    )


def remembered(given: settings.Evaluate) -> dict[str, Any]:
    """The flags that said what the log's fields mean. How a state is built is in the snapshot already."""
    names = {*settings.FieldSettings.model_fields, *settings.OutcomeSettings.model_fields}
    return given.model_dump(
        mode="json", include=names - {"state", "bin", "features", "categories"}, exclude_defaults=True
    )


def plan(given: settings.DecidingSettings) -> "Plan":
    from spdstream.experiment.rollout import Plan

    auto = given.rollout == "auto"
    rollout = Rollout(0.1 if auto else float(given.rollout), given.explorers, given.salt, auto)
    stated = given.model_fields_set & {"rollout", "explorers", "max_loss", "salt"}
    return Plan(rollout, given.max_loss, bool(stated), given.unit_name)


def policy_topic(given: settings.TopicSettings) -> str:
    return given.policy_topic or f"{given.topic[0]}-policy"


def learner(given: settings.Fit | settings.Run, bounds: Limits) -> "Learner":
    for name in ("max_successors", "learner") if given.features else ("max_rules", "sample_size"):
        if getattr(given, name) != settings.LearnerSettings.model_fields[name].default:
            raise ValueError(
                f"--{name.replace('_', '-')} {'does not go with' if given.features else 'needs'} --features"
            )
    for kind, names in _ONLY_FOR.items():
        for name in names:
            if kind != given.learner and getattr(given, name) != settings.LearnerSettings.model_fields[name].default:
                raise ValueError(f"--{name.replace('_', '-')} needs --learner {kind}")
    if given.learner == "classic":
        return _classic(given)
    from spdstream.data.labels import label_key
    from spdstream.learners.budgets import Budget

    actions = [label_key(action) if isinstance(action, str) else action for action in given.actions]
    budgets = [Budget(budget.name, budget.costs, budget.limit) for budget in given.budgets]
    shared = {name: getattr(given, name) for name in _SHARED}
    shared |= {"actions": actions or None, "budgets": budgets or None, "limits": bounds}
    if given.one_step and given.gamma is None:
        shared["gamma"] = 0.0
    if given.features:
        from spdstream.learners.features.learner import FeatureSPD

        own: dict[str, Any] = {
            "categories": given.categories or None,
            "max_rules": given.max_rules,
            "sample_size": given.sample_size,
        }
        return FeatureSPD(**shared | own)
    from spdstream.learners.tabular.spd import SPD

    return SPD(**shared, max_successors=given.max_successors)


def _classic(given: settings.LearnerSettings) -> "Learner":
    from spdstream.classic import DiscountedSPD, FiniteHorizonSPD

    if given.n_states is None or given.n_actions is None:
        raise ValueError("--learner classic needs --n-states and --n-actions")
    sizes, rest = (given.n_states, given.n_actions), given.model_dump(include={"reward_max", "reweight", "seed"})
    if given.horizon is None:
        return DiscountedSPD(*sizes, 0.95 if given.gamma is None else given.gamma, **rest)
    if given.gamma not in (None, 1):
        raise ValueError("--learner classic has no discount under a horizon; leave --gamma out")
    return FiniteHorizonSPD(*sizes, given.horizon, **rest)


def cluster(given: settings.KafkaSettings) -> "Cluster":
    from spdstream_connectors.kafka.cluster import Cluster

    if given.kafka is None:
        raise ValueError("this needs --kafka HOST:PORT")
    login = (given.kafka_sasl_mechanism, given.kafka_username, secret(given.kafka_password))
    if login[0] == "AWS_MSK_IAM":
        if find_spec("botocore") is None:
            raise ValueError("AWS_MSK_IAM needs the msk extra: pip install 'spdstream[msk]'")
        return Cluster(given.kafka, _tls(given) or ssl.create_default_context(), login[0])
    if any(login) and not all(login) and not given.kafka_token_path:
        raise ValueError("SASL needs --kafka-sasl-mechanism, --kafka-username and --kafka-password-file together")
    return Cluster(given.kafka, _tls(given), *login, _tokens(given))


def _tokens(given: settings.KafkaSettings) -> Any:
    from spdstream_connectors.kafka.tokens import ClientCredentials, TokenFile

    url, path = given.kafka_token_url, given.kafka_token_path
    if (given.kafka_sasl_mechanism == "OAUTHBEARER") != bool(url or path) or (url and path):
        raise ValueError("--kafka-sasl-mechanism OAUTHBEARER goes with one of --kafka-token-url and --kafka-token-path")
    if not url:
        return path and TokenFile(path)
    if not url.startswith(("http://", "https://")):
        raise ValueError("--kafka-token-url must start with http:// or https://")
    login = (given.kafka_username or "", secret(given.kafka_password) or "")
    return ClientCredentials(url, *login, given.kafka_token_scope)


def _tls(given: settings.KafkaSettings) -> ssl.SSLContext | None:
    files = [path for path in (given.kafka_ca_file, given.kafka_cert_file, given.kafka_key_file) if path]
    if not (given.kafka_tls or files):
        return None
    if given.kafka_key_file and not given.kafka_cert_file:
        raise ValueError("--kafka-key-file needs --kafka-cert-file")
    for path in files:
        path.open().close()  # the ssl module's own error does not name the file
    try:
        context = ssl.create_default_context(cafile=given.kafka_ca_file)
        if given.kafka_cert_file:
            context.load_cert_chain(given.kafka_cert_file, given.kafka_key_file, password="")
    except ssl.SSLError:
        raise ValueError(
            f"{', '.join(map(str, files))}: expected PEM certificates, and a key without a password"
        ) from None
    return context
