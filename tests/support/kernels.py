"""Asserting which kernels run."""

from collections import Counter
from contextlib import contextmanager
from unittest import mock

from torchmonte.kernels import registry

#: What a learned model runs on images, forward and backward, if the image wants a gradient too.
LEARNING = "learned run", "learned run backward", "convolution", "convolution backward"


@contextmanager
def kernels_run(*operations, allowed=()):
    """Assert that the block runs exactly these kernels; "x backward" is the gradient of "x"."""
    calls, load = Counter(), registry._load

    def counted(name, function):
        def call(*args):
            calls[name] += 1
            return function(*args)

        return call

    def load_counted(operation, device):
        if (kernel := load(operation, device)) is None:
            return None
        rule = kernel.rule and kernel.rule._replace(
            forward=counted(operation, kernel.rule.forward),
            backward=counted(f"{operation} backward", kernel.rule.backward),
        )
        return kernel._replace(run=counted(operation, kernel.run), rule=rule)

    with mock.patch.object(registry, "_load", load_counted):
        yield
    assert set(calls) - set(allowed) == set(operations)


def kernels_of(backend, *operations):
    """As `kernels_run`, but the torch backend must run none."""
    return kernels_run(*operations * (backend != "torch"))
