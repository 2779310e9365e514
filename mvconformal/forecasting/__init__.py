"""Forecasts of several steps: a path is a longer vector of outputs."""

from .backtest import ForecastBacktest
from .forecast import Forecast
from .model import ForecastModel, mvforecast
from .results import ForecastResults

__all__ = ["Forecast", "ForecastBacktest", "ForecastModel", "ForecastResults", "mvforecast"]
