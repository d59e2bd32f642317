"""What a fit returns: its losses, its result in words, and a plot."""

import io
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ..diagnosis.canvas import ALARM, BLUE, Canvas
from ..diagnosis.scales import ColourScale
from ..storage.archive import FilePath
from ..storage.atomic import atomic_write

_BINS, _HEIGHT = 50, 320


@dataclass
class History:
    """The course and the result of a fit. A notebook shows it as a plot.

    Losses are mean squared errors on the [0, 1] scale, or your own `loss`. Without clean targets
    they are estimates, and so are the gains.
    """

    loss: list[float] = field(default_factory=list)  #: one for each iteration
    #: (iterations done, loss on fixed patches of what was held out)
    validation: list[tuple[int, float]] = field(default_factory=list)
    gains: tuple[float, ...] = ()  #: the PSNR over that of the start in dB, for each validation
    kept: int | None = None  #: the iterations behind the weights that were kept; 0 is the start
    gain: float | None = None  #: the held-out PSNR of those weights over that of the start, in dB
    gain_over_default: float | None = None  #: and over that of the default method
    summary: str = ""  #: the result, in words

    def plot(self, path: FilePath | None = None) -> Image.Image:
        """The losses and the gain against the iterations, as a picture.

        Args:
            path: a file to write it to as well, such as "fit.png".
        """
        picture = Image.open(io.BytesIO(self._repr_png_()))
        if path is not None:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            with atomic_write(path) as temporary:
                picture.save(temporary, plot_format(path))
        return picture

    def _repr_png_(self) -> bytes:
        canvas, count = Canvas(), max(1, len(self.loss))

        def at(points: list[tuple[int, float]]) -> NDArray:
            values = np.full(1001, np.nan)
            for done, value in points:
                values[round(1000 * done / count)] = value
            return values

        bins = np.array_split(np.arange(len(self.loss)), min(_BINS, count))
        means = [(k[-1] + 1, float(np.take(self.loss, k).mean())) for k in bins if len(k)]
        gains = [(done, gain) for (done, _), gain in zip(self.validation, self.gains, strict=False)]
        compared = [("this fit", BLUE, at(gains))]
        if self.gain is not None and self.gain_over_default is not None:
            default = self.gain - self.gain_over_default
            compared.append(("default method", "#777777", at([(0, default), (count, default)])))
            compared.append(("kept", ALARM, at([(self.kept or 0, self.gain)])))
        charts = {
            "Training loss, by iteration": [("mean", BLUE, at(means))],
            "Held-out loss": [("this fit", BLUE, at(self.validation))],
            "Held-out PSNR over the start, in dB": compared,
        }
        for column, (title, curves) in enumerate(charts.items()):
            values = np.concatenate([curve[np.isfinite(curve)] for *_, curve in curves])
            low, high = (values.min(), values.max()) if values.size else (0, 1)
            pad = 0.05 * (high - low or abs(low) or 1)
            scales = ColourScale(0, count), ColourScale(low - pad, high + pad)
            canvas.chart(column, title, curves, scales, _HEIGHT)
        canvas.end_row(_HEIGHT)
        canvas.paragraph(self.summary)
        return canvas.png()


def plot_format(path: FilePath) -> str:
    """Pillow's name for the format that a plot's suffix asks for."""
    suffix = str(path).rpartition(".")[2].lower()
    formats = {"png": "PNG", "jpg": "JPEG", "jpeg": "JPEG", "pdf": "PDF", "tif": "TIFF"}
    if suffix not in formats:
        raise ValueError(f"cannot write a plot to {path}; end its name in .{', .'.join(formats)}")
    return formats[suffix]
