"""Dask frames, worked on partition by partition. Dask is imported only when one is met."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import pandas as pd


def is_dask(data: Any) -> bool:
    """Whether `data` is a Dask frame."""
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, module.DataFrame)


def _call(task: Callable[[pd.DataFrame], Any], frame: pd.DataFrame) -> Any:
    return task(frame)


def _delayed(task: Callable[[pd.DataFrame], Any], data: Any) -> list[Any]:
    from dask import delayed

    # One node holds the fit, so that a worker is sent it once.
    shared = delayed(task, traverse=False, pure=False)
    return [delayed(_call, pure=False)(shared, part) for part in data.to_delayed()]


def empty_like(data: Any) -> pd.DataFrame:
    """A frame with the columns of `data`, and no rows."""
    return data._meta


def lazily(task: Callable[[pd.DataFrame], Any], data: Any, meta: Any) -> Any:
    """A Dask frame or Series like `meta`, with the answer of `task` for each partition."""
    from dask.dataframe import from_delayed

    divisions = data.divisions if data.known_divisions else None
    return from_delayed(_delayed(task, data), meta=meta, divisions=divisions, verify_meta=False)


def gathered(task: Callable[[pd.DataFrame], Any], data: Any) -> list[Any]:
    """The answer of `task` for each partition, computed now."""
    from dask import compute

    return list(compute(*_delayed(task, data)))
