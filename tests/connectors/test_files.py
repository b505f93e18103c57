import gzip
import io
import json

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spdstream import Limits
from spdstream.data.limits import Refused
from spdstream_connectors.files import reader
from spdstream_connectors.files import text as text_files
from spdstream_connectors.mapping.fields import Fields
from testbed.decoding import Decoding
from tests.connectors.decoding import rows_in

CSV = "state,action,next_state,reward,done\n3,café,4,-1.5,false\n4,wait,007,1200.25,false\n007,wait,,2,true\n"
ROWS = [(3, "café", 4, -1.5), (4, "wait", "007", 1200.25), ("007", "wait", None, 2)]
RECORDS = [
    dict(zip(("state", "action", "next_state", "reward", "done"), (*row, row[2] is None), strict=True)) for row in ROWS
]
LINES = "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in RECORDS)
BODY = CSV.partition("\n")[2]


@pytest.fixture(params=[1 << 20, 38], ids=["whole", "in small chunks"])
def read(request, tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "CHUNK_BYTES", request.param)
    monkeypatch.setattr(text_files, "OPENING_LINES", 3)
    return lambda content, **options: read_file(tmp_path / "log", content, **options)


def read_file(path, content, encoding=None, decimal=None, **fields):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    rows, problems = [], {}
    stages, options = Decoding(**fields), reader.FileOptions(encoding, decimal)
    for chunk in reader.LogReader(Fields(**fields), Limits(), options).chunks(str(path)):
        joined = stages.transitions(chunk.parsed)
        rows += rows_in(joined.batch)
        problems |= {int(chunk.place(k).split()[-1]): str(error) for k, error in joined.problems.items()}
    return rows, problems


AS_SAVED = {
    "clean": lambda text: text,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "UTF-16 without a mark, low byte first": lambda text: text.encode("utf-16-le"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "CRCRLF": lambda text: text.replace("\n", "\r\r\n"),
    "no last line ending": lambda text: text.rstrip(),
    "empty lines": lambda text: "\n" + text.replace("\n", "\n \n\n"),
    "gzip": lambda text: gzip.compress(text.encode(), mtime=0),
    "3.0": lambda text: text.replace("3,", "3.0,"),
}


@pytest.mark.parametrize("text", [CSV, LINES], ids=["CSV", "JSON Lines"])
@pytest.mark.parametrize("save", AS_SAVED.values(), ids=AS_SAVED)
def test_text_as_people_save_it(read, text, save):
    assert read(save(text)) == (ROWS, {})


@pytest.mark.parametrize(
    "text",
    [
        CSV.replace(",", "\t"),
        CSV.replace(",", ";").replace(".", ","),
        "sep=;\n" + CSV.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        CSV.replace("1200.25", '"1,200.25"'),
        CSV.replace(",", " , "),
        CSV.replace("-1.5", "(1.50)"),
        CSV.replace("-1.5", "1.5-"),
        "\n".join(", ".join(f'"{cell}"' for cell in line.split(",")) for line in CSV.splitlines()),
        "Exported log, March\n\n" + CSV + ",,,,\n",
        "".join(f"{number - 1 if number else ''},{line}\n" for number, line in enumerate(CSV.splitlines())),
        "".join(f"{f'{number},' if number else ''}{line}\n" for number, line in enumerate(CSV.splitlines())),
        CSV.replace("\n", ",\n"),
        CSV.replace("true", "TRUE").replace("false", ""),
        CSV.replace("true", "yes").replace("false", "No"),
        CSV.replace("true", "1.0").replace("false", "0"),
        CSV.replace("done", "Done,note")
        .replace("false", 'false,"two\nlines, ""quoted"""')
        .replace("true", 'true,5" pipe'),
        CSV.replace("false\n4", "false\n" + CSV.partition("\n")[0] + "\n4"),
        json.dumps(RECORDS),
        json.dumps(RECORDS, indent=2),
        json.dumps([list(record.values()) for record in RECORDS]),
        "\n".join(json.dumps(list(record.values())) for record in RECORDS),
        "\n".join(json.dumps(record, indent=2) for record in RECORDS),
    ],
)
def test_other_layouts(read, text):
    assert read(text) == (ROWS, {})


@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_parquet_with_nested_fields_and_nulls(read, compress):
    frame = pd.DataFrame(
        {"obs": [{"n": 1}, {"n": 2**60 + 1}], "action": pd.Categorical(["a", "b"]), "r": [1, 2], "done": [False, True]}
    )
    frame["next_obs"] = [{"n": 2**60 + 1}, None]
    frame.to_parquet(buffer := io.BytesIO())
    assert read(compress(buffer.getvalue()), state=("obs.n",)) == (
        [(1, "a", 2**60 + 1, 1), (2**60 + 1, "b", None, 2)],
        {},
    )


@pytest.mark.parametrize(
    ("text", "line", "named"),
    [
        (CSV + "1,a,2,oops,false\n" + BODY, 5, "reward"),
        (CSV + "\n\n1,a,2\n" + BODY, 7, "this row 3"),
        (CSV + "1,a,2,1,5,false\n" + BODY, 5, "this row 6"),
        (CSV + "1,a,NaN,1,false\n" + BODY, 5, "next_state"),
        (CSV.encode() + b"1,\xff,2,1,false\n" + BODY.encode(), 5, "Unicode"),
        ("# exported\n" + LINES * 2, 1, "JSON"),
        (LINES + "\n{broken\n" + LINES, 5, "JSON"),
        (json.dumps([*RECORDS, {"state": 1}, *RECORDS], indent=1), 23, "action"),
    ],
)
def test_a_bad_row_has_its_line_number(read, text, line, named):
    rows, problems = read(text)
    assert rows == ROWS * 2 and list(problems) == [line] and named in problems[line]


def test_an_ambiguous_number_names_its_cause(read):
    text = 's,a,sp,r\n1,1,1,"1,234"\n'
    assert "--decimal" in read(text)[1][2]
    assert [read(text, decimal=mark)[0][0][3] for mark in ".,"] == [1234, 1.234]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("label", ["ÉTÉ", "ÄÖÜ", "€10", "é", "§4 ©®"])
def test_labels_that_look_like_no_prose_keep_their_letters(read, encoding, label):
    for plain in range(0, 9, 2):  # the first of them falls at several places in a chunk
        text = "s,a,sp,r\n" + "1,x,1,1\n" * plain + f"4,{label},1,1\n" * 30
        assert read(text.encode(encoding)) == ([(1, "x", 1, 1)] * plain + [(4, label, 1, 1)] * 30, {})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_mark_outranks_the_named_encoding(read, encoding):
    assert read(("s,a,sp,r\n" + "да,👨,1,1\n" * 99).encode(encoding), encoding="cp1251")[0] == [("да", "👨", 1, 1)] * 99


def test_another_code_page_can_be_named(read):
    assert read("s,a,sp,r\nда,1,1,1\n".encode("cp1251"), encoding="cp1251")[0] == [("да", 1, 1, 1)]


@pytest.mark.parametrize(
    ("content", "named"),
    [
        ("", "empty"),
        ("s,a,sp,r\n、,1,1,1\n".encode("shift_jis"), "not UTF-8, UTF-16 or Windows-1252; set --encoding"),
        ("when,stock,order,profit\n1,2,3,4\n", "'when', 'stock', 'order', 'profit'; set --state"),
        ("state,State,action,next_state,reward\n", "any of 'state', 'State'"),
        (CSV + '1,"a,2,3,false\n', "line 5: a quote"),
        (json.dumps(RECORDS)[:-20], "cut short"),
        (gzip.compress(CSV.encode(), mtime=0)[:-9], "gzip"),
        (b"PK\x03\x04...", "zip data is damaged"),
        (b"PAR1\x15\x00", "Parquet"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(read, content, named):
    with pytest.raises(ValueError, match=named):
        read(content)


PIECES = st.sampled_from([*',;"\n\r\t[]{}:.-é\0 ', "1", "true", "state", CSV, BODY, LINES]).map(str.encode) | st.binary(
    max_size=3
)


@given(st.sampled_from([b"", CSV.encode(), LINES.encode(), b"[", b"\xff\xfe"]), st.lists(PIECES, max_size=25))
def test_no_file_crashes_the_reader(tmp_path_factory, head, pieces):
    path = tmp_path_factory.getbasetemp() / "any"
    try:
        rows, _ = read_file(path, head + b"".join(pieces))
    except ValueError as error:
        assert type(error) in (ValueError, Refused) and str(error).startswith(str(path))
    else:
        assert all(abs(reward) <= 1e15 and state is not None for state, _, _, reward in rows)
