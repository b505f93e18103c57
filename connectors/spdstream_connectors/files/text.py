"""Any text file as blocks of whole lines in UTF-8, each ending in a line feed."""

import codecs
import itertools
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

OPENING_LINES = 50
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_ENDINGS = re.compile(rb"\r\r\n|\r\n?")


class Block(NamedTuple):
    data: bytes
    first_line: int


def marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # UTF-16 without a mark: Latin letters and digits have a zero in every other byte.
    even, odd = head[:400:2].count(0), head[1:400:2].count(0)
    if 4 * max(even, odd) > len(head[:400]) and 4 * min(even, odd) < max(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _as_utf8(chunks: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    """Bytes that the encoding cannot read stay invalid, so that only their row is refused."""
    try:
        for text in codecs.iterdecode(chunks, encoding, "surrogateescape"):
            yield text.encode("utf-8", "surrogatepass")
    except UnicodeError:
        raise ValueError(f"it is not valid {encoding}; it may be cut short, or need another --encoding") from None


def _lines(chunks: Iterator[bytes]) -> Iterator[bytes]:
    held = b""
    for chunk in chunks:
        chunk = held + chunk
        body = chunk.rstrip(b"\r")  # its line feed may be in the next chunk
        held = chunk[len(body) :]
        if b"\r" in body:
            quick = body.replace(b"\r\n", b"\n")
            body = _OTHER_ENDINGS.sub(b"\n", body) if b"\r" in quick else quick
        # A line longer than a chunk is passed on in parts, and its reader decides whether that is too long.
        cut = body.rfind(b"\n") + 1 or (len(body) if len(body) > 1 << 20 else 0)
        held = body[cut:] + held
        if cut:
            yield body[:cut]
    yield held.rstrip(b"\r\x1a") + b"\n"


def _encoding_hint(data: bytes) -> str:
    """Western text has lone accented letters, where Japanese and Chinese have runs of two-byte characters."""
    sample = data[: data.rfind(b"\n", 0, 1 << 16) + 1] or data
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if 2 * sum(len(run) > 1 for run in runs) > len(runs):
        for encoding, name, strict in (
            ("gbk", "GBK", "gb2312"),
            ("shift_jis", "Shift-JIS", "cp932"),
            ("gbk", "GBK", "gbk"),
        ):
            with suppress(UnicodeError):
                sample.decode(strict)
                return f"it looks like {name}, so try --encoding {encoding}"
    return "if its labels look wrong, set --encoding"


def text_blocks(
    head: bytes, rest: Iterator[bytes], encoding: str | None, note: Callable[[str], None]
) -> Iterator[Block]:
    """Only a line of over a mebibyte is ever split. Without a mark, text that is not UTF-8 is Windows-1252."""
    encoding = marked_encoding(head) or encoding
    chunks: Iterator[bytes] = itertools.chain([head], rest)
    if encoding and codecs.lookup(encoding).name != "utf-8":
        chunks = _as_utf8(chunks, encoding)
    line, guessed = 1, False
    for data in _lines(chunks):
        if encoding is None and not data.isascii():
            text = data.decode("utf-8", "replace")
            invalid = text.count("\ufffd")
            valid = len(text) - len(text.encode("ascii", "ignore")) - invalid
            guessed = invalid > valid
            encoding = "cp1252" if guessed else "utf-8"
            if guessed:
                note(f"is not UTF-8, and was read as Windows-1252; {_encoding_hint(data)}")
        if guessed:
            data = b"".join(_as_utf8(iter([data]), "cp1252"))
        if not data.isascii():  # files joined with `cat` have a mark on more lines than the first
            data = data.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
        yield Block(data, line)
        line += data.count(b"\n")


def opening(blocks: Iterator[Block]) -> Block:
    """The first blocks as one, with enough lines to tell the format and find the header."""
    data = next(blocks).data
    while data.count(b"\n") <= OPENING_LINES and len(data) < 1 << 20 and (more := next(blocks, None)):
        data += more.data
    return Block(data, 1)
