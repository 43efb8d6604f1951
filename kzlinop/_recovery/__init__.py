"""Recovering the entries of a `LinearOperator` from its products. Begin with `recover`."""

from .probing import NotLinear, TooDense
from .recover import Forecast, Recovery, Watch, least_forecast, recovered

__all__ = ["Forecast", "NotLinear", "Recovery", "TooDense", "Watch", "least_forecast", "recovered"]
