"""`spdstream export`, `why`, `void` and `erase`."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from os import fchmod
from pathlib import Path
from typing import Any
from urllib.parse import quote

from spdstream.cli import settings
from spdstream.cli.printing import counted, print_json, print_table, progress_bar
from spdstream.cli.remote import ask, download
from spdstream.data.labels import printable
from spdstream.data.times import to_seconds
from spdstream.runtime.storage import replacing

_FORMATS = {".parquet": "parquet", ".pq": "parquet", ".csv": "csv"}


def run_export(given: settings.Remote, output: str, since: str | None, until: str | None) -> None:
    if (format := "csv" if output == "-" else _FORMATS.get(Path(output).suffix.lower())) is None:
        raise ValueError("the file's name must end in .parquet or .csv")
    times = {name: to_seconds(text, f"--{name}") for name, text in (("since", since), ("until", until)) if text}
    with (
        _showing(given, "Exporting", "exporting"),
        nullcontext(sys.stdout.buffer) if output == "-" else replacing(output) as file,
    ):
        if output != "-" and Path(file.name).name.startswith("."):
            fchmod(file.fileno(), 0o600)
        for piece in download(given, "/v1/export", {"format": format, **times}):
            file.write(piece)
    if output != "-":
        print(printable(f"Wrote {output}."), file=sys.stderr)


def run_why(given: settings.Remote, unit: str, as_json: bool) -> None:
    story = ask(given, "GET", _route(unit))
    if as_json:
        return print_json(story)
    decisions, outcomes = story["decisions"], story["outcomes"]
    arm = f" Its latest decision was in the {story['arm']} arm." if story["arm"] else ""
    sizes = f"{counted(len(decisions), 'decision')} and {counted(len(outcomes), 'outcome')}"
    print(printable(f"The unit {story['unit']} has {sizes}.{arm}"))
    if story["earlier_records"]:
        print(f"{counted(story['earlier_records'], 'earlier record')} are not shown; `spdstream export` has them.")
    rows = [*map(_decision_row, decisions), *map(_outcome_row, outcomes)]
    rows.sort(key=lambda row: to_seconds(row[0]))
    return print_table(["time", "what", "reward", "why"], [list(map(printable, row)) for row in rows], right=["reward"])


def run_void(given: settings.Remote, since: str, until: str, only: str | None, undo: bool, as_json: bool) -> None:
    stretch = {"since": to_seconds(since, "--since"), "until": to_seconds(until, "--until"), "only": only, "undo": undo}
    answer = ask(given, "POST", "/v1/void", stretch)
    if as_json:
        return print_json(answer)
    for void in answer["voids"]:
        print(printable(f"Void from {void['since']} until {void['until']}{', outcomes only' * bool(void['only'])}."))
    return print(
        f"{'' if answer['voids'] else 'Nothing is void. '}It now relearns, and serves the last policy meanwhile."
    )


def run_erase(given: settings.Remote, unit: str, as_json: bool) -> None:
    with _showing(given, "Erasing", "erasing"):
        done = ask(given, "DELETE", _route(unit))["erased"]
        while not done:
            time.sleep(1)
            status = ask(given, "GET", "/v1/status")
            if trouble := status["trouble"].get("ledger"):
                raise ValueError(f"{trouble}; erasing goes on once that is mended")
            done = not status["ledger"]["erasing"]
    if as_json:
        return print_json({"erased": True})
    return print(printable(f"The unit {unit} is erased from the state folder. Kafka and backups may still hold it."))


def _route(unit: str) -> str:
    # A dot is escaped too, or the unit ".." would be a step up the path.
    return f"/v1/units/{quote(unit, safe='', errors='replace').replace('.', '%2E')}"


def _marks(record: dict[str, Any]) -> str:
    return "".join(f" ({mark})" for mark in ("void", "conflict") if record.get(mark))


def _decision_row(decision: dict[str, Any]) -> list[str]:
    state = decision["state"]
    fields = ", ".join(f"{name} {value}" for name, value in state.items()) if isinstance(state, dict) else str(state)
    chance = f" at {decision['probability']:.0%}" if (decision["probability"] or 1) < 0.995 else ""
    version = (
        f"version {decision['policy_version']}, " if decision["policy_version"] and decision["arm"] != "control" else ""
    )
    cost = f"{-decision['cost']:g}" if decision["cost"] else ""
    return [
        decision["time"],
        f"{decision['action']}{chance}{_marks(decision)}",
        cost,
        f"{fields}; {version}{decision['reason']}",
    ]


def _outcome_row(outcome: dict[str, Any]) -> list[str]:
    notes = [f"for the decision {outcome['decision_id']}"] * bool(outcome["decision_id"]) + ["the end"] * outcome[
        "done"
    ]
    notes += [f"{name} {value:g}" for name, value in outcome["metrics"].items()]
    return [outcome["time"], f"outcome{_marks(outcome)}", f"{outcome['reward']:g}", "; ".join(notes)]


@contextmanager
def _showing(given: settings.Remote, title: str, work: str) -> Iterator[None]:
    """A progress bar that follows the learner's status."""
    over = threading.Event()

    def follow(hear: Callable[[float], None]) -> None:
        while not over.wait(0.5):
            with suppress(ValueError, KeyError):
                hear(ask(given, "GET", "/v1/status")["ledger"]["work"][work])

    with progress_bar(title) as hear:
        threading.Thread(target=follow, args=[hear], daemon=True).start()
        try:
            yield
        finally:
            over.set()
