"""An installed torchmonte, not the checkout, denoises with every shipped model."""

import sys
from pathlib import Path

import numpy as np

import torchmonte as tm

package = Path(tm.__file__).parent
assert package.is_relative_to(sys.prefix), package
assert (package / "py.typed").is_file()
noise = np.random.default_rng(0).normal(128, 20, (64, 64, 3)).astype(np.uint8)
for method in ("instant", "fast", "best"):
    assert tm.denoise(noise, method=method).std() < 4, method
assert tm.denoise(noise.reshape(12, 32, 32), method="volume").std() < 4
assert 18 < tm.estimate_sigma(noise[None, None, ..., 0]) < 22
print(f"{package} works")
