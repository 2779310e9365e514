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


def _call(frame: pd.DataFrame, task: Callable[[pd.DataFrame], Any]) -> Any:
    return task(frame)


def _unchanged(frame: pd.DataFrame) -> pd.DataFrame:
    return frame


class _Named:
    """A task that Dask knows by `key`, and so neither hashes nor looks into."""

    def __init__(self, task: Callable[[pd.DataFrame], Any], key: str) -> None:
        self.task, self.key = task, key

    def __call__(self, frame: pd.DataFrame) -> Any:
        return self.task(frame)

    def __dask_tokenize__(self) -> str:
        return self.key


def _shared(task: Callable[[pd.DataFrame], Any]) -> Any:
    """One node of the graph holds the fit, so that a worker is sent it once."""
    from dask import delayed

    return delayed(task, traverse=False, pure=False)


def empty_like(data: Any) -> pd.DataFrame:
    """A frame with the columns of `data`, and no rows."""
    return data._meta  # noqa: SLF001 (Dask documents this attribute)


def lazily(task: Callable[[pd.DataFrame], Any], data: Any, meta: Any) -> Any:
    """A Dask frame or Series like `meta`, with the answer of `task` for each partition.

    Dask must see that it derives from `data`. Otherwise `assign` and filters join the two on
    their index, whose labels repeat from one partition to the next.
    """
    from dask.delayed import Delayed

    # Dask merges parquet files of which few columns are read. This step shows it that all columns
    # are, so that `data["x"]` is not read apart, in other partitions than the answer.
    whole = data.map_partitions(_unchanged, meta=empty_like(data), enforce_metadata=False)
    shared = _shared(task)
    answer = whole.map_partitions(_call, shared, meta=meta, enforce_metadata=False)
    if any(isinstance(operand, Delayed) for operand in answer.expr.operands):
        # An older Dask would pass the node on uncomputed, so each task carries the fit.
        answer = whole.map_partitions(_Named(task, shared.key), meta=meta, enforce_metadata=False)
    return answer


def gathered(task: Callable[[pd.DataFrame], Any], data: Any) -> list[Any]:
    """The answer of `task` for each partition, computed now."""
    from dask import compute, delayed

    shared, call = _shared(task), delayed(_call, pure=False)
    return list(compute(*(call(part, shared) for part in data.to_delayed())))
