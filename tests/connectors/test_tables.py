"""Tables with something other than a header and rows of data, and files that are no table."""

import datetime
import gzip
import io
import json
import pickle
import subprocess
import sys
import tarfile
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

from spdstream import Limits
from spdstream_connectors.files.reader import FileOptions, LogReader
from spdstream_connectors.mapping.cells import TextCells
from spdstream_connectors.mapping.fields import Fields
from testbed.decoding import Decoding
from tests.connectors.decoding import PLAIN, decode, rows_in

NAMES = ("state", "action", "next_state", "reward")
ROWS = [(1, "a", 2, 1.5), (2, "b", 1, 2), (1, "b", 2, 4)]
HEADER, BODY = ",".join(NAMES) + "\n", "".join(",".join(map(str, row)) + "\n" for row in ROWS)
FRAME = pd.DataFrame(ROWS, columns=NAMES)


@pytest.fixture
def read(tmp_path):
    def rows_and_problems(content, **options):
        (path := tmp_path / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
        rows, problems, stages = [], {}, Decoding()
        for chunk in LogReader(Fields(), Limits(), FileOptions(**options)).chunks(str(path)):
            joined = stages.transitions(chunk.parsed)
            rows += rows_in(joined.batch)
            problems |= {line: str(problem) for line, problem in joined.problems.items()}
        return rows, problems

    return rows_and_problems


def written(write):
    write(out := io.BytesIO())
    return out.getvalue()


@pytest.mark.parametrize("body", [BODY, BODY.replace(",", " "), BODY.replace(",", ";").replace(".", ",")])
def test_a_table_without_a_header(read, body):
    with pytest.raises(ValueError, match=r"no header: line 1 is '1.a.2.1.5'; name its 4 columns with --columns"):
        read(body)
    assert read(body, columns=NAMES) == (ROWS, {})
    with pytest.raises(ValueError, match="4 cells, but --columns names 3"):
        read(body, columns=NAMES[:3])


@pytest.mark.parametrize("header", ["when,what,then,gain", "0,1,2,3", "shop,what,2025,2026"])
def test_a_header_with_other_names_is_still_a_header(read, header):
    with pytest.raises(ValueError, match="the fields found are"):
        read(f"{header}\n{BODY}")


@pytest.mark.parametrize(
    ("before", "after", "line", "seems"),
    [
        ("", "Total,,,7.5\n", 5, "a row of totals"),
        ("", "\nGrand Total,4,5,7.5\n,,,\n", 6, "a row of totals"),
        ("", ",,,7.5\n", 5, "a row of totals"),
        ("", "(3 rows)\n", 5, "a count of the rows"),
        ("level,,level,EUR\n", "", 2, "a row of units"),
        (",,-,-\n", "", 2, "a row of units"),
        ("-----,------,----------,------\n", "", 2, "a line drawn under the header"),
    ],
)
def test_a_row_that_is_no_data_is_named(read, before, after, line, seems):
    rows, problems = read(HEADER + before + BODY + after)
    assert rows == ROWS and list(problems) == [line] and f"this seems to be {seems}" in problems[line]


def test_rows_that_only_resemble_those_are_read(read):
    rows, problems = read(HEADER + "start,a,total,1\n" + BODY + "total,1,2,3\n")
    assert (len(rows), problems) == (5, {})
    assert "action is missing" in read(HEADER + BODY + "1,,2,3\n")[1][5]


def workbook():
    book = openpyxl.Workbook()
    book.active.title, book.active.sheet_state = "old", "hidden"
    for sheet, rows in (
        (book.active, ROWS[:1]),
        (book.create_sheet("March"), ROWS),
        (book.create_sheet("1"), ROWS[1:]),
    ):
        for row in (NAMES, *rows):
            sheet.append(row)
    book.active = 1
    return written(book.save)


@pytest.mark.parametrize(("sheet", "rows"), [(None, ROWS), ("OLD", ROWS[:1]), ("2", ROWS[1:]), ("1", ROWS[1:])])
def test_the_first_visible_sheet_or_the_one_named(read, sheet, rows):
    assert read(workbook(), sheet=sheet) == (rows, {})


def test_a_workbook_with_decimal_commas_in_texts_beside_true_numbers(read):
    book = written(lambda out: FRAME.assign(reward=[1.125, "2,5", 4]).to_excel(out, index=False, engine="openpyxl"))
    assert "see --decimal" in read(book)[1][3]
    assert [row[3] for row in read(book, decimal=",")[0]] == [1.125, 2.5, 4]


def test_an_error_says_which_sheet_was_read(read):
    book = openpyxl.load_workbook(io.BytesIO(workbook()))
    book.create_sheet("Notes", 0).append(["About this export"]), book["Notes"].append(["Made in March"])
    with pytest.raises(ValueError, match="only 'Notes' was read; see --sheet"):
        read(written(book.save))


def test_an_option_that_does_not_fit_the_file_is_refused(read):
    for content, options, named in (
        (workbook(), {"sheet": "April"}, "its sheets are 'old', 'March', '1'"),
        (HEADER + BODY, {"sheet": "March"}, "--sheet does not apply"),
        (written(FRAME.to_parquet), {"columns": NAMES}, "--columns does not apply"),
    ):
        with pytest.raises(ValueError, match=named):
            read(content, **options)


def tarred(out):
    with tarfile.open(fileobj=out, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("log.csv"))


def open_document(out):
    with zipfile.ZipFile(out, "w") as archive:
        archive.writestr("META-INF/manifest.xml", "<manifest/>")


FOREIGN = [
    ("Stata", lambda out: FRAME.to_stata(out, version=114)),
    ("Stata", lambda out: FRAME.to_stata(out, version=118)),
    ("R data", lambda out: out.write(gzip.compress(b"RDX3\nX\n\0\0\0\3"))),
    ("R data", lambda out: out.write(gzip.compress(b"X\n\0\0\0\3\0\4"))),
    ("Feather", FRAME.to_feather),
    ("pickle", lambda out: pickle.dump(ROWS, out)),
    ("NumPy", lambda out: np.savez(out, rows=np.ones(3))),
    ("web page", lambda out: out.write(FRAME.to_html().encode())),
    ("tar archive", tarred),
    ("OpenDocument", open_document),
    ("neither text nor", lambda out: out.write(np.random.default_rng(0).bytes(3000))),
]


@pytest.mark.parametrize(("named", "write"), FOREIGN)
def test_a_format_that_is_not_read_is_named(read, named, write):
    with pytest.raises(ValueError, match=f"it is .*{named}"):
        read(written(write))


WITHOUT_PANDAS = """
import sys
from importlib.abc import MetaPathFinder

class NoPandas(MetaPathFinder):
    def find_spec(self, name, *rest):
        if name == "pandas":
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, NoPandas())
from spdstream.cli.main import cli

for line in sys.argv[1:]:
    cli.main(line.split(), standalone_mode=False)
"""


def test_parquets_odd_types_stop_nothing_even_without_pandas(tmp_path):
    nanoseconds = pa.array([1773502200_000000123 + k * 10**9 for k in (2, 0, 1)], pa.timestamp("ns", "Europe/Paris"))
    never = pa.array([2**63 - 1, 0, None], pa.timestamp("us"))
    odd = {
        "at": nanoseconds,
        "until": never,
        "day": pa.array([2**31 - 1, -(2**31) + 1, 0], pa.date32()),
        "took": pa.array([1, 2, None], pa.duration("ns")),
        "clock": pa.array([1, 2, 3], pa.time64("ns")),
        "times": pa.ListArray.from_arrays([0, 2, None, 3], nanoseconds),
        "inner": pa.StructArray.from_arrays([never], ["until"]),
        "by_name": pa.MapArray.from_arrays([0, 1, 1, 3], ["a", "b", "c"], nanoseconds),
        "half": pa.array(np.array([1, 2, 3], np.float16), mask=np.array([False, True, False])),
        "amount": pa.array([Decimal("1.50"), None, Decimal(2)]),
        "raw": pa.array([b"\xff", None, b""]),
        "nothing": pa.nulls(3),
    }
    columns = {"unit": [7, 7, 7]} | {name: FRAME[name].tolist() for name in ("state", "action", "reward")}
    pyarrow.parquet.write_table(pa.table(columns | odd), tmp_path / "log")
    lines = ["fit log --episode unit --time at", "act policy.json log -o out.jsonl"]
    done = subprocess.run([sys.executable, "-c", WITHOUT_PANDAS, *lines], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "Read 2 transitions" in done.stdout, done.stderr
    first = json.loads((tmp_path / "out.jsonl").read_text().splitlines()[0])
    assert (first["at"], first["until"]) == ("2026-03-14 15:30:02.000000123+00:00", "infinity")
    assert datetime.datetime.fromisoformat(first["times"][1]).timestamp() == 1773502200


@pytest.mark.parametrize(("yes", "no"), [("yes", "no"), ("Y", "N"), ("TRUE", "False"), ("t", "f")])
def test_yes_is_one_and_no_is_nought(read, yes, no):
    assert [row[3] for row in read(f"{HEADER}1,a,2,{yes}\n1,a,2,{no}\n")[0]] == [1, 0]
    assert [row[3] for row in decode([PLAIN | {"reward": word} for word in (yes, no)])[0]] == [1, 0]


def test_another_word_for_a_reward_is_told_how_to_be_scored(read):
    assert """--reward "FIELD == 'won'\"""" in read(f"{HEADER}1,a,2,won\n")[1][2]


@pytest.mark.parametrize("name", ["is_terminated", "IsTerminated", "done_flag"])
def test_names_for_an_ending(read, name):
    assert read(f"{HEADER.strip()},{name}\n1,a,2,3,true\n")[0] == [(1, "a", None, 3)]


@pytest.mark.parametrize(
    ("expression", "reward"),
    [
        ("exp(x) * 2", 2 * np.exp(-2.5)),
        ("LOG(abs(x)) + sqrt(max)", np.log(2.5) + 2),
        ("max(x, 0, -max) - min(x, 1)", 2.5),
        ("round(x) + round(1.005, 2) + round(149, -2)", -3 + 1.01 + 100),
    ],
)
def test_functions_in_an_expression(expression, reward):
    assert decode([PLAIN | {"x": -2.5, "max": 4}], reward=expression)[0][0][3] == pytest.approx(reward)


def test_a_function_keeps_a_missing_value_missing_and_only_the_listed_ones_exist():
    for expression, named in (("max(gone, 0)", "missing"), ("log(0 * reward)", "finite"), ("max(reward)", "one row")):
        assert named in decode([PLAIN], reward=expression)[1][0]
    assert "may hold only" in decode([PLAIN], reward="eval('1')")[1][0]


@pytest.mark.parametrize(
    ("mark", "field", "text", "label"),
    [
        (",", "episode", "1.000", 1000),
        (",", "episode", "1.234.500", 1_234_500),
        (",", "episode", "17.0", 17),
        (".", "episode", "1.000", 1),
        (",", "action", "2.500", "2.5"),
    ],
)
def test_beside_decimal_commas_an_id_with_points_is_grouped_and_no_fraction(mark, field, text, label):
    assert TextCells(Limits(), usual_mark=mark).label(text, field) == label
