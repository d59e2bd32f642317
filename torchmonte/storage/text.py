"""File names and headers can hold anything, and a terminal would act on some of it."""


def printable(text: object) -> str:
    """`text` with control codes, newlines and undecodable bytes written as escapes."""
    return "".join(
        c if c.isprintable() or c in "\xa0\u202f\u3000" else _escaped(c) for c in str(text)
    )


def _escaped(character: str) -> str:
    if "\udc80" <= character <= "\udcff":  # how Python holds a byte that is not UTF-8
        return f"\\x{ord(character) & 0xFF:02x}"
    return character.encode("unicode_escape").decode()
