import pytest

from torchmonte.batch import run
from torchmonte.data.stages import denoise_batch


@pytest.fixture
def batches(monkeypatch):
    """What `denoise_all` hands to the denoiser, as (batch, choices)."""
    seen = []

    def watched(batch, choices, **options):
        seen.append((batch.copy(), choices))
        return denoise_batch(batch, choices=choices, **options)

    monkeypatch.setattr(run, "denoise_batch", watched)
    return seen
