"""The state of a fit: the user's rows, what was learned from them, and the laws of any others."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..core.arrays import Array
from ..core.parallel import Workers
from ..core.rows import Rows
from ..elliptical import Moments
from ..frames.reader import Batch, Reader, Schema, Screen
from ..mean import FittedLinear
from .checks.fingerprints import ComparedColumns
from .checks.reuse import TrainingRows
from .checks.serial import serial_correlation_note
from .estimability import Aliasing
from .procedure import Fit, Procedure


@dataclass(frozen=True, eq=False)
class Training:
    """A `fit` on the rows of `frame` at `positions`."""

    frame: pd.DataFrame
    positions: Array
    reader: Reader
    fit: Fit
    workers: Workers

    @classmethod
    def on(
        cls,
        frame: pd.DataFrame,
        positions: Array,
        screen: Screen,
        schema: Schema,
        procedure: Procedure,
        workers: Workers,
    ) -> Training:
        """Learn the formulas and fit the model, from the rows at `positions` alone."""
        train = frame if len(positions) == len(frame) else frame.iloc[positions]
        reader = schema.learn(train)
        rows = screen.attach(reader.read(train).rows, positions)
        del train
        trained = cls(frame, positions, reader, procedure.fit(rows, workers), workers)
        vars(trained).update(rows=rows, screen=screen)
        return trained

    def __getstate__(self) -> dict[str, Any]:
        # A portable twin has one row, from which these two could not be made again.
        sent = ("aliasing", "training_rows") if len(self.frame) == 1 else ()
        return {name: getattr(self, name) for name in (*self.__dataclass_fields__, *sent)}

    @property
    def schema(self) -> Schema:
        """The model's formulas and labels."""
        return self.reader.schema

    @cached_property
    def screen(self) -> Screen:
        """The outputs and labels of all the model's rows."""
        return self.schema.screen(self.frame)

    @cached_property
    def rows(self) -> Rows:
        """The training rows."""
        batch = self.reader.read(self.frame.iloc[self.positions])
        return self.screen.attach(batch.rows, self.positions)

    @cached_property
    def own_moments(self) -> Moments:
        """The training rows' laws, without each row's own residual where the model is flexible."""
        return self.fit.covariance.training_moments(self.rows, self.fit.center, self.workers)

    @cached_property
    def compared(self) -> ComparedColumns:
        """The columns by which rows are known again."""
        sources = (name for names in self.schema.outputs.sources for name in names)
        return ComparedColumns.choose(self.frame, sources, self.schema.variables)

    @cached_property
    def training_rows(self) -> TrainingRows:
        """What a training row is known again by."""
        prints = self.compared.read(self.frame).take(self.positions)
        return TrainingRows(self.compared, prints, self.rows.y)

    @cached_property
    def serial_correlation_note(self) -> str | None:
        """A sentence, if the rows look like a series or clusters that were not declared."""
        rows = self.rows
        if rows.time is not None:
            return None
        return serial_correlation_note(rows.y, self.fit.center, rows.groups, rows.outputs)

    @cached_property
    def aliasing(self) -> Aliasing | None:
        """What the linear mean's aliased columns were in training, if it has any."""
        mean, design = self.fit.mean, self.reader.designs["mean"]
        if not isinstance(mean, FittedLinear) or len(mean.kept) == len(design.columns):
            return None
        return Aliasing.learn(self.rows.design("mean"), mean.kept, design)

    def read(self, frame: pd.DataFrame, unseen: str = "raise") -> Batch:
        """`Reader.read`, for which a combination of levels that training lacks is unseen too."""
        batch = self.reader.read(frame, unseen)
        return batch if self.aliasing is None else self.aliasing.check(batch, frame, unseen)

    def portable(self) -> Training:
        """For prediction on another machine: without the training rows, and on one core."""
        first = self.frame.iloc[self.positions[:1]].copy()
        fit = replace(self.fit, center=self.fit.center[:1].copy())
        twin = Training(first, np.zeros(1, int), self.reader, fit, self.workers.serial())
        vars(twin).update(aliasing=self.aliasing, training_rows=self.training_rows.sample())
        return twin

    def _stand_ins(self, batch: Batch) -> Rows:
        """The batch with a usable row in place of each other one, so that no model meets NaN."""
        n = len(batch.usable)
        if not batch.usable.any():
            return self.rows.take(np.zeros(max(n, 1), int))
        if batch.usable.all():
            return batch.rows
        return batch.rows.take(np.where(batch.usable, np.arange(n), batch.usable.argmax()))

    def predict(self, batch: Batch) -> Array:
        """The mean (n, k) of new rows; NaN for those that are not usable."""
        center = self.fit.predict(self._stand_ins(batch), self.workers)[: len(batch.usable)]
        return center if batch.usable.all() else np.where(batch.usable[:, None], center, np.nan)

    def moments(self, batch: Batch) -> Moments:
        """The laws of new rows; those that are not usable have none."""
        moments = self.fit.moments(self._stand_ins(batch), self.workers)
        if not len(batch.usable):
            return moments.take(slice(0))
        if batch.usable.all():
            return moments
        return replace(moments, center=np.where(batch.usable[:, None], moments.center, np.nan))
