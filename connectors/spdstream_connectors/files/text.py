"""Any text file as blocks of whole lines in UTF-8, each ending in a line feed."""

import codecs
import itertools
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import chardet

OPENING_LINES = 50
_MARKED = ["utf-8-sig", "utf-16", "utf-32"]
_ENCODINGS = [*_MARKED, "utf-8", "utf-16-le", "utf-16-be", "cp1252"]
_ASCII = bytes(range(128))
_JUDGED_BYTES = 16  # from the first that is not ASCII, so that a stray byte further on costs only its row
_OTHER_ENDINGS = re.compile(rb"\r\r\n|\r\n?")


class Block(NamedTuple):
    data: bytes
    first_line: int


def encoding_of(data: bytes) -> str | None:
    return chardet.detect(
        data,
        max_bytes=len(data) - len(data.lstrip(_ASCII)) + _JUDGED_BYTES,
        include_encodings=_ENCODINGS,
        no_match_encoding=None,
        compat_names=False,
    )["encoding"]


def _as_utf8(chunks: Iterator[bytes], encoding: str | None, note: Callable[[str], None]) -> Iterator[bytes]:
    """A mark outranks `encoding`. Bytes that cannot be read stay invalid, so that only their row is refused."""
    while (first := next(chunks, b"")) and first.isascii() and b"\0" not in first[:32] and not encoding:
        yield first
    found = encoding_of(first := first + next(chunks, b""))
    if found in _MARKED or not encoding:
        encoding = found
        if encoding == "cp1252":
            note("is not UTF-8, and was read as Windows-1252; if its labels look wrong, set --encoding")
    if not encoding:
        raise ValueError("its text is not UTF-8, UTF-16 or Windows-1252; set --encoding")
    try:
        for text in codecs.iterdecode(itertools.chain([first], chunks), encoding, "surrogateescape"):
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


def text_blocks(
    head: bytes, rest: Iterator[bytes], encoding: str | None, note: Callable[[str], None]
) -> Iterator[Block]:
    """Only a line of over a mebibyte is ever split."""
    line = 1
    for data in _lines(_as_utf8(itertools.chain([head], rest), encoding, note)):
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
