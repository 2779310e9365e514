"""What `fit` was asked for, kept so that `update` can ask again."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from ..conformal.quantile import check_alpha
from ..core.arguments import counted, seed_of
from ..core.parallel import Workers
from ..exceptions import ArgumentError, ArgumentTypeError

#: In a saved fit, this stands for a Dask frame that calibrated it.
ELSEWHERE = ()


@dataclass(frozen=True, eq=False)
class FitOptions:
    """The arguments of `fit`, checked. `calibration` is a share, a word, None, or a frame."""

    calibration: Any
    alpha: float
    strata: str | None
    random_state: int
    cov_type: str | None
    cov_kwds: Mapping[str, Any] | None
    n_jobs: int | None
    progress: bool | None
    constraints: tuple[str, ...] = ()
    horizon: int = 1

    def __post_init__(self) -> None:
        share, n_jobs = self.calibration, self.n_jobs
        if isinstance(share, Real | str) and share not in ("cv", "rolling"):
            if isinstance(share, str | bool) or not 0 < float(share) < 1:
                raise ArgumentError(
                    'calibration must be a share strictly between 0 and 1, a frame, "cv", '
                    f'"rolling" or None; got {share!r}.'
                )
            vars(self)["calibration"] = float(share)
        if n_jobs is not None and (not isinstance(n_jobs, Real) or n_jobs % 1 or n_jobs == 0):
            raise ArgumentError(f"n_jobs must be None, -1 or a positive integer; got {n_jobs!r}.")
        vars(self)["horizon"] = counted(self.horizon, "horizon")
        vars(self)["constraints"] = _checked_constraints(self.constraints)
        vars(self)["strata"] = checked_strata(self.strata)
        if self.strata is not None and share is None:
            raise ArgumentError("strata= needs calibration rows; pass it to calibrate().")
        vars(self).update(
            random_state=seed_of(self.random_state), n_jobs=None if n_jobs is None else int(n_jobs)
        )

    @classmethod
    def of(cls, **arguments: Any) -> FitOptions:
        """From the user's own values, of which an odd `alpha` gets its warning once."""
        return cls(**{**arguments, "alpha": check_alpha(arguments["alpha"])})

    @property
    def source(self) -> str | None:
        """Where the calibration rows come from: "split", "cv", "rolling", "frame" or None."""
        if self.calibration is None or isinstance(self.calibration, str):
            return self.calibration
        return "split" if isinstance(self.calibration, float) else "frame"

    @property
    def workers(self) -> Workers:
        """How the fit's work is run."""
        return Workers(self.random_state, self.n_jobs, self.progress)


def _checked_constraints(constraints: object) -> tuple[str, ...]:
    texts = (
        ()
        if constraints is None
        else [constraints]
        if isinstance(constraints, str)
        else constraints
    )
    if not isinstance(texts, list | tuple) or not all(isinstance(text, str) for text in texts):
        raise ArgumentTypeError(
            'constraints must be text such as "a:x = b:x, a:z = 0", or a list of such texts.'
        )
    return tuple(texts)


def checked_strata(strata: object) -> str | None:
    """The column's name; None for None or False. New rows could supply nothing else."""
    if strata is None or strata is False:
        return None
    if not isinstance(strata, str):
        raise ArgumentTypeError("strata must be one column's name: new rows need it too.")
    return strata
