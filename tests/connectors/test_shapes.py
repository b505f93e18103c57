"""Tables of events, lists of keys and values, one row for each unit, and the command that a table suggests."""

import json
import shlex
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

from spdstream import Policy

ROWS = 240
rng = np.random.default_rng(0)
ROW = np.arange(ROWS)
COIN, OTHER, SMALL = rng.integers(2, size=ROWS), rng.integers(2, size=ROWS), rng.integers(18, 70, ROWS)
OFFER, MONEY = np.take(["a", "b"], COIN), rng.gamma(2, 10, ROWS).round(2)
DATES = (np.datetime64("2026-03-01T07:30") + ROW * np.timedelta64(1, "h")).astype(str)


def means(command):
    return {arm["action"]: arm["mean"] for arm in json.loads(command.out)["comparison"]}


def write_lines(records):
    Path("log.jsonl").write_text("".join(json.dumps(record) + "\n" for record in records))


def suggested(command):
    return command.out.split("  spdstream fit ")[1].splitlines()[0]


def events():
    """Everyone sees a page and an offer. Those who are offered b pay 20, and every other one of the rest."""
    for user, offer in enumerate(OFFER.tolist()):
        shared = {"user": user, "at": 1772400000 + 100 * user}
        yield shared | {"type": "page", "path": "/"}
        yield shared | {"type": "shown", "offer": offer}
        if offer == "b" or user % 2:
            yield shared | {"type": "order", "revenue": 20, "at": shared["at"] + 30}


def test_one_table_of_events(command):
    write_lines(events())
    command("fit log.jsonl")
    assert "revenue" in command.out.split("A guess")[0] and "page, shown, order" in command.out
    line = f"fit {suggested(command)} --ends-at-last-row --holdout 0.5 --json"
    command(line)
    assert means(command) == pytest.approx({"b": 20, "a": 20 * (ROW % 2)[COIN == 0].mean()})
    assert json.loads(command.out)["verdict"].startswith("Use")
    assert "no row passes --outcome-where" in command(line.replace("'order'", "'Order'"))


@pytest.mark.parametrize(
    "flags",
    [
        """--outcome-where "event == 'click'" --outcome-reward "event == 'click'" """,
        """--where "event == 'view'" --outcomes log.csv --outcome-reward "event == 'click'" """,
    ],
)
def test_a_view_is_not_its_own_outcome(command, flags):
    views = pd.DataFrame({"at": 1772400000 + 100 * ROW, "visitor": ROW, "page": OFFER, "event": "view"})
    clicks = views[(COIN == 1) | (ROW % 4 == 0)].assign(event="click", at=lambda rows: rows["at"] + 30)
    line = "fit log.csv --action page --one-step --episode visitor --time at --holdout 0.5"
    assert "Use this policy" in command(f"{line} {flags}", log=pd.concat([views, clicks]).sort_values("at"))
    assert "b: mean reward 1 in" in command.out and not command.warnings


@pytest.mark.parametrize("form", ["GA4", "plain", "nested", "parquet", "map"])
def test_lists_of_keys_and_values(command, form):
    def pairs(row):
        own = {"variant": str(OFFER[row]), "spend": 3.0 + 4 * int(COIN[row]), "title": "Home"}
        for key in rng.permutation(list(own)).tolist():
            typed = {"string_value": None, "double_value": None} | {
                "double_value" if key == "spend" else "string_value": own[key]
            }
            yield (
                (key, str(own[key])) if form == "map" else {"key": key, "value": own[key] if form == "plain" else typed}
            )

    lists, name = [list(pairs(row)) for row in ROW], "event.params" if form == "nested" else "params"
    write_lines({"event": {"params": own}} if form == "nested" else {"params": own} for own in lists)
    if is_parquet := form in ("parquet", "map"):
        column = pa.array(lists, pa.map_(pa.string(), pa.string()) if form == "map" else None)
        pyarrow.parquet.write_table(pa.table({"params": column}), "log.parquet")
    line = f"fit log.{'parquet' if is_parquet else 'jsonl'} --reward {name}.spend --one-step --json --action {name}."
    command(f"{line}variant")
    assert means(command) == {"b": 7, "a": 3}
    assert f"'{name}.title'" in command(f"{line}varient")


def test_one_row_for_each_unit_is_reshaped_and_never_read_ahead(command):
    first, seen, second = np.random.default_rng(1).integers(2, size=(3, 600))
    wide = {"id": np.arange(600), "A1": first, "O2": seen, "A2": second, "Y": 10 + 2 * first + 4 * (second == seen)}
    for flags in ("--action A1,A2 --features O2", "--action A1 --state O2", "--action A1 --features A2"):
        assert "comes after the first action" in command(f"fit wide.csv {flags} --reward Y --one-step", wide=wide)
    assert "Wrote policy.json" in command("fit wide.csv --action A2 --state A1,O2 --reward Y --one-step")
    command("fit wide.csv")
    duckdb.connect().sql(command.out[command.out.index("COPY") : command.out.index(";") + 1])
    command(f"fit {suggested(command)}")
    policy = Policy.load("policy.json")
    assert policy.best({"stage": 1}) == 1
    assert [policy.best({"stage": 2, "A1": 1, "O2": value}) for value in (0, 1)] == [0, 1]
    grouped = {"O1": second, "O2": seen, "A1": first, "A2": second, "Y": wide["Y"]}
    assert "numbered as a later stage" in command(
        "fit wide.csv --action A1 --state O2 --reward Y --one-step", wide=grouped
    )
    command("fit wide.csv")
    assert '1 AS stage, "O1", "A1" AS action' in command.out


def test_stages_may_be_numbered_in_words(command):
    first, seen, second = np.random.default_rng(1).integers(2, size=(3, 600))
    wide = {"first_offer": first, "replied": seen, "second_offer": second, "profit": 2 * first + 4 * (second == seen)}
    assert "with the stages first_offer, second_offer" in command("fit wide.csv", wide=wide)
    ahead = "fit wide.csv --action first_offer --state replied --reward profit --one-step"
    assert "comes after the first action" in command(ahead)


SHAPES = {
    "a constant, a probability and a day's id": (
        {"user_id": ROW // 20, "decision_time": DATES, "schedule_id": ROW // 2, "action": COIN, "prob": 0.5 + 0 * ROW}
        | {"quality": SMALL, "state_evening": OTHER, "state_bias": 1 + 0 * ROW},
        "--features state_evening --action action --reward quality --episode user_id --time decision_time",
    ),
    "sessions within students": (
        {
            "student": ROW // 12,
            "session": ROW // 6 % 2,
            "trial": ROW % 12,
            "choice": OFFER,
            "reward": MONEY,
            "level": SMALL,
        },
        "--features FIELD --action choice --reward reward --episode student --step trial",
    ),
    "a campaign with several outcomes": (
        {
            "recency": SMALL,
            "history_segment": OTHER,
            "segment": OFFER,
            "visit": OTHER,
            "conversion": OTHER,
            "spend": MONEY,
        },
        "--features recency,history_segment --action segment --reward spend --one-step",
    ),
    "outcomes first": (
        {"clicks": OTHER, "minutes": SMALL, "revenue": MONEY, "variant": OFFER},
        "--action variant --reward revenue --one-step",
    ),
    "the treatment first, and no telling name": (
        {"treat": COIN, "age": SMALL, "re78": MONEY},
        "--action treat --reward FIELD --one-step",
    ),
    "an outcome under a plain name before the action": (
        {"age": SMALL, "basket": MONEY * OTHER / 3, "arm": OFFER, "profit": MONEY * OTHER},
        "--features age --action arm --reward profit --one-step",
    ),
    "a score from before": (
        {"credit_score": SMALL, "past_spend": MONEY, "offer": OFFER, "converted": OTHER},
        "--features credit_score,past_spend --action offer --reward converted --one-step",
    ),
    "two that could be the action": (
        {"offer": OFFER, "treatment": OTHER, "revenue": MONEY},
        "--action FIELD --reward revenue --one-step",
    ),
    "two that could be the reward": (
        {"userid": ROW, "version": OFFER, "sales": SMALL, "revenue": MONEY},
        "--action version --reward FIELD --one-step",
    ),
    "a kind of customer, and no id": (
        {"customer": np.take(["new", "old", "vip"], ROW % 3), "member": OTHER, "offer": OFFER, "revenue": MONEY},
        "--features customer,member --action offer --reward revenue --one-step",
    ),
    "events with no telling name for the action": (
        {"at": DATES, "visitor": ROW // 2, "page": OFFER, "event": np.take(["view", "click"], ROW % 2)},
        "--action FIELD --episode visitor --time at --outcome-reward FIELD --where \"event == 'VALUE'\" "
        "--outcome-where \"event == 'VALUE'\" --one-step",
    ),
    "empty revenue": (
        {"group": OFFER, "revenue": np.where(OTHER, MONEY, np.nan)},
        "--action group --reward revenue --missing-reward 0 --one-step",
    ),
    "transitions": (
        {"stock": SMALL, "decision": OFFER, "sold": OTHER, "profit": MONEY, "next_stock": SMALL[::-1], "done": OTHER},
        "--features stock --action decision --reward profit --done done",
    ),
    "weeks that end in churn": (
        {
            "customer": ROW // 8,
            "week": ROW % 8,
            "tenure": SMALL,
            "offer": OFFER,
            "margin": MONEY,
            "churned": ROW % 8 == 7,
        },
        "--features tenure --action offer --reward margin --episode customer --step week --done churned",
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_suggested_command_is_right_or_asks(command, shape):
    log, wanted = SHAPES[shape]
    command("fit log.csv", log=log)
    assert suggested(command) == f"log.csv {wanted}"
    if "FIELD" in shlex.split(wanted):
        assert "?" in command.out.split(wanted)[1]
    else:
        assert "Refused" not in command(f"fit log.csv {wanted} --dry-run") and not command.error


def test_a_decimal_comma_is_described_as_a_number(command):
    Path("log.csv").write_text("wait;payout\n2 mins;21314,25\n5 mins;24284,94\n")
    assert "payout  number" in command("fit log.csv")


def test_a_plain_trial_is_told_as_it_is(command):
    log = {
        "rush": ROW // 2 % 2,
        "wait": np.take(["short", "long"], ROW % 2),
        "profit": 14_180 + 1690 * (ROW % 2) + ROW // 2 % 3 - 1,
    }
    line = "fit log.csv --action wait --reward profit --one-step"
    assert (
        "mean reward 15,870 " in command(line, log=log) and "long earned more than short beyond chance" in command.out
    )
    assert "50% of decisions get another" in command(f"{line} --state rush") and "keeps the log's" not in command.out


@pytest.mark.parametrize("flags", ["--features plan,discount", "--state plan,discount"])
def test_act_counts_and_names_the_values_that_were_not_learned(command, flags):
    plan, discount = np.take(["basic", "gold"], OTHER), 50 * (SMALL % 2)
    profit = COIN * np.where((plan == "gold") | (discount == 50), 3, -3)
    log = pd.DataFrame({"plan": plan, "discount": discount, "offer": OFFER, "profit": profit})
    command(f"fit log.csv {flags} --action offer --reward profit --one-step", log=pd.concat([log] * 2))
    today = {"plan": ["gold", "basic", "Gold", "Gold", "basic"], "discount": ["0", "50.0", "0", "0", "50%"]}
    command("act policy.json today.csv --best", today=today)
    assert [line.split(",")[2] for line in command.out.splitlines()[1:3]] == ["b", "b"]
    assert "3 rows have values" in command.warnings and "'discount' is '50%'" in command.warnings
    assert "'plan' is 'Gold' (the log has 'gold') in 2" in command.warnings
