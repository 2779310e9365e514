"""The fitted model, which predicts without its training rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.parallel import Workers, one_thread
from ..core.rows import Rows
from ..covariance.protocol import FittedCovariance
from ..elliptical import LowRankMoments, Moments
from ..exceptions import ArgumentTypeError, DataError, quietly
from ..frames.reader import Batch, Reader, Schema
from ..mean import FittedMean
from .estimability import Aliasing
from .past import DatedBatch, DatedRows, Past
from .procedure import checked_center


@dataclass(frozen=True, eq=False)
class FittedModel:
    """All that was learned. It can go to another machine as it is.

    A covariance that follows the past needs the `past` errors too.
    """

    reader: Reader
    mean: FittedMean
    covariance: FittedCovariance
    aliasing: Aliasing | None
    workers: Workers
    past: Past | None = None

    @property
    def schema(self) -> Schema:
        """The model's formulas and labels."""
        return self.reader.schema

    def serial(self) -> FittedModel:
        """For a task among many, which must keep to one core."""
        return replace(self, workers=self.workers.serial())

    def check_partitions(self) -> None:
        """Refuse a Dask frame if a row's answer depends on the rows before it."""
        if self.covariance.dynamic:
            raise ArgumentTypeError(
                "A covariance that follows the past reads the rows in order of date, so it cannot "
                "take a Dask frame. Pass data.compute()."
            )

    def read(self, frame: pd.DataFrame, unseen: str = "raise") -> Batch:
        """`Reader.read`, for which a combination of levels that training lacks is unseen too."""
        batch = self.reader.read(frame, unseen)
        if self.aliasing is not None:
            batch = self.aliasing.check(batch, frame, unseen)
        return DatedBatch(**vars(batch), frame=frame) if self.covariance.dynamic else batch

    def knowing(self, frames: Sequence[pd.DataFrame], trained: Array, center: Array) -> FittedModel:
        """With the errors of `frames` as its past. Rows at `trained` in the first have `center`."""
        parts: list[DatedRows] = []
        for frame in frames:
            with quietly():
                batch = self.read(frame, "flag")
            known = self.predict(batch)
            if not parts:
                known = known.copy()
                known[trained] = center
            parts.append(
                DatedRows.read(self.schema, frame, batch.rows).errors(_filled(batch), known)
            )
        return replace(self, past=Past(tuple(parts), trained))

    def _center(self, rows: Rows) -> Array:
        with one_thread():
            return checked_center(self.mean.predict(rows, self.workers))

    def predict(self, batch: Batch) -> Array:
        """The mean (n, k) of new rows; NaN for those that are not usable."""
        if not batch.usable.any():
            return np.full(batch.rows.y.shape, np.nan)
        return _masked(self._center(_filled(batch)), batch.usable)

    def moments(self, batch: Batch) -> Moments:
        """The predictive mean and scatter of each row. The mean is NaN where it is not usable."""
        if isinstance(batch, DatedBatch):
            dated = DatedRows.read(self.schema, batch.frame, batch.rows)
            batch = replace(batch, usable=batch.usable & dated.placed())
        if not batch.usable.any():
            (n, k), df = batch.rows.y.shape, self.covariance.df
            unit = np.ones((n, k)), np.zeros((k, 1)), np.ones((n, 1, 1))
            return LowRankMoments(self.predict(batch), df, *unit)
        rows = _filled(batch)
        if self.schema.precision is not None and rows.precisions() is None:
            raise DataError(
                "A row's covariance is divided by its weight, but these rows have no column "
                f"'{self.schema.precision}'. Add it; a weight of 1 is a single observation."
            )
        center = self._center(rows)
        if self.past is None:
            moments = self.covariance.moments(rows, center, self.workers)
            return replace(moments, center=_masked(moments.center, batch.usable))
        center = _masked(center, batch.usable)
        errors, own = self.past.through(dated.errors(rows, center))
        moments = self.covariance.moments(errors, np.zeros(errors.y.shape), self.workers)
        return replace(moments.take(own), center=center)


def _filled(batch: Batch) -> Rows:
    """The rows, with a usable one in place of each other, so that no model meets NaN."""
    if batch.usable.all():
        return batch.rows
    return batch.rows.take(
        np.where(batch.usable, np.arange(len(batch.rows)), batch.usable.argmax())
    )


def _masked(center: Array, usable: Array) -> Array:
    return center if usable.all() else np.where(usable[:, None], center, np.nan)
