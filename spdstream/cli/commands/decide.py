"""`spdstream decide`: a file of customers in, each one's decision recorded, and a file for the sender out."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from spdstream.cli import settings, wiring
from spdstream.cli.jobs import Spool, learner_at, rows_of, state_fields, states_in, units_in
from spdstream.cli.printing import counted, print_json, shown, warn
from spdstream.cli.reading import readable_twice
from spdstream.cli.terms import read_terms
from spdstream.cli.writing import rows_to
from spdstream.client import PolicyClient
from spdstream.data.keys import keys_of_texts
from spdstream.data.limits import Refused
from spdstream.deciding.campaign import ADDED, Campaign, StateFields, refuse_twice_listed
from spdstream.deciding.decider import Decided, Decider, Question
from spdstream.policy.unknown import UnknownValues
from spdstream_connectors.files.opening import parts_of
from spdstream_connectors.files.reader import LogReader
from spdstream_connectors.files.rows import Rows
from spdstream_connectors.mapping.fields import Fields
from spdstream_connectors.mapping.roles import RoleReader

_ACTIONS_SHOWN = 8


class _Units:
    """The units so far, at eight bytes each."""

    def __init__(self) -> None:
        self._keys = np.zeros(0, np.int64)

    def add(self, rows: Rows, questions: Sequence[Question]) -> None:
        keys = keys_of_texts([question.unit for question in questions])
        is_repeat = np.ones(len(keys), bool)
        is_repeat[np.unique(keys, return_index=True)[1]] = False
        is_repeat |= np.append(self._keys, 0)[np.searchsorted(self._keys, keys)] == keys
        if is_repeat.any():
            raise rows.refused(row := int(is_repeat.argmax()), refuse_twice_listed(questions[row].unit))
        self._keys = np.sort(np.append(self._keys, keys), kind="stable")


class _Job:
    def __init__(self, given: settings.Decide, reading: StateFields, campaign: Campaign, decider: Decider) -> None:
        self._given, self._reading, self._campaign = given, reading, campaign
        self._known = decider.policy.snapshot.fallback.actions if decider.policy else ()
        own = {"episode": given.unit, "default": given.default, "allowed": given.allowed}
        self._fields = Fields(**state_fields(reading), **own, rows_are="states")  # type: ignore[arg-type]
        self.notes: list[str] = []
        self.arms, self.actions, self.repeated = Counter[str](), Counter[Any](), 0

    def checked(
        self, paths: list[str], names: list[str]
    ) -> Iterator[tuple[Rows, list[Question], list[tuple[Decided, bytes]]]]:
        """Each piece, with the decisions that this process would make alone."""
        units = _Units()
        for rows, questions in self.questions(paths, names, "Deciding"):
            units.add(rows, questions)
            made: list[tuple[Decided, bytes]] = []
            try:
                made.extend(map(self._campaign.alone, questions))
            except Refused as error:
                raise rows.refused(len(made), error) from None
            yield rows, questions, made

    def questions(self, paths: list[str], names: list[str], title: str) -> Iterator[tuple[Rows, list[Question]]]:
        reader = LogReader(self._fields, wiring.limits(self._given), wiring.file_options(self._given))
        for rows in rows_of(reader, paths, names, self._given, self._read, title):
            questions: list[Question] = []
            try:
                columns = (rows.columns[role] for role in ("state", "unit", "default", "allowed"))
                questions.extend(map(self._campaign.question, *columns))
            except Refused as error:
                raise rows.refused(len(questions), error) from None
            yield rows, questions
        self.notes = reader.notes

    def columns(self, decisions: list[Decided]) -> dict[str, list[Any]]:
        added = {name: [getattr(one, name) for one in decisions] for name in ADDED}
        self.arms.update(added["arm"])
        self.actions.update(added["action"])
        parts = self._reading.action_parts
        for place, name in enumerate(parts):
            whole = (
                action if isinstance(action, tuple) and len(action) == len(parts) else None
                for action in added["action"]
            )
            added[name] = [action and str(action[place]) for action in whole]
        return added

    def _read(self, reading: RoleReader) -> dict[str, list[Any]]:
        columns = {"state": states_in(reading, self._fields), "unit": units_in(reading)}
        return columns | read_terms(reading, self._given.default, self._given.allowed, self._known)


def run_decide(given: settings.Decide, file: str, output: str, at: str | None, as_json: bool) -> None:
    names = parts_of(file)
    if (
        output != "-"
        and os.path.exists(output)
        and any(name != "-" and os.path.samefile(name, output) for name in names)
    ):
        raise ValueError(f"{output} is the file of customers, and would be overwritten")
    with learner_at(given) as learner, readable_twice(names) as paths, Spool.opened() as spool:
        reading = learner.reading()
        with PolicyClient(given.url, wiring.token(given), refresh_every=1e6) as client:
            decider = Decider(client._poller.decider.policy, client._poller.decider.rollout, unknown := UnknownValues())
        job = _Job(given, reading, campaign := Campaign(learner, decider, reading, at), decider)
        with rows_to(output) as write:
            try:
                for rows, questions, made in job.checked(paths, names):
                    if not campaign.asks:
                        earlier = campaign.earlier(questions)
                        spool.add([record for decided, record in made if decided.decision_id not in earlier])
                        write(rows, job.columns([earlier.get(decided.decision_id, decided) for decided, _ in made]))
                        job.repeated += len(earlier)
            except ValueError as error:
                raise ValueError(f"{error}; nothing was recorded") from None
            spool.send(learner)
            for rows, questions in job.questions(paths, names, "Asking") if campaign.asks else ():
                try:
                    write(rows, job.columns(list(campaign.asked(questions))))
                except ConnectionError as error:
                    done = f"The first {job.arms.total():,} rows were recorded, and perhaps the next {len(rows):,}"
                    raise ConnectionError(
                        f"{error}. {done}. Run the same command again: it gives them the same actions"
                    ) from None
            if not job.arms:
                raise ValueError(f"{file} has no rows")
    for note in filter(None, [*job.notes, unknown.warning()]):
        warn(note)
    if output != "-":
        _report(job, output, as_json)


def _report(job: _Job, output: str, as_json: bool) -> None:
    if as_json:
        actions = [{"action": action, "rows": rows} for action, rows in job.actions.most_common()]
        return print_json({"rows": job.arms.total(), "arms": job.arms, "actions": actions, "output": output})
    arms = ", ".join(f"{rows:,} {arm}" for arm, rows in job.arms.most_common())
    print(f"Decided for {counted(job.arms.total(), 'row')}: {arms}.")
    for action, rows in job.actions.most_common(_ACTIONS_SHOWN):
        print(f"  {shown(action)}: {rows:,}")
    if job.repeated:
        print(f"An earlier run had recorded {job.repeated:,} of them, and they keep their actions.")
    return print(f"Wrote {shown(output)}.")
