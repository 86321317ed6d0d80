"""Tables as CSV files that are safe to open in a spreadsheet."""

import os
from typing import Any

import pandas as pd

from nwbcomp.io.staging import staged

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str], overwrite: bool = False) -> None:
    """Write `frame` without its index. Text that would run as a formula gets an apostrophe."""
    with staged(path, overwrite) as draft:
        frame.map(_as_text).rename(columns=_as_text).to_csv(draft, index=False, errors="replace")


def _as_text(cell: Any) -> Any:
    if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell
