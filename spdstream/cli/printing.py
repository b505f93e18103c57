"""Output for people and for programs. Users' text is never taken for markup or control codes."""

import sys
from collections.abc import Sequence
from typing import Any

import msgspec
from rich.cells import cell_len

from spdstream.labels import Label, label_text, printable


def print_json(content: Any) -> None:
    sys.stdout.buffer.write(msgspec.json.encode(content) + b"\n")
    sys.stdout.flush()


def warn(text: str) -> None:
    print(f"warning: {printable(text)}", file=sys.stderr)


def shown(label: Label | None) -> str:
    return "" if label is None else printable(label_text(label))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def print_table(headers: Sequence[str], rows: Sequence[Sequence[str]], right: Sequence[str] = ()) -> None:
    """Plain columns, which stay quick at any length and are never cut to fit."""
    widths = [max(map(cell_len, column)) for column in zip(headers, *rows, strict=True)]
    for row in (headers, *rows):
        gaps = (" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True))
        cells = (
            gap + cell if header in right else cell + gap for header, cell, gap in zip(headers, row, gaps, strict=True)
        )
        print("  ".join(cells).rstrip())
