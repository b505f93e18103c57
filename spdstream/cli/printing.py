"""Output for people and for programs. Users' text is never taken for markup or control codes."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import msgspec
from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from spdstream.data.labels import Label, label_text, printable

_QUIET_SECONDS = 10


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


@contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float], None]]:
    """A function that hears the share done. Off a terminal, long work reports a line now and then instead."""
    console, said = Console(stderr=True), time.monotonic()
    columns = (TextColumn(title), BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("", total=1)

        def hear(share: float) -> None:
            nonlocal said
            bar.update(task, completed=share)
            if not console.is_terminal and time.monotonic() > said + _QUIET_SECONDS:
                print(f"{title}: {share:.0%}", file=sys.stderr, flush=True)
                said = time.monotonic()

        yield hear
