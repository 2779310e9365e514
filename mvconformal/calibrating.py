"""From held-out rows to a `Calibration`, with the reasons that weaken its guarantee."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .arrays import Array, take_rows
from .conformal import Calibration
from .conformal.overlap import fingerprints, reused_rows
from .elliptical import Moments
from .exceptions import CalibrationWarning, DataError, GuaranteeWarning, warn
from .inputs import column_of
from .reader import Screen
from .rows import Rows
from .training import Trained

Caveat = tuple[str, str]


def strata_codes(column: pd.Series, levels: tuple[Any, ...]) -> Array:
    """Each row's place among `levels`; -1 for a stratum that is new or missing."""
    codes, found = pd.factorize(column)
    place = {level: code for code, level in enumerate(levels)}
    return np.array([*(place.get(level, -1) for level in found.tolist()), -1])[codes]


def assemble(
    trained: Trained,
    frame: pd.DataFrame,
    screen: Screen,
    positions: Array,
    laws: tuple[tuple[Moments, ...], Array, Array],
    strata: str | None,
    caveats: list[Caveat],
) -> Calibration:
    """The calibration by the rows of `frame` at `positions`.

    `laws` holds their moments, which of them are unseen, and their fingerprints.
    """
    codes, levels = None, ()
    if strata is not None:
        column = column_of(frame, strata, "strata")
        levels = tuple(pd.factorize(column.iloc[positions], sort=True)[1].tolist())
        if not levels:
            raise DataError(f"strata='{strata}' is missing in every calibration row.")
        codes = strata_codes(column, levels)
    schema = trained.schema
    if schema.time is not None:
        reason = "Rows ordered in time are not exchangeable; backtest() shows what is covered."
        caveats = [*caveats, ("approximate", reason)]
    labels = schema.labels(screen, positions, codes)
    y = take_rows(screen.y, positions)
    return Calibration(laws[0], y, laws[1], laws[2], labels, levels, tuple(caveats))


def warn_of_unseen(count: int, levels: Any) -> None:
    """Say that some calibration rows have no law."""
    if count:
        listed = "; ".join(f"'{name}': {list(values)[:5]}" for name, values in levels.items())
        warn(
            f"{count} calibration row(s) have a level that no training row has ({listed}). They "
            "count as misses, which widens the sets. Merge rare levels.",
            CalibrationWarning,
        )


def on_held_out(
    trained: Trained,
    frame: pd.DataFrame,
    screen: Screen,
    positions: Array,
    strata: str | None,
    *,
    separate: bool = False,
) -> Calibration:
    """Calibrate on the rows at `positions`. A `separate` frame is checked against training."""
    held = frame if len(positions) == len(frame) else frame.iloc[positions]
    batch = trained.reader.read(held, unseen="flag")
    warn_of_unseen(int(batch.unseen.sum()), batch.unseen_levels)
    caveats, prints = [], fingerprints(screen.attach(batch.rows, positions), held.index)
    if separate:
        caveats = _separate_frame_caveats(trained, held, prints)
        if screen.empty.any():
            reason = f"{screen.empty.sum()} calibration row(s) have no output, and were left out."
            caveats.append(("observed outputs only", reason))
    laws = (trained.moments(batch),), batch.unseen, prints
    return assemble(trained, frame, screen, positions, laws, strata, caveats)


def on_frame(trained: Trained, data: Any, strata: str | None) -> Calibration:
    """Calibrate on data of the user's choosing."""
    frame = trained.schema.frame(data)
    screen = trained.schema.screen(frame)
    if not screen.usable.any():
        raise DataError(
            f"The calibration data have {len(frame)} rows, of which 0 have their predictors and "
            "an output. At least 1 is needed."
        )
    positions = np.flatnonzero(screen.usable)
    calibration = on_held_out(trained, frame, screen, positions, strata, separate=True)
    return replace(calibration, dropped=len(frame) - len(positions))


def seen_before(trained: Trained, calibration: Calibration, rows: Rows, index: pd.Index) -> int:
    """How many test rows trained or calibrated the fit."""
    known = np.hstack([trained.fingerprints, calibration.fingerprints])
    return reused_rows(known, fingerprints(rows, index))


def _separate_frame_caveats(trained: Trained, held: pd.DataFrame, prints: Array) -> list[Caveat]:
    reused = reused_rows(trained.fingerprints, prints)
    schema, caveat = trained.schema, None
    if reused:
        caveat = (
            "none",
            f"{reused} of the {len(held)} calibration rows are training rows, so the sets have no "
            "guarantee and are too small. Calibrate on other rows, or pass a share.",
        )
    elif schema.groups is not None and schema.time is None:
        known = column_of(trained.frame, schema.groups, "groups").iloc[trained.positions]
        shared = column_of(held, schema.groups, "groups").isin(known.unique())
        if shared.any():
            caveat = (
                "approximate",
                f"{shared.sum()} calibration rows belong to groups of '{schema.groups}' that were "
                "trained on, so a new group may be covered less often. Calibrate on other groups.",
            )
    if caveat is None:
        return []
    warn(caveat[1], GuaranteeWarning)
    return [caveat]
