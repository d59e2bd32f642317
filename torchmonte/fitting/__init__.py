"""Fitting a layer's parameters by gradient descent."""

from .loop import History, fit

__all__ = ["History", "fit"]
