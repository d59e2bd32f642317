"""BMP pixels whose channels are any runs of bits. Pillow knows only the common layouts."""

import struct
from dataclasses import dataclass

import numpy as np

from torchmonte.files.picture import Stack

_BITFIELDS, _ALPHA_BITFIELDS = 3, 6
_MASKS_AT = 54
_COMMON = {
    (0xFF0000, 0xFF00, 0xFF, 0),
    (0xFF0000, 0xFF00, 0xFF, 0xFF000000),
    (0xF800, 0x7E0, 0x1F, 0),
    (0x7C00, 0x3E0, 0x1F, 0),
}


@dataclass(frozen=True)
class BitFields:
    """A file's layout. New pixels are packed into the same bits, so none of its depth is lost."""

    data: bytes
    offset: int
    width: int
    height: int  # negative if the top row comes first
    itemsize: int
    masks: tuple[int, ...]

    @classmethod
    def of(cls, data: bytes) -> "BitFields | None":
        """The layout of a file that has an uncommon one."""
        offset, size = struct.unpack_from("<II", data, 10)
        if size not in (40, 52, 56, 108, 124):
            return None
        width, height, _, bits, compression = struct.unpack_from("<iiHHI", data, 18)
        if compression not in (_BITFIELDS, _ALPHA_BITFIELDS) or bits not in (16, 32):
            return None
        count = 4 if size >= 56 or compression == _ALPHA_BITFIELDS else 3
        masks = (*struct.unpack_from(f"<{count}I", data, _MASKS_AT), 0)[:4]
        if not any(masks) or (masks in _COMMON and compression == _BITFIELDS):
            return None
        return cls(data, offset, width, height, bits // 8, masks if masks[3] else masks[:3])

    def unpack(self) -> Stack:
        words, runs = self._words(self.data), self._runs()
        dtype = np.uint8 if max(top for _, top in runs) < 256 else np.uint16
        white = np.iinfo(dtype).max
        planes = [np.rint((words >> shift & top) * (white / max(top, 1))) for shift, top in runs]
        return Stack.of_pixels(np.stack(planes, axis=-1).astype(dtype)[None])

    def pack(self, stack: Stack) -> bytes:
        data = bytearray(self.data)
        words = self._words(data)
        words[:] = 0
        planes = np.moveaxis(stack.pixels()[0], -1, 0)
        for plane, (shift, top) in zip(planes, self._runs(), strict=True):
            words |= np.rint(plane * (top / stack.peak)).astype(words.dtype) << shift
        return bytes(data)

    def _runs(self) -> list[tuple[int, int]]:
        """Each channel's lowest bit and largest level."""
        shifts = [max((mask & -mask).bit_length() - 1, 0) for mask in self.masks]
        runs = [(shift, mask >> shift) for shift, mask in zip(shifts, self.masks, strict=True)]
        if any(top & (top + 1) for _, top in runs):
            raise ValueError("the bits of a channel do not lie together")
        return runs

    def _words(self, data: bytes | bytearray) -> np.ndarray:
        """A view of the pixels, top row first."""
        rows, padded = abs(self.height), -(-self.width * self.itemsize // 4) * 4 // self.itemsize
        words = np.frombuffer(data, f"<u{self.itemsize}", rows * padded, self.offset)
        return words.reshape(rows, padded)[:: -1 if self.height > 0 else 1, : self.width]
