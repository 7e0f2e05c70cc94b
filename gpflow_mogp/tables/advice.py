"""Errors for text that cannot be read, with the remedy that suits where and what it is."""

import re

import pandas as pd

from .._checks import listed

_SEPARATORS = {";": "';'", "\t": r"'\t'", "|": "'|'"}
_MAX_EXTRA_ROWS, _MAX_HEADER_ROWS = 40, 12


def refusal(label: str, offending: pd.Series, cause: str, remedy: str) -> ValueError:
    """Return the error that names the first of the offending cells."""
    row, value = offending.index[0], offending.iloc[0]
    return ValueError(f"{label} holds {value!r} in row {row}, {cause}. {remedy}")


def separator_remedy(text: object) -> str:
    """Return the advice for a cell or a name that holds several fields, or else nothing."""
    for separator, spelled in _SEPARATORS.items():
        if isinstance(text, str) and separator in text:
            return f"If its fields were not split, pass sep={spelled} to read_csv. "
    return ""


def edge_remedy(unread: pd.Series) -> str:
    """Return the advice for cells that lie above or below all that were read, or else nothing.

    :param unread: by row number, whether each cell could not be read.
    """
    bad, good = unread.index[unread], unread.index[~unread]
    if not len(good) or len(bad) > _MAX_EXTRA_ROWS:
        return ""
    if bad[0] < good[0]:
        rows = list(range(1, bad[bad < good[0]][-1] + 2))
        both = f"; if it holds the column names, skiprows={[0, *rows[1:]]}" * (len(rows) > 1)
        return (
            f"If that is a row of units, pass skiprows={rows} to read_csv{both}; if a title or "
            "another header lies above the column names, pass skiprows= with the number of those "
            "lines. "
        )
    if bad[0] > good[-1]:
        return (
            "If that is a total or a note below the table, pass "
            f"skipfooter={bad[-1] - bad[0] + 1}, engine='python' to read_csv. "
        )
    return ""


def _is_number(cell: object) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.,]+|nan", str(cell).strip(), re.IGNORECASE))


def _could_be_names(cells: list[object]) -> bool:
    """Whether a row is all text and without repeats, which `read_csv` numbers in a header."""
    names = [re.sub(r"\.\d+$", "", cell) for cell in cells if isinstance(cell, str)]
    made_up = any(name.startswith("Unnamed: ") or _is_number(name) for name in names)
    return len(set(names)) == len(cells) and not made_up


def check_header(frame: pd.DataFrame, name: str) -> None:
    """Refuse a logger's file whose column names lie between a title and rows of units."""
    if all(dtype.kind != "O" for dtype in frame.dtypes):
        return
    top = frame.iloc[:_MAX_HEADER_ROWS].dropna(axis=1, how="all")
    # A title that is shorter than the rows makes `read_csv` take their first fields for an index.
    index = top.index.to_frame().to_numpy(object)[
        :, : top.index.nlevels * (top.index.dtype.kind == "O")
    ]
    rows = [[*own, *cells] for own, cells in zip(index, top.to_numpy(object), strict=True)]
    has_numbers = [any(_is_number(cell) for cell in row if pd.isna(cell) is False) for row in rows]
    if True not in has_numbers or (first := has_numbers.index(True)) < 2:
        return
    has_title = "TOA5" in [*frame.index.names, *frame.columns[:1]] or not _could_be_names(list(top))
    named = [row for row in range(first - 1) if _could_be_names(rows[row])]
    if has_title and named:
        skipped = [line for line in range(first + 1) if line != named[0] + 1]
        raise ValueError(
            f"{name} has a title for its header. The column names, {listed(rows[named[0]], 4)}, "
            f"are in row {named[0]}, and more of the header follows them. Pass skiprows={skipped} "
            "to read_csv."
        )
