"""The widest design that is built."""

from __future__ import annotations

from mvconformal.exceptions import TooLargeError

MAX_COLUMNS = 5_000


def check_width(columns: int, culprit: str) -> None:
    """Refuse a design of `columns` columns, before it is allocated, if that is too many."""
    if columns > MAX_COLUMNS:
        raise TooLargeError(
            f"The design would have {columns:,} columns or more, and the limit is "
            f"{MAX_COLUMNS:,}. The widest part is {culprit}. Leave it out, merge its rare levels, "
            "or use fewer terms and interactions."
        )
