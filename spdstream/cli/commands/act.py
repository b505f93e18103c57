"""`spdstream act`: a file of states in, and the same file with an action for each row out."""

import csv
import sys
from collections.abc import Iterator
from contextlib import nullcontext
from io import TextIOWrapper
from pathlib import Path
from typing import IO, Any

import msgspec

from spdstream.cli import settings, wiring
from spdstream.cli.printing import warn
from spdstream.data.labels import label_text
from spdstream.data.limits import Refused
from spdstream.policy import Policy
from spdstream.policy.render.memory import draws_warning
from spdstream.policy.render.spreadsheet import safe_cell
from spdstream.runtime.storage import replacing
from spdstream_connectors.files.states import StateRow, state_rows


def run_act(given: settings.Act, path: Path, file: str, output: str, best: bool, seed: int | None) -> None:
    policy = Policy.load(path)
    if best and policy.snapshot.budgets:
        warn("the likeliest actions need not keep the policy's budgets; leave --best out to keep them")
    if best and (draws := draws_warning(policy, "leave --best out")):
        warn(draws)
    policy = Policy((policy.rounded() if best else policy).snapshot, seed)
    rows = state_rows(file, policy, wiring.limits(given), wiring.file_options(given), warn)
    with nullcontext(sys.stdout.buffer) if output == "-" else replacing(output) as out:
        _write(_decided(policy, rows), out, as_json=output.endswith((".jsonl", ".ndjson")))


def _decided(policy: Policy, rows: Iterator[StateRow]) -> Iterator[tuple[StateRow, Any, float]]:
    for row in rows:
        try:
            decision = policy.sample(row.state, row.period)
        except Refused as error:
            raise Refused(f"{row.place}: {error}") from None
        yield row, decision.action, decision.probability


def _write(rows: Iterator[tuple[StateRow, Any, float]], out: IO[bytes], as_json: bool) -> None:
    """JSON gives JSON Lines, and a table gives CSV."""
    text = TextIOWrapper(out, "utf-8", newline="")
    writer, names = csv.writer(text, lineterminator="\n"), None
    for row, action, probability in rows:
        added = [_free(name, row.names) for name in ("action", "probability")]
        if as_json or row.is_json:
            record = dict(zip([*row.names, *added], [*row.cells, action, probability], strict=True))
            text.write(msgspec.json.encode(record, enc_hook=str).decode() + "\n")
            continue
        if names is None:
            writer.writerow(map(safe_cell, names := [*row.names, *added]))
        writer.writerow(map(safe_cell, [*row.cells, label_text(action), probability]))
    text.detach()


def _free(name: str, taken: list[str]) -> str:
    """A log already has an action, which must not be overwritten."""
    while name in taken:
        name = f"policy_{name}"
    return name
