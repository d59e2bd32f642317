"""Reading the photographs and volumes that training starts from."""

from pathlib import Path

import numpy as np
from benchmarks.images import load_folder

from torchmonte import files

from .scenes import Sources


def load_sources(photographs: Path, volumes: Path | None) -> Sources:
    pictures = [(255 * x[0]).round().byte().permute(1, 2, 0) for x in load_folder(photographs, 3)]
    bodies = [files.read(p).colour[:, 0] for p in files.find_images(volumes)] if volumes else []
    return Sources(
        [picture.contiguous().numpy() for picture in pictures],
        [(body / np.percentile(body, 99.9)).astype(np.float32) for body in bodies],
    )
