"""Denoise many images: a file, a folder or a torch `Dataset`."""

from torchmonte.batch.results import Result, Summary
from torchmonte.batch.run import Run, denoise_all

__all__ = ["Result", "Run", "Summary", "denoise_all"]
