"""The connection to a dask.distributed cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec


@contextmanager
def connected(address: str | None) -> Iterator[None]:
    """Make the scheduler at this address, if one is given, the one that Dask uses."""
    if address is None:
        yield
        return
    if not address:
        raise ValueError("--scheduler is empty, as an unset variable is; give an address")
    if find_spec("distributed") is None:
        raise ImportError("--scheduler needs distributed: pip install 'torchmonte[distributed]'")
    from distributed import Client

    try:
        client = Client(address)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"no scheduler answers at {address} ({error}); give the address that `dask scheduler` "
            "prints, or leave --scheduler out to use this machine"
        ) from error
    with client:
        yield
