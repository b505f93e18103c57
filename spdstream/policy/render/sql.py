"""A policy's likeliest action as a CASE expression in standard SQL."""

from collections.abc import Iterator

from spdstream.data.cells import as_text
from spdstream.data.labels import Label, label_key, label_number, label_text
from spdstream.data.limits import quoted
from spdstream.policy.encoding import StateEncoder, bin_names
from spdstream.policy.policy import Policy
from spdstream.policy.snapshot import Choice, Entry, Split

_DEEPEST = 12  # SQLite's parser gives up on CASE inside CASE at about twice this


def case_expression(policy: Policy) -> str:
    """It reads columns named after the policy's fields. A table of plain labels reads `state`, and `period`."""
    snapshot = policy.snapshot
    if not snapshot.fallback.actions:
        raise ValueError("the policy knows no action: it was made before anything was learned")
    numeric = all(label_number(action) == label_number(action) for action in snapshot.fallback.actions)

    def answer(choice: Choice | Entry) -> str:
        action = choice.actions[choice.probabilities.index(max(choice.probabilities))]
        return label_text(action) if numeric else _text(label_text(action))

    if policy.rules:
        answers = [answer(entry) for entry in snapshot.states] or [answer(snapshot.fallback)]
        return (
            "\n".join(_branch(snapshot.splits, 0, answers, 0))
            if snapshot.splits
            else f"CASE WHEN 1 = 1 THEN {answers[0]} END"
        )
    recipe = policy.recipe or StateEncoder(("state",))
    usual = answer(snapshot.fallback)
    lines = [
        f"  WHEN {_is_state(recipe, entry)} THEN {answer(entry)}" for entry in snapshot.states if answer(entry) != usual
    ]
    return "\n".join(["CASE", *(lines or [f"  WHEN 1 = 0 THEN {usual}"]), f"  ELSE {usual}", "END"])


def _branch(splits: tuple[Split, ...], place: int, answers: list[str], depth: int) -> Iterator[str]:
    """A chain of `no`s is one CASE. Past a depth, tests are joined by AND rather than nested."""
    indent = "  " * depth
    yield f"{indent}CASE"
    while place >= 0:
        split = splits[place]
        if split.yes >= 0 and depth < _DEEPEST:
            yield f"{indent}  WHEN {_test(split)} THEN"
            yield from _branch(splits, split.yes, answers, depth + 1)
        else:
            waiting = [(split.yes, [_test(split)])]
            while waiting:
                child, tests = waiting.pop()
                if child < 0:
                    yield f"{indent}  WHEN {' AND '.join(tests)} THEN {answers[-1 - child]}"
                else:
                    waiting += [(splits[child].no, tests), (splits[child].yes, [*tests, _test(splits[child])])]
        place = split.no
    yield f"{indent}  ELSE {answers[-1 - place]}"
    yield f"{indent}END"


def _test(split: Split) -> str:
    """NULL fails a comparison, so only a missing value that passes needs saying."""
    column = _name(split.field)
    if split.at is not None:
        test = f"{column} <= {as_text(split.at)}"
    else:
        test = f"{_as_text(column)} IN ({_spellings(split.among)})" if split.among else "1 = 0"
    empty = f" OR {_as_text(column)} = ''" if split.at is None else ""
    return f"({test} OR {column} IS NULL{empty})" if split.missing else test


def _is_state(recipe: StateEncoder, entry: Entry) -> str:
    whole = len(recipe.fields) == 1
    if whole and isinstance(entry.state, tuple):
        raise ValueError("SQL needs a column for each part of the state: fit with --state a,b rather than on tuples")
    parts = entry.state if isinstance(entry.state, tuple) else (entry.state,)
    tests = [_is_part(field, recipe.bins.get(field), part) for field, part in zip(recipe.fields, parts, strict=True)]
    return " AND ".join(tests + ([] if entry.period is None else [f'"period" = {entry.period}']))


def _is_part(field: str, edges: tuple[float, ...] | None, part: Label) -> str:
    column = _name(field)
    if edges is None:
        return f"{_as_text(column)} IN ({_spellings((label_text(label_key(part)),))})"
    if part not in bin_names(edges):
        return f"{column} IS NULL"
    place = bin_names(edges).index(str(part))
    bounds = [f"{column} >= {as_text(float(edges[place - 1]))}"] if place else []
    return " AND ".join(bounds + [f"{column} < {as_text(float(edge))}" for edge in edges[place : place + 1]])


def _as_text(column: str) -> str:
    """So that a code compares alike whether its column holds numbers or texts."""
    return f"TRIM(CAST({column} AS VARCHAR(256)))"


def _spellings(texts: tuple[str, ...]) -> str:
    flags = [flag for text, flag in (("0", "false"), ("1", "true")) if text in texts]
    floats = [f"{text}.0" for text in texts if isinstance(label_key(text), int)]
    return ", ".join(map(_text, [*texts, *floats, *flags]))


def _name(field: str) -> str:
    return '"{}"'.format(_checked(field).replace('"', '""'))


def _text(text: str) -> str:
    return "'{}'".format(_checked(text).replace("'", "''"))


def _checked(text: str) -> str:
    if any(ord(letter) < 32 or 127 <= ord(letter) < 160 for letter in text):
        raise ValueError(f"{quoted(text)} holds a control character, which SQL cannot show safely")
    return text
