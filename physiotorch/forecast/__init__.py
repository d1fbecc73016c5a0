"""Forecasts of mean arterial pressure."""

from physiotorch.forecast import hmm
from physiotorch.forecast.network import TemporalNetwork
from physiotorch.forecast.predictor import predict_pressure, rolling_forecast
from physiotorch.forecast.result import Forecast

__all__ = ["Forecast", "TemporalNetwork", "hmm", "predict_pressure", "rolling_forecast"]
