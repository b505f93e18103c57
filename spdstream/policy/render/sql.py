"""A policy's likeliest action as a CASE expression in SQL."""

from collections import defaultdict
from collections.abc import Iterator

from spdstream.data.cells import as_text
from spdstream.data.labels import Label, label_key, label_number, label_text
from spdstream.policy.encoding import StateEncoder, bin_names
from spdstream.policy.policy import Policy
from spdstream.policy.render.dialects import Dialect, needs_exact_match
from spdstream.policy.snapshot import Choice, Entry, Split

_DEEPEST = 12  # SQLite's parser gives up on CASE inside CASE at about twice this


def case_expression(policy: Policy, dialect: str | None = None) -> str:
    """It reads columns named after the policy's fields. A table of plain labels reads `state`, and `period`."""
    snapshot, sql = policy.snapshot, Dialect(dialect)
    if not snapshot.fallback.actions:
        raise ValueError("the policy knows no action: it was made before anything was learned")
    numeric = all(label_number(action) == label_number(action) for action in snapshot.fallback.actions)

    def answer(choice: Choice | Entry) -> str:
        action = choice.actions[choice.probabilities.index(max(choice.probabilities))]
        return label_text(action) if numeric else sql.text(label_text(action))

    answers, usual = [answer(entry) for entry in snapshot.states], answer(snapshot.fallback)
    if policy.rules and not snapshot.splits:
        return f"CASE WHEN 1 = 1 THEN {(answers or [usual])[0]} END"
    if policy.rules:
        return "\n".join(_branch(snapshot.splits, _tests(snapshot.splits, sql), answers))
    tests = _state_tests(policy.recipe or StateEncoder(("state",)), snapshot.states, sql)
    lines = [f"  WHEN {test} THEN {own}" for test, own in zip(tests, answers, strict=True) if own != usual]
    return "\n".join(["CASE", *(lines or [f"  WHEN 1 = 0 THEN {usual}"]), f"  ELSE {usual}", "END"])


def _branch(
    splits: tuple[Split, ...], tests: list[str], answers: list[str], place: int = 0, depth: int = 0
) -> Iterator[str]:
    """A chain of `no`s is one CASE. Past a depth, tests are joined by AND rather than nested."""
    indent = "  " * depth
    yield f"{indent}CASE"
    while place >= 0:
        split = splits[place]
        if split.yes >= 0 and depth < _DEEPEST:
            yield f"{indent}  WHEN {tests[place]} THEN"
            yield from _branch(splits, tests, answers, split.yes, depth + 1)
        else:
            waiting = [(split.yes, [tests[place]])]
            while waiting:
                child, passed = waiting.pop()
                if child < 0:
                    yield f"{indent}  WHEN {' AND '.join(passed)} THEN {answers[-1 - child]}"
                else:
                    waiting += [(splits[child].no, passed), (splits[child].yes, [*passed, tests[child]])]
        place = split.no
    yield f"{indent}  ELSE {answers[-1 - place]}"
    yield f"{indent}END"


def _tests(splits: tuple[Split, ...], sql: Dialect) -> list[str]:
    """NULL fails a comparison, so only a missing value that passes needs saying."""
    labels: dict[str, set[str]] = defaultdict(set)
    cuts: dict[str, list[float]] = defaultdict(list)
    for split in splits:
        labels[split.field].update(split.among)
        cuts[split.field] += [] if split.at is None else [split.at]

    def test(split: Split) -> str:
        if split.at is not None:
            number = sql.number(split.field, _may_be_flag(cuts[split.field]))
            below = f"{number} <= {as_text(float(split.at))}"
            return f"COALESCE({below}, 1 = 1)" if split.missing else below
        exact = needs_exact_match(labels[split.field])
        among = sql.is_among(split.field, split.among, exact) if split.among else "1 = 0"
        return f"({among} OR {sql.is_empty(split.field)})" if split.missing else among

    return list(map(test, splits))


def _state_tests(recipe: StateEncoder, entries: tuple[Entry, ...], sql: Dialect) -> list[str]:
    if len(recipe.fields) == 1 and any(isinstance(entry.state, tuple) for entry in entries):
        raise ValueError("SQL needs a column for each part of the state: fit with --state a,b rather than on tuples")
    states = [entry.state if isinstance(entry.state, tuple) else (entry.state,) for entry in entries]
    by_field = [
        _part_tests(field, recipe.bins.get(field), {state[place] for state in states}, sql)
        for place, field in enumerate(recipe.fields)
    ]
    periods = ([] if entry.period is None else [f"{sql.column('period')} = {entry.period}"] for entry in entries)
    return [
        " AND ".join([*(tests[part] for tests, part in zip(by_field, state, strict=True)), *period])
        for state, period in zip(states, periods, strict=True)
    ]


def _part_tests(field: str, edges: tuple[float, ...] | None, parts: set[Label], sql: Dialect) -> dict[Label, str]:
    if edges is None:
        texts = {part: label_text(label_key(part)) for part in parts}
        exact = needs_exact_match(texts.values())
        return {part: sql.is_among(field, [text], exact) for part, text in texts.items()}
    number, tests = sql.number(field, _may_be_flag(list(edges))), {}
    for place, name in enumerate(bin_names(edges)):
        bounds = [f"{number} >= {as_text(float(edges[place - 1]))}"] if place else []
        bounds += [f"{number} < {as_text(float(edge))}" for edge in edges[place : place + 1]]
        tests[name] = " AND ".join(bounds)
    return {part: tests.get(str(part), f"{number} IS NULL") for part in parts}


def _may_be_flag(cuts: list[float]) -> bool:
    return all(0 <= cut <= 1 for cut in cuts)
