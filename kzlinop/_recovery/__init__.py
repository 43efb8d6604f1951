"""Recovering the entries of a `LinearOperator` from its products. Begin with `recover`."""

from .forecast import Forecast, least_forecast
from .probing import NotLinear, TooDense
from .recover import Recovery, Watch, recovered

__all__ = ["Forecast", "NotLinear", "Recovery", "TooDense", "Watch", "least_forecast", "recovered"]
