"""`spdstream act`: a file of states in, and the same file with an action for each row out."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from spdstream.cli import settings, wiring
from spdstream.cli.printing import warn
from spdstream.cli.terms import read_terms
from spdstream.cli.writing import rows_to
from spdstream.data.limits import Refused
from spdstream.policy import Policy
from spdstream.policy.render.memory import draws_warning
from spdstream.policy.unknown import UnknownValues
from spdstream_connectors.files.reader import LogReader
from spdstream_connectors.files.rows import file_rows
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.mapping.roles import RoleReader

_NO_RECORD = "`act` records nothing and holds nobody out. `spdstream decide` does both."


def run_act(given: settings.Act, path: Path, file: str, output: str, best: bool, seed: int | None) -> None:
    policy = Policy.load(path)
    if best and policy.snapshot.budgets:
        warn("the likeliest actions need not keep the policy's budgets; leave --best out to keep them")
    if best and (draws := draws_warning(policy, "leave --best out")):
        warn(draws)
    if policy.snapshot.rollout and policy.snapshot.rollout.caps:
        warn("`act` does not know what each unit has had, so it cannot keep the policy's caps")
    policy = Policy((policy.rounded() if best else policy).snapshot, seed)
    fields, limits = (
        replace(Fields.for_states(policy), default=given.default, allowed=given.allowed),
        wiring.limits(given),
    )
    reader, seen = LogReader(fields, limits, wiring.file_options(given)), set[str]()
    unknown = UnknownValues()

    def read(reading: RoleReader) -> dict[str, list[Any]]:
        states = reading.frame("features").records() if fields.features else reading.labels("state").tolist()
        periods = reading.labels("step").tolist() if policy.horizon else [0] * reading.size
        seen.update(states[0] if fields.features else ())
        terms = read_terms(reading, given.default, given.allowed, policy.snapshot.fallback.actions)
        return {"state": states, "period": periods} | terms

    with rows_to(output) as write:
        for rows in file_rows(reader, file, file, limits, read):
            decisions = []
            for row, asked in enumerate(
                zip(*map(rows.columns.__getitem__, ("state", "period", "allowed", "default")), strict=True)
            ):
                try:
                    decisions.append(policy.sample(*asked))
                    unknown.note(policy, asked[0])
                except Refused as error:
                    raise rows.refused(row, error) from None
            write(
                rows,
                {"action": [one.action for one in decisions], "probability": [one.probability for one in decisions]},
            )
        if seen and (never := [name for name in policy.lookup.tested if name not in seen]):
            raise Refused(f"no row has the field {never[0]!r}, which the policy reads")
    for note in filter(None, [*reader.notes, unknown.warning()]):
        warn(note)
    if output != "-" or given.default:
        print(_NO_RECORD, file=sys.stderr)
