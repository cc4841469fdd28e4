"""Character encodings."""

import codecs

_WIDE_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def without_wide_encoding(data: bytes) -> bytes:
    """The text in an encoding that extends ASCII, without a byte-order mark."""
    encoding = next((name for mark, name in _WIDE_MARKS.items() if data.startswith(mark)), None)
    even, odd = data[0:400:2], data[1:400:2]
    if encoding is None and odd.count(0) > 0.8 * len(odd) and not even.count(0):
        encoding = "utf-16-le"
    elif encoding is None and even.count(0) > 0.8 * len(even) and not odd.count(0):
        encoding = "utf-16-be"
    if encoding:
        data = data.decode(encoding, errors="replace").encode()
    while data.startswith(codecs.BOM_UTF8):
        data = data[len(codecs.BOM_UTF8) :]
    return data


def decode(data: bytes) -> str:
    """UTF-8 where it is valid, and otherwise the Western European code page."""
    for encoding in ("utf-8", "cp1252"):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return data.decode("latin-1")
