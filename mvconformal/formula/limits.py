"""The largest design that is built."""

from __future__ import annotations

from ..exceptions import TooLargeError

MAX_COLUMNS = 5_000
MAX_NUMBERS = 10**9


def check_width(columns: int, widest: str) -> None:
    """Refuse a design of `columns` columns, before it is allocated, if that is too many."""
    if columns > MAX_COLUMNS:
        raise TooLargeError(
            f"The design would have {columns:,} columns or more, and the limit is "
            f"{MAX_COLUMNS:,}. The widest part is {widest}. Leave it out, merge its rare levels, "
            "or use fewer terms and interactions."
        )


def check_size(rows: int, columns: int, widest: str) -> None:
    """Refuse a design, before it is allocated, if it is too wide or holds too many numbers."""
    check_width(columns, widest)
    if rows * columns > MAX_NUMBERS:
        raise TooLargeError(
            f"The design would have {rows:,} rows × {columns:,} columns, which is "
            f"{8e-9 * rows * columns:,.1f} GB, and the limit is {MAX_NUMBERS:,} numbers. The "
            f"widest part is {widest}. Use fewer terms or levels, or at most "
            f"{MAX_NUMBERS // columns:,} rows at a time."
        )
