"""Parsing cells as numbers and as identifiers."""

import re
import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cyclogrid.reading.tables.sources import UnreadableError

_NO_DATA = (-99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -7999, -6999)
_MISSING_TEXT = r"(?i)^(|[-/*.?_–—]+|n[./]?[ad]\.?|<na>|-?nan|null|none|nil|missing|m|s/d|mq|[-+]?inf|#.*)$"
_PLAIN_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_NOTHING = pa.scalar(None, pa.string())
_GUARDED = re.compile(r"'(?=[\t\r]|\s*[=+\-@])")


def is_text(cells: pa.Array) -> bool:
    return pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)


def factorize(cells: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Return a column's distinct texts, trimmed, and each row's index among them."""
    encoded = pc.dictionary_encode(cells if is_text(cells) else cells.cast(pa.string()), "encode")
    return pc.utf8_trim_whitespace(encoded.dictionary.fill_null("")), encoded.indices.to_numpy()


def cell_texts(cells: pa.Array) -> list[str]:
    """Return each cell as trimmed text, which is empty for a missing one."""
    texts, codes = factorize(cells)
    return texts.take(codes).to_pylist()


def parse_identifiers(cells: pa.Array) -> tuple[list[str], np.ndarray]:
    """Return a column's distinct identifiers, and each row's index among them."""
    texts, codes = factorize(cells)
    places: dict[str, int] = {}
    merged = [places.setdefault(clean_identifier(text), len(places)) for text in texts.to_pylist()]
    return list(places), np.array(merged, np.int32)[codes]


def clean_identifier(text: str) -> str:
    """Normalize accents and spaces, and drop the marks that make a spreadsheet keep a name as text."""
    text = unicodedata.normalize("NFC", text).replace("\xa0", " ")
    if re.fullmatch(r'="\d+"', text):
        return text[2:-1]
    return text[1:] if _GUARDED.match(text) else text


def parse_numbers(cells: pa.Array, where: str, separator: str = "") -> tuple[np.ndarray, dict[int, str]]:
    """Return a column's numbers, with NaN for missing ones, and by row any cells that hold other text."""
    strange: dict[int, str] = {}
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type) or pa.types.is_decimal(cells.type):
        parsed = cells.cast(pa.float64(), safe=False)
    else:
        texts = cells.cast(pa.string())
        texts = pc.if_else(pc.equal(texts, ""), _NOTHING, texts)
        try:
            parsed = _normalize_decimals(texts, where, separator).cast(pa.float64())
        except pa.ArrowInvalid:
            texts = pc.utf8_trim_whitespace(pc.replace_substring(pc.utf8_normalize(texts, "NFKC"), "−", "-"))
            texts = pc.replace_substring_regex(texts, r"(\d)[ '’](\d{3})", r"\1\2")
            # Accounting programs write a negative number as (1.5) or 1.5-.
            texts = pc.replace_substring_regex(texts, r"^\((\d[\d.,]*)\)$|^(\d[\d.,]*)-$", r"-\1\2")
            texts = pc.if_else(pc.match_substring_regex(texts, _MISSING_TEXT), _NOTHING, texts)
            numeric = pc.match_substring_regex(texts, r"^[-+]?[\d.,]+([eE][-+]?\d+)?$")
            plain = _normalize_decimals(pc.if_else(numeric, texts, _NOTHING), where, separator)
            valid = pc.match_substring_regex(plain, _PLAIN_NUMBER).fill_null(False)
            rows = pc.indices_nonzero(pc.and_not(texts.is_valid(), valid))
            strange = dict(zip(rows.to_pylist(), texts.take(rows).to_pylist(), strict=True))
            parsed = pc.if_else(valid, plain, _NOTHING).cast(pa.float64())
    return mask_missing_codes(parsed.to_numpy(zero_copy_only=False)), strange


def parse_number(text: str) -> float:
    """Parse one number as a cell would be parsed; NaN if it is missing or no number."""
    if re.match(_PLAIN_NUMBER, plain := text.replace(",", ".")):
        return float(mask_missing_codes(np.array([float(plain)]))[0])
    return float(parse_numbers(pa.array([text]), "", ";")[0][0])


def mask_missing_codes(values: np.ndarray) -> np.ndarray:
    missing = np.abs(values) > 1e30
    low = np.flatnonzero(values < -99)
    missing.flat[low] |= np.isin(values.flat[low].astype(np.float32), np.array(_NO_DATA, np.float32))
    return np.where(missing, np.nan, values)


def _normalize_decimals(texts: pa.Array, where: str, separator: str) -> pa.Array:
    characters = texts.buffers()[2].to_pybytes() if texts.buffers()[2] else b""
    commas, points = b"," in characters, b"." in characters
    if commas and points:
        comma_groups, point_groups = _all_grouped(texts, ","), _all_grouped(texts, ".")
        if comma_groups and point_groups:
            raise _ambiguity_error(texts, ",", where)
        if comma_groups or point_groups:
            texts = pc.replace_substring(texts, "," if comma_groups else ".", "")
    elif commas and _all_grouped(texts, ","):
        if separator == "," and _has_plain_hundreds(texts):
            return pc.replace_substring(texts, ",", "")
        if separator not in (";", "\t") or _has_plain_hundreds(texts):
            raise _ambiguity_error(texts, ",", where)
    elif points and separator == ";" and _all_grouped(texts, ".") and _has_plain_hundreds(texts):
        raise _ambiguity_error(texts, ".", where)
    return pc.replace_substring(texts, ",", ".") if commas else texts


def _all_grouped(texts: pa.Array, mark: str) -> bool:
    """Whether the mark could be a thousands separator wherever it occurs."""
    grouped = rf"^[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([^\d{mark}]\d*)?$"
    if any(mark in text and not re.match(grouped, text) for text in texts[:32].drop_null().to_pylist()):
        return False
    marked = texts.filter(pc.match_substring(texts, mark))
    return pc.all(pc.match_substring_regex(marked, grouped)).as_py() is True


def _has_plain_hundreds(texts: pa.Array) -> bool:
    return bool(pc.any(pc.match_substring_regex(texts, r"^\d{3}$")).as_py())


def _ambiguity_error(texts: pa.Array, mark: str, where: str) -> UnreadableError:
    example = texts.filter(pc.match_substring(texts, mark))[0].as_py()
    return UnreadableError(
        f"{where}: in {example!r} the {mark!r} may mark decimals or thousands. "
        "Save the file without thousands separators, and with a decimal point."
    )
