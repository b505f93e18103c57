"""`spdstream rollout`."""

from spdstream.cli import settings
from spdstream.cli.printing import print_json
from spdstream.cli.remote import ask
from spdstream.data.labels import printable
from spdstream.data.limits import quoted
from spdstream.experiment.words import experiment_lines, shares_line


def run_rollout(given: settings.Remote, share: str | None, as_json: bool) -> None:
    if share is not None:
        ask(given, "POST", "/v1/rollout", {"share": share if share == "auto" else _number(share)})
    status = ask(given, "GET", "/v1/status")
    if "experiment" not in status:
        raise ValueError(f"{given.url} is not a learner")
    if as_json:
        return print_json({name: status[name] for name in ("policy_version", "rollout", "experiment")})
    return print(*map(printable, [shares_line(status["rollout"]), *experiment_lines(status["experiment"])]), sep="\n")


def _number(text: str) -> float:
    try:
        if 0 <= (share := float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)) <= 1:
            return share
    except ValueError:
        pass
    raise ValueError(f"the share must be from 0 to 1, or auto; got {quoted(text)}")
