"""Errors for text that cannot be read, with the remedy that suits where and what it is."""

import pandas as pd

_SEPARATORS = {";": "';'", "\t": r"'\t'", "|": "'|'"}
_MAX_EXTRA_ROWS = 40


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
        return (
            f"If that is a row of units, pass skiprows={rows} to read_csv; if a title or another "
            "header lies above the column names, pass skiprows= with the number of those lines. "
        )
    if bad[0] > good[-1]:
        return (
            "If that is a total or a note below the table, pass "
            f"skipfooter={bad[-1] - bad[0] + 1}, engine='python' to read_csv. "
        )
    return ""
