"""The query that turns one row for each unit into one row for each of its stages."""

from spdstream.data.labels import as_argument
from spdstream_connectors.mapping.wide import staged

_LONG = "long.csv"


def reshaping(
    path: str, columns: list[str], actions: list[str], reward: str | None, outcomes: list[str], usable: list[str]
) -> list[str]:
    """The lines to print. `outcomes` are the columns that are named like a reward, and `usable` could be features."""
    numbers = [_number(action) or 0 for action in actions]
    by_stage = {_number(name): name for name in outcomes}
    if reward or not set(numbers) <= by_stage.keys():
        last = [name for name in outcomes if _number(name) in (None, numbers[-1], numbers[-1] + 1)]
        by_stage = {numbers[-1]: reward or (last[0] if len(last) == 1 else "FIELD")}
    selects, features = [], ["stage"]
    for stage, (number, action) in enumerate(zip(numbers, actions, strict=True), 1):
        known = [name for name in usable if _is_known(name, action, actions, columns, outcomes)]
        known = [name for name in known if name != by_stage.get(numbers[-1])]
        paid = _quoted(by_stage[number]) if number in by_stage else "0"
        cells = ["unit", f"{stage} AS stage", *map(_quoted, known), f"{_quoted(action)} AS action", f"{paid} AS reward"]
        selects.append(f"SELECT {', '.join(cells)}, {str(action == actions[-1]).lower()} AS done FROM wide")
        features += [name for name in known if name not in features]
    source = "'" + path.replace("'", "''") + "'"
    command = f"spdstream fit {_LONG} --features {as_argument(','.join(features))} --episode unit --step stage"
    return [
        f"This looks like one row for each unit, with the stages {', '.join(actions)}. Each needs a row of its own,",
        "with only what was known by then. Check that in this query, run it in DuckDB, and fit what it writes:",
        f"  COPY (WITH wide AS MATERIALIZED (SELECT row_number() OVER () AS unit, * FROM {source})",
        f"    {selects[0]}",
        *(f"    UNION ALL BY NAME {select}" for select in selects[1:]),
        f"    ORDER BY unit, stage) TO '{_LONG}';",
        f"  {command}",
        *["Which field is the reward? Put it in place of FIELD."] * ("FIELD" in by_stage.values()),
    ]


def _number(name: str) -> int | None:
    return own[1] if (own := staged(name)) else None


def _is_known(name: str, action: str, actions: list[str], columns: list[str], outcomes: list[str]) -> bool:
    """By its number, where the actions stand side by side, and else by its place before the action."""
    own, stage, places = _number(name), _number(action) or 0, list(map(columns.index, actions))
    if name in actions or name in outcomes:
        return own is not None and own < stage
    if max(places) - min(places) >= len(actions):
        return columns.index(name) < columns.index(action)
    stands_before = columns.index(name) < min(places)
    if own is None:  # a number inside a name, as in `month4_weight`, may date it after any action
        return stands_before and not any(map(str.isdecimal, name))
    return own < stage or (own == stage and stands_before)


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
