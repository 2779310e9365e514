"""Draws from the fitted distribution of new rows, as R's ``simulate`` gives them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..core.arguments import counted
from ..estimation.fitted_model import FittedModel
from ..exceptions import TooLargeError
from ..sets.ellipsoids import MAX_COV_NUMBERS


def simulate(model: FittedModel, frame: pd.DataFrame, nsim: int, seed: int) -> pd.DataFrame:
    """Draws, in the columns (output, draw)."""
    outputs = model.schema.outputs.names
    n, k, nsim = len(frame), len(outputs), counted(nsim, "nsim")
    if n * k * nsim > MAX_COV_NUMBERS:
        raise TooLargeError(
            f"{n * k * nsim:,} draws are more than the limit of {MAX_COV_NUMBERS:,}. Ask for fewer "
            "rows, or a smaller nsim."
        )
    moments, rng = model.moments(model.read(frame)), np.random.default_rng(seed)
    draws, step = np.empty((n, k, nsim)), max(100_000 // max(n * k, 1), 1)
    for start in range(0, nsim, step):
        count = min(step, nsim - start)
        sample = moments.take(np.repeat(np.arange(n), count)).sample(rng)
        draws[:, :, start : start + count] = sample.reshape(n, count, k).transpose(0, 2, 1)
    columns = pd.MultiIndex.from_product([outputs, [f"sim_{i + 1}" for i in range(nsim)]])
    return pd.DataFrame(draws.reshape(n, k * nsim), frame.index, columns, copy=False)
