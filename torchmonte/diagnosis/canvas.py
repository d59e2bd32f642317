"""A page of three columns, drawn with Pillow."""

import io
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from torchmonte.diagnosis.scales import HOLE_COLOURS, ColourScale
from torchmonte.storage.text import printable

SIDE, GAP, LINE = 512, 32, 22
WIDTH = 3 * SIDE + 4 * GAP
INK, FAINT, ALARM, BLUE = "#111111", "#5a5a5a", "#b3121f", "#1f5fb0"
_TALLEST = 6000


class Canvas:
    """`y` is the top of the row that is being drawn."""

    def __init__(self) -> None:
        self._image = Image.new("RGB", (WIDTH, _TALLEST), "white")
        self._draw, self.y = ImageDraw.Draw(self._image), GAP // 2
        self._fonts = {size: ImageFont.load_default(size) for size in (14, 17, 24)}

    def _text(
        self, x: float, y: float, text: str, size: int = 14, ink: str = INK, anchor: str = "la"
    ) -> None:
        self._draw.text((x, y), text, ink, self._fonts[size], anchor)

    def paragraph(self, text: str, size: int = 17, ink: str = INK) -> None:
        # Pillow's font has little beyond ASCII.
        text = printable(text).replace("σ", "sigma").replace("×", "x")
        lines = [""]
        for word in text.encode("ascii", "backslashreplace").decode().split():
            if self._fonts[size].getlength(lines[-1] + word) > WIDTH - 2 * GAP:
                lines.append("")
            lines[-1] += word + " "
        for line in lines:
            self._text(GAP, self.y, line, size, ink)
            self.y += size + 7

    def panel(
        self, column: int, title: str, planes: np.ndarray, scale: ColourScale, size: tuple[int, int]
    ) -> None:
        """A picture of `size` rows and columns under its title, and above its scale."""
        x, y = _left(column), self.y + LINE + 2
        self._text(x, self.y, title, 17)
        pixels = np.array(_resized(scale.colours(planes), size))
        holes = np.array(_resized(np.isnan(planes).any(0), size))
        pixels[holes] = np.array(HOLE_COLOURS)[np.indices(size).sum(0)[holes] // 4 % 2]
        self._draw.rectangle((x - 1, y - 1, x + size[1], y + size[0]), outline="#999999")
        self._image.paste(Image.fromarray(pixels), (x, y))
        y += size[0] + 6
        ramp = scale._replace(low=0, high=1, soft=None).colours(np.linspace(0, 1, SIDE)[None, None])
        self._image.paste(_resized(ramp, (8, SIDE)), (x, y))
        self._axis(x, y + 8, SIDE, scale)

    def end_row(self, height: int) -> None:
        self.y += height + LINE + 54

    def _axis(self, x: int, y: int, width: int, scale: ColourScale) -> None:
        self._draw.line((x, y, x + width - 1, y), FAINT)
        ticks = list(zip("lmmmr", scale.ticks(), strict=True))
        # The label at an end reaches its whole length towards the middle of the next one.
        longest = max(self._fonts[14].getlength(label) for _, (_, label) in ticks)
        for anchor, (share, label) in ticks[:: 2 if 1.5 * longest > width / 4 - 8 else 1]:
            at = x + share * (width - 1)
            self._draw.line((at, y, at, y + 4), FAINT)
            self._text(at, y + 5, label, ink=FAINT, anchor=anchor + "a")

    def chart(
        self,
        column: int,
        title: str,
        curves: Sequence[tuple[str, str, np.ndarray]],
        scales: tuple[ColourScale, ColourScale],
        height: int,
    ) -> None:
        """Each curve has a name, a colour, and a value or NaN for each of the bins along x."""
        x, top, bottom = _left(column), self.y + 2 * LINE + 12, self.y + LINE + height + 16
        self._text(x, self.y, title, 17)
        left = x + 6 + int(max(self._fonts[14].getlength(text) for _, text in scales[1].ticks()))
        width = x + SIDE - left
        for share, label in scales[1].ticks():
            y = bottom - share * (bottom - top)
            self._draw.line((left, y, left + width, y), "#dddddd")
            self._text(left - 5, y, label, ink=FAINT, anchor="rm")
        self._axis(left, bottom, width, scales[0])
        for name, ink, values in curves:
            self._draw.line((x, self.y + LINE + 12, x + 18, self.y + LINE + 12), ink, 3)
            self._text(x + 24, self.y + LINE + 3, name, ink=ink)
            x += 44 + int(self._fonts[14].getlength(name))
            points = [
                (left + (k + 0.5) * width / len(values), bottom - share * (bottom - top))
                for k, share in enumerate(scales[1].position(values).clip(0, 1))
                if np.isfinite(share)
            ]
            self._draw.line(points, ink, 2)
            for point in points:
                self._draw.circle(point, 3, ink)

    def png(self) -> bytes:
        self._image.crop((0, 0, WIDTH, self.y + GAP // 2)).save(buffer := io.BytesIO(), "PNG")
        return buffer.getvalue()


def _left(column: int) -> int:
    return GAP + column * (SIDE + GAP)


def _resized(pixels: np.ndarray, size: tuple[int, int]) -> Image.Image:
    return Image.fromarray(pixels).resize(size[::-1], Image.Resampling.NEAREST)
