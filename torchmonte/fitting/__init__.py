"""Fitting a layer's parameters by gradient descent."""

from .history import History
from .loop import fit

__all__ = ["History", "fit"]
