"""What a FITS header says of the camera."""

import re
from typing import Any

from torchmonte.files.fits.units import astropy_fits
from torchmonte.files.picture import Instrument

_LEAST_GAIN, _MOST_GAIN = 0.01, 30
_COUNTS = re.compile(r"ADUS?|DN|COUNTS?|CTS?")
_IN_ELECTRONS, _INVERSE = re.compile(r"electron|\be-? ?/"), re.compile(r"(adu|dn) ?(/|per) ?e")


def instrument_of(header: Any, primary: Any, planes: int) -> Instrument:
    """An extension goes by the primary header for what its own does not say."""
    cards = {card.keyword: card for part in (primary, header) for card in part.cards}

    def text(key: str) -> str:
        return str(_value(cards[key])).strip().upper() if key in cards else ""

    # A debayered picture has three planes, and often keeps its camera's keywords.
    patterns = [text("BAYERPAT"), text("COLORTYP")] if planes != 3 else []
    if any(re.fullmatch("[RGB]{9,}", pattern) for pattern in patterns):
        raise NotImplementedError(
            "it is a colour mosaic whose pattern (BAYERPAT) is not 2×2; debayer it first"
        )
    # MaxIm DL gives the pattern a number, which is 0 for a grey camera.
    is_mosaic = any(re.fullmatch("[RGBCMY]{4}|[1-9]", pattern) for pattern in patterns)
    are_counts = _COUNTS.fullmatch(unit) if (unit := text("BUNIT")) else header["BITPIX"] > 0
    is_one_frame = all(text(key) in ("", "0", "1") for key in ("NCOMBINE", "STACKCNT"))
    card = cards.get("EGAIN", cards.get("GAIN"))
    is_plain = are_counts and is_one_frame and header.get("BSCALE", 1) == 1
    return Instrument(gain=_gain(card) if card and is_plain else None, is_mosaic=is_mosaic)


def _value(card: Any) -> Any:
    try:
        return card.value
    except astropy_fits().VerifyError:  # a malformed card does not harm the pixels
        return ""


def _gain(card: Any) -> float | None:
    value = _value(card)
    if type(value) not in (int, float) or _INVERSE.search(comment := card.comment.lower()):
        return None
    # CMOS cameras store their gain setting under GAIN, as a whole number in the maker's own steps.
    is_setting = card.keyword == "GAIN" and type(value) is int and not _IN_ELECTRONS.search(comment)
    return float(value) if _LEAST_GAIN <= value <= _MOST_GAIN and not is_setting else None
