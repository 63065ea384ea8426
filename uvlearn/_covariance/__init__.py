"""From moments to covariance: one module per family of estimators, and their table."""

from .base import Covariance, Given
from .table import METHODS, Method

__all__ = ["METHODS", "Covariance", "Given", "Method"]
