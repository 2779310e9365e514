"""Other packages' models of a mean and a local covariance, calibrated as ours are."""

import math
import time
from collections.abc import Callable

import numpy as np
from protocol import Split

#: From predictors (n, d) to a mean (n, k) and a covariance (n, k, k).
Law = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _arrays(data: Split) -> tuple[np.ndarray, ...]:
    """Predictors and outputs of the first 70% of all rows, then of the next 10%."""
    x, y = (np.array(data.train[columns]) for columns in (data.predictors, data.outputs))
    cut = len(x) * 7 // 8
    return x[:cut], y[:cut], x[cut:], y[cut:]


def choose_torch_threads(data: Split, cores: int) -> None:
    """Give the network one thread or all cores, whichever trains it faster."""
    import torch

    seconds = {}
    for threads in (cores, 1, cores):  # The first run also pays for imports.
        torch.set_num_threads(threads)
        start = time.perf_counter()
        network(data, 0, epochs=2)
        seconds[threads] = time.perf_counter() - start
    torch.set_num_threads(min(seconds, key=seconds.__getitem__))


def network(data: Split, seed: int, epochs: int = 250) -> Law:
    """The paper's network as MAPIE ships it, at the paper's batch size and epochs."""
    import torch
    from mapie.experimental.conformity_scores.bounds.utils import Trainer

    torch.manual_seed(seed)
    x, y, x_check, y_check = _arrays(data)
    trainer = Trainer(x.shape[1], y.shape[1])
    trainer.fit(x, y, X_val=x_check, y_val=y_check, batch_size=100, num_epochs=epochs)
    return trainer.get_distribution


def ngboost(data: Split, seed: int) -> Law:
    """ngboost's multivariate normal, with early stopping on the validation rows."""
    from ngboost import NGBRegressor
    from ngboost.distns import MultivariateNormal

    x, y, x_check, y_check = _arrays(data)
    model = NGBRegressor(
        Dist=MultivariateNormal(y.shape[1]),
        n_estimators=500,
        learning_rate=0.05,
        verbose=False,
        random_state=seed,
    )
    model.fit(x, y, X_val=x_check, Y_val=y_check, early_stopping_rounds=20)

    def law(new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        predicted = model.pred_dist(new, max_iter=model.best_val_loss_itr + 1)
        return predicted.loc, predicted.cov

    return law


def conformalise(law: Law, data: Split, alpha: float) -> tuple[np.ndarray, float]:
    """Which test rows are inside their Mahalanobis sets, and the sets' mean width."""

    def measure(frame) -> tuple[np.ndarray, np.ndarray]:
        mean, cov = (np.asarray(part, float) for part in law(np.array(frame[data.predictors])))
        resid = frame[data.outputs].to_numpy() - mean
        squares = (resid * np.linalg.solve(cov, resid[..., None])[..., 0]).sum(axis=1)
        return np.sqrt(np.abs(squares)), np.linalg.slogdet(cov)[1]

    scores, k = np.sort(measure(data.calibration)[0]), len(data.outputs)
    radius = scores[math.ceil(round((1 - alpha) * (len(scores) + 1), 9)) - 1]
    distances, logdet = measure(data.test)
    ball = k / 2 * math.log(math.pi) - math.lgamma(k / 2 + 1)
    return distances <= radius, float(np.mean(radius * np.exp((ball + logdet / 2) / k)))
