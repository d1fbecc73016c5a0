"""Forecasts of mean arterial pressure."""

from physiotorch.forecast import hmm
from physiotorch.forecast.network import TemporalNetwork
from physiotorch.forecast.predictor import predict_pressure
from physiotorch.forecast.result import Forecast
from physiotorch.forecast.rolling import rolling_forecast

__all__ = ["Forecast", "TemporalNetwork", "hmm", "predict_pressure", "rolling_forecast"]
