"""`spdstream show`."""

import csv
import json
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from spdstream.cli.printing import counted, print_json, print_table, shown, warn
from spdstream.data.labels import label_key, label_text
from spdstream.data.limits import Refused, quoted
from spdstream.policy import Policy
from spdstream.policy.render.durations import duration
from spdstream.policy.render.memory import draws_warning, memory_lines
from spdstream.policy.render.rules import Rule, fields_that_matter, rules
from spdstream.policy.render.spreadsheet import safe_cell
from spdstream.policy.render.sql import case_expression
from spdstream.policy.render.table import Verdict, verdict
from spdstream.policy.snapshot import Entry

_ACTION_COLUMNS = ("state", "period", "action", "probability", "logged")


def run_show(
    path: Path,
    state: str | None,
    period: int | None,
    differs: bool,
    form: str,
    dialect: str | None = None,
    memory: bool = False,
) -> None:
    policy = Policy.load(path)
    if memory and (policy.remembering is None or form == "sql"):
        raise ValueError(
            "SQL has no past to read"
            if form == "sql"
            else "this policy has no rules that read a past; fit it with --memory"
        )
    if memory and policy.remembering:
        policy = policy.remembering.amended(learner=policy.snapshot.learner | policy.remembering.snapshot.learner)
    if period is not None and period >= (policy.horizon or 0):
        raise ValueError(f"--period must be below the policy's horizon, which is {policy.horizon or 'not set'}")
    if form != "table":  # a file, which must not depend on the terminal's locale
        sys.stdout.reconfigure(encoding="utf-8")  # type: ignore[union-attr]
    if form == "sql":
        print(case_expression(policy, dialect and dialect.lower()))
        if draws := draws_warning(policy, "draw with `spdstream act`, as SQL takes only the likeliest"):
            warn(draws)
        return None if dialect else warn("this is standard SQL, which MySQL, Spark and BigQuery misread; see --dialect")
    if policy.rules and state is None:
        return _show_rules(policy, [rule for rule in rules(policy) if rule.differs or not differs], form)
    entries = list(policy.snapshot.states) if state is None else _entries_of(policy, state)
    entries = [e for e in entries if period in (None, e.period) and (not differs or verdict(e).differs)]
    if form == "json":
        choices = ({"actions": e.actions, "probabilities": e.probabilities, "logged": e.logged} for e in entries)
        return print_json({"states": [verdict(e)._asdict() | more for e, more in zip(entries, choices, strict=True)]})
    if form == "csv":
        rows = _action_rows(entries) if state is not None else list(map(verdict, entries))
        return _write_csv(_ACTION_COLUMNS if state is not None else Verdict._fields, rows, policy.horizon)
    if state is None:
        return _print_states(policy, list(map(verdict, entries)))
    for entry in entries:
        when = "" if entry.period is None else f", period {entry.period}"
        name, covered = shown(entry.state), shown(policy.lookup.conditions[entry.state])
        title = f"{policy.lookup.noun.title()} {name}{when}" + f" ({covered})" * bool(policy.lookup.fields)
        print(f"{title}: value {entry.value:.6g}, visits {entry.visits:,.0f}")
        lines = [[shown(action), f"{share:.1%}", f"{seen:,.0f}"] for _, _, action, share, seen in _action_rows([entry])]
        print_table(["action", "probability", "logged"], lines, right=["probability", "logged"])
    return None


def _entries_of(policy: Policy, text: str) -> list[Entry]:
    """`text` is a state as this command prints it, a raw value, or JSON."""
    entries = [entry for entry in policy.snapshot.states if label_text(entry.state) == text]
    readings: list[Any] = [text, [part.strip() for part in text.strip("()").split(",")]]
    if re.match(r"[\[{0-9-]", text):
        with suppress(ValueError, RecursionError):
            readings.insert(0, json.loads(text))
    for reading in readings:
        try:
            key = label_key(policy.label(reading))
        except Refused:
            continue
        entries = entries or [entry for entry in policy.snapshot.states if label_key(entry.state) == key]
        if not entries and key in map(label_key, policy.terminal_states):
            raise ValueError(f"the state {quoted(text)} is terminal: the log never acts in it")
    if not entries:
        raise ValueError(f"the policy has not seen the state {quoted(text)}; it would answer with its fallback")
    return entries


def _show_rules(policy: Policy, listed: list[Rule], form: str) -> None:
    snapshot = policy.snapshot
    if form == "json":
        return print_json(
            {"rules": [r._asdict() for r in listed], "importance": snapshot.importance, "notes": snapshot.notes}
        )
    if form == "csv":
        return _write_csv(Rule._fields, listed, None)
    size = f"{counted(len(snapshot.states), 'rule')}, from {counted(policy.transitions, 'transition')}"
    print(f"{size}; {_discounting(policy)}", shown(fields_that_matter(policy)), sep="\n")
    rows = [
        [
            str(rule.rule),
            shown(rule.action) + (f" ({rule.probability:.0%})" if rule.probability < 0.995 else ""),
            *(
                f"{rule.share:.1%}",
                f"{rule.evidence:,.0f}",
                "" if rule.gain is None else f"{float(f'{rule.gain:.3g}'):+,g}",
            ),
            "" if rule.logged_share is None else f"{shown(rule.logged_action)} ({rule.logged_share:.0%})",
            shown(rule.when),
        ]
        for rule in listed
    ]
    headers = ["rule", "action", "traffic", "evidence", "gain", "the log took", "when"]
    print_table(headers, rows, right=["rule", "traffic", "evidence", "gain"])
    print("Evidence is how often the log took the action there. Gain is the long-run reward that one decision adds,")
    print("as fitted, which flatters it.")
    for line in memory_lines(policy):
        print(line)
    for note in snapshot.notes:
        warn(note)
    return None


def _discounting(policy: Policy) -> str:
    """Under a look-ahead, gamma discounts only the steps whose length is unknown."""
    learner = policy.snapshot.learner
    if isinstance(seconds := learner.get("look_ahead"), int | float):
        return f"look-ahead {duration(seconds)}"
    return f"gamma {shown(str(learner.get('gamma')))}"


def _action_rows(entries: list[Entry]) -> list[tuple[Any, ...]]:
    return [
        (entry.state, entry.period, *cells)
        for entry in entries
        for cells in zip(entry.actions, entry.probabilities, entry.logged or [0] * len(entry.actions), strict=True)
    ]


def _print_states(policy: Policy, verdicts: list[Verdict]) -> None:
    settings = (pair for pair in policy.snapshot.learner.items() if pair[0] not in ("gamma", "look_ahead"))
    about = ", ".join([_discounting(policy), *(f"{shown(name)} {shown(str(value))}" for name, value in settings)])
    print(f"{counted(len(policy.states), 'state')}, from {counted(policy.transitions, 'transition')}; {about}")
    headers = ["state", "period", "action", "probability", "visits", "value", "the log differs"]
    rows = [
        [
            *(shown(row.state), str(row.period), shown(row.action)),
            *(f"{row.probability:.1%}", f"{row.visits:,.0f}", f"{row.value:#.6g}".rstrip(".")),
            f"it took {shown(row.logged_action)} ({row.logged_share:.0%})" if row.differs else "",
        ]
        for row in verdicts
    ]
    for row in [] if policy.horizon else [headers, *rows]:
        del row[1]
    print_table(headers, rows, right=["period", "probability", "visits", "value"])
    for line in memory_lines(policy):
        print(line)


def _write_csv(headers: tuple[str, ...], rows: list[Any], horizon: int | None) -> None:
    kept = [place for place, header in enumerate(headers) if horizon or header != "period"]
    # Texts are always quoted, or a spreadsheet that splits at semicolons would find a formula after one.
    writer = csv.writer(sys.stdout, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    print(",".join(headers[place] for place in kept))
    writer.writerows(
        [safe_cell(shown(row[place]) if isinstance(row[place], str | tuple) else row[place]) for place in kept]
        for row in rows
    )
