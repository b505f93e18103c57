"""`spdstream export`, `why`, `void`, `erase`, `backup` and `accept-loss`."""

import csv
import io
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from spdstream.cli import settings
from spdstream.cli.options import read_text
from spdstream.cli.printing import counted, print_json, print_table, progress_bar
from spdstream.cli.remote import ask, download
from spdstream.data.labels import printable
from spdstream.data.times import to_bound
from spdstream.data.transition import listed
from spdstream.runtime.storage import replacing

_FORMATS = {".parquet": "parquet", ".pq": "parquet", ".csv": "csv"}


def run_export(given: settings.Remote, output: str, since: str | None, until: str | None) -> None:
    if (format := "csv" if output == "-" else _FORMATS.get(Path(output).suffix.lower())) is None:
        raise ValueError("the file's name must end in .parquet or .csv")
    times = _checked(since=since, until=until)
    with _showing(given, "Exporting", "exporting"):
        _save(download(given, "/v1/export", {"format": format, **times}), output)


def run_backup(given: settings.Remote, output: str) -> None:
    _save(download(given, "/v1/backup", {}), output)


def run_accept_loss(given: settings.Remote, as_json: bool) -> None:
    answer = ask(given, "POST", "/v1/accept-loss")
    if as_json:
        return print_json(answer)
    print(printable(f"The loss is accepted: {answer['damage']}."))
    _print_voids(answer["voids"])
    return print("It now relearns from what is left.")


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
    rows.sort(key=lambda row: to_bound(row[0], "time"))
    return print_table(["time", "what", "reward", "why"], [list(map(printable, row)) for row in rows], right=["reward"])


def run_void(given: settings.Remote, since: str, until: str, only: str | None, undo: bool, as_json: bool) -> None:
    stretch = _checked(since=since, until=until) | {"only": only, "undo": undo}
    answer = ask(given, "POST", "/v1/void", stretch)
    if as_json:
        return print_json(answer)
    _print_voids(answer["voids"])
    return print(
        f"{'' if answer['voids'] else 'Nothing is void. '}It now relearns, and serves the last policy meanwhile."
    )


def run_erase(given: settings.Remote, units: Sequence[str], listed_in: str | None, as_json: bool) -> None:
    if not (units := list(dict.fromkeys([*units, *(_ids_in(listed_in) if listed_in else ())]))):
        raise ValueError("name the units to erase, or give --from a file with one on each line")
    with _showing(given, "Erasing", "erasing"):
        answer = ask(given, "POST", "/v1/erase", {"units": units})
        done, unknown = answer["erased"], answer["unknown"]
        while not done:
            time.sleep(1)
            status = ask(given, "GET", "/v1/status")
            if trouble := status["trouble"].get("ledger"):
                raise ValueError(f"{trouble}; erasing goes on once that is mended")
            done = not status["ledger"]["erasing"]
    missing = f"the ledger does not hold the unit{'s' * (len(unknown) > 1)} {listed(unknown)}"
    if len(unknown) == len(units):
        raise ValueError(f"{missing}, so nothing was erased")
    if as_json:
        return print_json({"erased": True} | ({"unknown": unknown} if unknown else {}))
    if unknown:
        print(printable(f"{counted(len(unknown), 'id')} erased nothing, as {missing}."), file=sys.stderr)
    erased = len(units) - len(unknown)
    what = (
        f"The unit {units[0]} is" if len(units) == 1 else f"{counted(erased, 'unit')} {'is' if erased == 1 else 'are'}"
    )
    return print(printable(f"{what} erased from the state folder. Kafka and backups may still hold the records."))


def _ids_in(path: str) -> Iterator[str]:
    """One on each line, as a spreadsheet or a warehouse saves a single column."""
    text = read_text(Path(path))
    for line, cells in enumerate(csv.reader(io.StringIO(text, newline="")), 1):
        if len(ids := [cell.strip() for cell in cells if cell.strip()]) > 1:
            raise ValueError(f"{path}, line {line}: there must be one id on each line, and no other column")
        yield from ids


def _checked(**bounds: str | None) -> dict[str, Any]:
    """They travel as they were typed, so that each is converted once."""
    given = {name: text for name, text in bounds.items() if text is not None}
    for name, text in given.items():
        to_bound(text, f"--{name}")
    return given


def _save(pieces: Iterator[bytes], output: str) -> None:
    with nullcontext(sys.stdout.buffer) if output == "-" else replacing(output, private=True) as file:
        file.writelines(pieces)
    if output != "-":
        print(printable(f"Wrote {output}."), file=sys.stderr)


def _print_voids(voids: list[dict[str, Any]]) -> None:
    for void in voids:
        print(printable(f"Void from {void['since']} until {void['until']}{', outcomes only' * bool(void['only'])}."))


def _route(unit: str) -> str:
    # A dot is escaped too, or the unit ".." would be a step up the path.
    return f"/v1/units/{quote(unit, safe='', errors='replace').replace('.', '%2E')}"


def _marks(record: dict[str, Any]) -> str:
    return "".join(f" ({mark})" for mark in ("void", "conflict", "refused") if record.get(mark))


def _decision_row(decision: dict[str, Any]) -> list[str]:
    state = decision["state"]
    fields = ", ".join(f"{name} {value}" for name, value in state.items()) if isinstance(state, dict) else str(state)
    fields += "".join(
        f", {name} {'unknown' if n is None else f'{n:.3g}'}" for name, n in decision.get("past", {}).items()
    )
    chance = f" at {decision['probability']:.0%}" if (decision["probability"] or 1) < 0.995 else ""
    version = (
        f"version {decision['policy_version']}, " if decision["policy_version"] and decision["arm"] != "control" else ""
    )
    rule = f"rule {decision['rule']}: " if decision["rule"] else ""
    barred = "".join(f"; {action} was not allowed" for action in decision.get("barred", ()))
    cost = f"{-decision['cost']:.15g}" if decision["cost"] else ""
    return [
        decision["time"],
        f"{decision['action']}{chance}{_marks(decision)}",
        cost,
        f"{fields}; {version}{rule}{decision['reason']}{barred}",
    ]


def _outcome_row(outcome: dict[str, Any]) -> list[str]:
    notes = [f"for the decision {outcome['decision_id']}"] * bool(outcome["decision_id"]) + ["the end"] * outcome[
        "done"
    ]
    notes += [f"{name} {value:.15g}" for name, value in outcome["metrics"].items()]
    return [outcome["time"], f"outcome{_marks(outcome)}", f"{outcome['reward']:.15g}", "; ".join(notes)]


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
