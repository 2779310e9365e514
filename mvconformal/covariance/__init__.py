"""Models of the local covariance Σ(x), one a file."""

from __future__ import annotations

from ..exceptions import ArgumentError, ArgumentTypeError
from .blend import Blend
from .forest import Forest
from .kernel import Kernel
from .log_cholesky import Constant, LogCholesky
from .low_rank import LowRank
from .protocol import Covariance

__all__ = ["Constant", "Covariance", "Forest", "Kernel", "LogCholesky", "LowRank", "as_covariance"]

_BY_NAME: dict[str, type[Covariance]] = {
    "constant": Constant,
    "log_cholesky": LogCholesky,
    "kernel": Kernel,
    "forest": Forest,
    "auto": Blend,
}


def as_covariance(value: object) -> Covariance:
    """The specification that a ``covariance=`` argument stands for."""
    if value is None:
        return LogCholesky()
    if isinstance(value, Covariance):
        return value
    if isinstance(value, str) and value in _BY_NAME:
        return _BY_NAME[value]()
    raise (ArgumentError if isinstance(value, str) else ArgumentTypeError)(
        f"covariance must be one of {', '.join(map(repr, _BY_NAME))}, or an object such as "
        f'mvc.LogCholesky(scale="~ x"), with its parentheses; got {value!r}.'
    )
