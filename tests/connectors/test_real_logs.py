"""Logs as people really have them. Each file in tests/cases stands for a kind."""

import bz2
import datetime
import gzip
import io
import json
import lzma
import shlex
import subprocess
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zstandard
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from spdstream import Policy
from spdstream.cli.main import cli
from spdstream_connectors.files import opening
from spdstream_connectors.mapping.dates import Dates

CASES = Path(__file__).parents[1] / "cases"


@pytest.fixture
def fit(tmp_path, monkeypatch):
    """Runs `fit` in this process. Gives the policy or the error's text, and keeps what was printed."""
    monkeypatch.chdir(tmp_path)

    def run(line, command="fit", stdin=None):
        words = [
            str(CASES / word) if len(word) < 99 and (CASES / word).is_file() else word for word in shlex.split(line)
        ]
        result = CliRunner().invoke(cli, [command, *words], input=stdin)
        run.out, run.warnings = result.stdout, result.stderr
        if result.exception:
            assert isinstance(result.exception, ValueError), result.exc_info
            return str(result.exception)
        return Policy.load("policy.json") if command == "fit" and "--dry-run" not in line else result.stdout

    return run


@pytest.mark.parametrize(
    ("line", "transitions", "best"),
    [
        ("terminations.csv", None, {"start": ("wait", 4.75)}),
        ("revenue_and_cost.csv --reward reward --cost cost", None, {"s": ("none", 40)}),
        ("revenue_and_cost.csv --reward '(reward - cost) * 2'", None, {"s": ("none", 80)}),
        ("revenue_and_cost.csv --action-cost ad=9", None, {"s": ("none", 40)}),
        ("newest_first.csv --episode customer --time date", 16, {"new": ("coupon", None)}),
        ("two_keys.csv --episode game,drive", 6, {"own_half": ("run", None)}),
        ("payoff_last.csv --episode case --ends-at-last-row", None, {"open": ("remind", 46.5)}),
        (
            "one_step.csv --state segment --action offer --reward spend --one-step",
            None,
            {"new": ("mail", 4), "old": ("none", 3)},
        ),
        (
            "one_step.csv --state segment --action offer --reward spend --gamma 0",
            None,
            {"new": ("mail", 4), "old": ("none", 3)},
        ),
        (
            "one_step.csv --state segment --action segment,offer --reward 'spend > 2' --one-step",
            None,
            {"old": (("old", "none"), 1)},
        ),
        (
            "one_step.csv --state segment --action offer --reward spend --gamma 0 --where \"offer != 'mail'\"",
            None,
            {"new": ("none", 1)},
        ),
        ("column_twice.csv --episode id --state stock --action price --cost stock", 90, {}),
        ("blank_reward.csv --episode case --missing-reward 0", 2, {}),
        ("vector.jsonl --state obs.0 --next-state next_obs.0 --bin obs.0=0.3", 6, {}),
        ("vector.jsonl --features obs", 6, {}),
        ("one_hot.jsonl", 6, {}),
        ("column_batch.jsonl --features obs", 3, {}),
        (
            "ranking.jsonl --state c.ctx.0.sky --cost _label_cost --one-step --action _label_Action",
            None,
            {"sun": (2, 1)},
        ),
        ("aligned.txt", 2, {"a": ("x", None)}),
        ("workbook.xlsx", 60, {}),
    ],
)
def test_the_right_result(fit, line, transitions, best):
    policy = fit(line)
    assert isinstance(policy, Policy), policy
    assert transitions in (None, policy.transitions)
    for state, (action, value) in best.items():
        assert policy.best(state) == action and (value is None or policy.value(state) == pytest.approx(value, rel=1e-3))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("short_name.csv --state down --action call --reward gain", "set --next-state"),
        ("ranking.jsonl --state c.ctx.0.sky --cost _label_cost --one-step", "set --action"),
        ("step_gaps.csv --episode id --step t --skip-bad-rows", "1 row was refused"),
        (
            "step_gaps.csv --episode id --step t --skip-bad-rows",
            "no step rises by 1; if --step holds times, use --time",
        ),
        ("not_available.csv", "line 3: next_state is missing: 'NA' among numbers"),
        ("empty_state.jsonl", "line 1: state is missing"),
        ("departs.csv --reward 'reward * prize'", "no field 'prize'"),
        ("one_hot.jsonl --reward 'reward * prize' --missing-reward 0", "no record has the field 'prize'"),
        ("departs.csv --where 'action = 1'", "equality is written =="),
        ("departs.csv --reward \"__import__('os').getpid()\"", "may hold only"),
        ("departs.csv --reward '9 ** 9 ** 9'", "may hold only"),
        ("departs.csv --reward 'reward / 0'", "line 2: reward must be a finite number"),
        (f"departs.csv --reward '{'(' * 900}1{')' * 900}'", "nested too deeply"),
        (f"departs.csv --reward '{'-' * 100}1'", "nested at most 40 deep"),
        (f"departs.csv --reward '{'1+' * 5000}1'", "at most 2,000 characters"),
    ],
    ids=lambda text: text[:50],
)
def test_the_error_names_the_cause(fit, line, message):
    assert message in fit(line)


@pytest.mark.parametrize(
    ("line", "warning"),
    [
        ("revenue_and_cost.csv", "'cost' looks like a cost"),
        ("newest_first.csv --episode customer", "'date' runs backwards"),
        ("payoff_last.csv --episode case", "add --ends-at-last-row"),
    ],
)
def test_what_would_mislead_draws_a_warning(fit, line, warning):
    fit(line)
    assert warning in fit.warnings


def test_what_is_said_of_a_clean_log(fit):
    fit("departs.csv")
    assert "send goes from 60% to 100%" in fit.out and fit.warnings == ""
    assert fit("one_hot.jsonl").snapshot.fallback.actions == (7, 8)
    assert fit("-", stdin="state,action_a,action_b,next_state,reward\nNA,1,0,US,1\nUS,0,1,NA,2\n").best("NA") == "a"
    assert fit("-", stdin="state,action,sp,reward\n1,x,2,1\n2,x,1,1\n").transitions == 2
    fit("-", stdin="state,action,next.state,reward,churned\n1,x,2,1,0\n")
    assert "add --done churned" in fit.warnings


def test_outcomes_are_joined_by_unit_and_time(fit):
    records = json.loads(fit("decisions.csv --episode customer --time at --outcomes outcomes.csv --dry-run --json"))[
        "records"
    ]
    assert sorted((r["action"], r["reward"], r["done"]) for r in records) == [
        ("coupon", 20, False),
        ("nothing", 0, False),
        ("nothing", 0, True),
        ("nothing", 0, True),  # it was never followed by another
        ("nothing", 30, False),
    ]


def test_the_holdout_is_the_latest_and_the_mapping_is_remembered(fit):
    rng = np.random.default_rng(0)
    day, offer = rng.permutation(1000), rng.choice(["a", "b"], 1000)
    gain = np.where((offer == "a") == (day < 800), 1.0, 0.0)
    pd.DataFrame({"day": day, "state": "s", "offer": offer, "gain": gain}).to_csv("log.csv", index=False)
    assert fit("log.csv --one-step --time day --action offer --reward 'gain * 2' --holdout 0.2").transitions == 800
    assert "lift -" in fit.out
    assert json.loads(fit("policy.json log.csv --json", "evaluate"))["lift"] == pytest.approx(0.6, abs=0.1)


def test_unknown_fields_get_a_description_and_a_suggestion(fit):
    Path("log.csv").write_text(
        "customer_id,sent at,age,offer,revenue\n"
        + "".join(f"{k % 5},2026-01-{k + 1:02},{20 + k % 7},{'ab'[k % 2]},{k}.5\n" for k in range(20))
    )
    assert "there is no field for" in fit("log.csv") and not Path("policy.json").exists()
    assert "2026-01-01, 2026-01-02" in fit.out
    suggested = fit.out.split("spdstream fit ")[1].strip()
    assert suggested == "log.csv --features age --action offer --reward revenue --episode customer_id --time 'sent at'"
    assert fit(suggested).transitions == 15


@pytest.mark.parametrize(
    "text",
    [
        *("2026-03-14T15:30:00Z", "2026-03-14 17:30:00+02:00", "2026-03-14 15:30", "2026/03/14 15:30:00 UTC"),
        *(
            "14/03/2026 15:30",
            "3/14/26 3:30 PM",
            "14.03.2026 15:30:00",
            "14 Mar 2026 15:30",
            "March 14, 2026 10:30 -0500",
        ),
        *("1773502200", 1773502200000, 1773502200.0, datetime.datetime(2026, 3, 14, 15, 30)),
    ],
)
def test_one_moment_in_many_spellings(text):
    dates = Dates()
    dates.learn([text])
    assert dates.seconds(text) == datetime.datetime(2026, 3, 14, 15, 30, tzinfo=datetime.UTC).timestamp()


def test_months_and_doubtful_dates(fit):
    assert {Dates().seconds(text) for text in ("2026-04", "Apr 2026", "04/2026", "2026Q2", 20260401)} == {
        Dates().seconds("2026-04-01")
    }
    log = "id,on,state,action,reward\n1,02/03/2026,a,x,1\n1,03/02/2026,b,x,1\n"
    assert "set --date-order" in fit("- --episode id --time on", stdin=log)
    assert fit("- --episode id --time on --date-order day-first", stdin=log).states == ["b"]
    assert fit("- --episode id --time on", stdin=log + "2,03/13/2026,c,x,1\n").states == ["a"]


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("__MACOSX/._log", b"\0\5")
        archive.writestr("export/log", data)
    return buffer.getvalue()


def in_parts(frame, path):
    path.mkdir()
    (path / "_SUCCESS").write_text("ok")
    for part in range(3):
        frame.iloc[part::3].to_csv(path / f"part-{part}.csv", index=False)


WRITERS = [
    lambda frame, path: frame.to_csv(path, index=False, na_rep="NA"),
    lambda frame, path: frame.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    lambda frame, path: frame.to_json(path, orient="records", lines=True, date_format="iso"),
    lambda frame, path: frame.to_parquet(path, index=False),
    lambda frame, path: frame.to_parquet(path, partition_cols=["action"], index=False),
    lambda frame, path: frame.to_excel(path.open("wb"), index=False, engine="openpyxl"),
    lambda frame, path: path.write_text(frame.assign(at=frame["at"].map(lambda at: f'"{at}"')).to_string(index=False)),
    in_parts,
]
TIMES = [
    lambda at: at,
    lambda at: at.dt.strftime("%d/%m/%Y %H:%M"),
    lambda at: at.dt.strftime("%m/%d/%Y %I:%M %p"),
    lambda at: at.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris").map(pd.Timestamp.isoformat),
    lambda at: at.dt.as_unit("ms").astype("int64"),
]
PACKERS = [bytes, gzip.compress, bz2.compress, lzma.compress, zstandard.compress, zipped]


@pytest.mark.parametrize("write", WRITERS)
@settings(max_examples=8)
@given(seed=st.integers(0, 999), spell=st.sampled_from(TIMES), pack=st.sampled_from(PACKERS))
def test_one_log_in_any_format_order_and_spelling_gives_one_policy(tmp_path_factory, write, seed, spell, pack):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("log")
    log = pd.DataFrame({"shop": rng.integers(3, size=150), "till": rng.choice(["a", "b"], 150)})
    log["at"] = pd.Timestamp("2026-01-20") + pd.to_timedelta(np.sort(rng.choice(90_000, 150, replace=False)), "min")
    log = log.assign(state=rng.integers(4, size=150), action=rng.choice(["x", "y"], 150))
    log["reward"] = np.where(rng.random(150) < 0.1, np.nan, rng.integers(-400, 400, 150) / 4)
    log.to_csv(folder / "clean", index=False)
    write(log.assign(at=spell(log["at"])).sample(frac=1, random_state=seed), folder / "other")
    if (folder / "other").is_file() and not (pack is zipped and zipfile.is_zipfile(folder / "other")):
        (folder / "other").write_bytes(pack((folder / "other").read_bytes()))
    for name in ("clean", "other"):
        words = ["fit", str(folder / name), "--episode", "shop,till", "--time", "at", "--missing-reward", "0"]
        assert (
            CliRunner().invoke(cli, [*words, "-o", str(folder / f"{name}.json")], catch_exceptions=False).exit_code == 0
        )
    clean, other = (Policy.load(folder / f"{name}.json") for name in ("clean", "other"))
    assert clean.transitions == 144 and clean.snapshot.states == other.snapshot.states


def test_what_unpacks_too_far_or_is_cut_short_is_refused(fit, monkeypatch):
    monkeypatch.setattr(opening, "FREELY_UNPACKED", 1 << 20)
    header = b"state,action,next_state,reward\n"
    for pack in PACKERS[2:]:
        Path("bomb").write_bytes(pack(header + b"\n" * (8 << 20)))
        Path("cut").write_bytes(pack(header + b"".join(b"%d,x,1,1\n" % k for k in range(500)))[:-30])
        assert "past the limit" in fit("bomb") and "damaged or cut short" in fit("cut")
    with zipfile.ZipFile(CASES / "workbook.xlsx") as book, zipfile.ZipFile("far.xlsx", "w") as far:
        for name in book.namelist():
            far.writestr(name, book.read(name).replace(b'r="A2"', b'r="XFD1048576"'))
    assert "past the limit" in fit("far.xlsx")


@pytest.mark.parametrize(("encoding", "label"), [("shift_jis", "在庫あり、東京の店"), ("gbk", "库存充足的商店")])
def test_asian_encodings_get_a_hint(fit, encoding, label):
    Path("log.csv").write_bytes(f"state,action,next_state,reward\n{label},x,{label},1\n".encode(encoding))
    assert "set --encoding" in str(fit("log.csv")) + fit.warnings
    assert fit(f"log.csv --encoding {encoding}").states == [label]


def test_features_read_alike_however_their_numbers_are_written(fit):
    logs = [
        "x,action,reward\n１２.５,a,1\nNA,a,1\n",
        '{"x": "12.5", "action": "a", "reward": 1}\n{"x": NaN, "note": "NaN", "action": "a", "reward": 1}\n',
    ]
    for log in logs:
        records = json.loads(fit("- --features x --one-step --dry-run --json", stdin=log))["records"]
        assert [record["state"] for record in records] == [{"x": 12.5}, {"x": None}]
    assert Dates().seconds("46036.3958333333") == pytest.approx(46036.39583)


@pytest.mark.parametrize(
    ("names", "features"), [("userid,paid", "--features paid "), ("VisitorKey,serial", ""), ("Order ID,customerId", "")]
)
def test_ids_are_not_suggested_as_features(fit, names, features):
    rows = (f"{k * 37 % 101},{k if 'paid' not in names else k % 9},{'ab'[k % 2]},{k % 3 == 0}\n" for k in range(100))
    Path("log.csv").write_text(f"{names},version,came_back\n{''.join(rows)}")
    fit("log.csv --reward came_back")
    assert f"fit log.csv {features}--action version --reward came_back --one-step" in fit.out


@pytest.mark.parametrize(
    ("rewards", "is_doubted"), [((0, 4, 12, -999), True), ((0, 400, 1200, -999), False), ((0, 0, 0, 9999), False)]
)
def test_a_code_for_a_missing_reward_is_doubted_and_a_real_amount_is_not(fit, rewards, is_doubted):
    rng = np.random.default_rng(0)
    columns = {"plan": "a", "action": rng.choice(["none", "mail"], 400), "reward": rng.choice(rewards, 400)}
    pd.DataFrame(columns).to_csv("log.csv", index=False)
    fit("log.csv --state plan --one-step")
    assert ("looks like a code for a missing one" in fit.warnings) == is_doubted


@pytest.mark.parametrize("name", ["unit cost", "$(id)'s cost", "it's `id` cost"])
def test_a_suggested_flag_is_one_word_for_a_shell(fit, name):
    pd.DataFrame({"plan": "a", "action": ["none", "mail"] * 20, "reward": 2, name: 1}).to_csv("log.csv", index=False)
    fit("log.csv --state plan --one-step")
    word = fit.warnings.partition("add --cost ")[2].partition(" if the reward")[0]
    assert subprocess.check_output(f"printf %s {word}", shell=True, text=True) == name
