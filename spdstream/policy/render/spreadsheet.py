"""Users' text in a CSV file that a spreadsheet may open."""

import re
from typing import Any

from spdstream.data.labels import label_text


def safe_cell(cell: Any) -> Any:
    """A text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if not isinstance(cell, str | tuple):
        return cell
    text = label_text(cell)
    is_formula = text.lstrip().startswith(tuple("=+-@＝＋－＠")) and not re.fullmatch(
        r"[-+][0-9.,]+([eE][-+]?[0-9]+)?", text
    )
    return f"'{text}" if is_formula else text
