"""A provider's quality columns, which mark the values that were estimated and not measured."""

import re
from collections.abc import Collection, Mapping

import numpy as np
import pyarrow as pa

from cyclogrid.core.errors import listed
from cyclogrid.reading.providers.layouts import Provider
from cyclogrid.reading.schema.vocabulary import column_key
from cyclogrid.reading.tables.cells import factorize
from cyclogrid.reading.tables.table import Table

_ESTIMATED = re.compile(
    r"(?i)(?<!not )(?<!no )(?<!un)"
    r"(?:e?stim[aeé]|geschat|gesch(ä|ae)tzt|ersatz|interpol|filled|modell?ed|substitut|imput)"
)
_OF_A_COLUMN = re.compile(r"qc|q?flags?|quality(code|flag)?|qcflag|status|filled|estimated")
_OF_THE_ROW = re.compile(
    r"qc|flag|qualit|calidad|status|valid|type|method|obtencion|source|note|comment|remark"
)
_TRUE, _FALSE = {"1", "true", "yes", "y"}, {"0", "false", "no", "n", ""}
# Metering codes: actual or real, and estimated, substituted or finally substituted.
_MEASURED_LETTERS, _ESTIMATED_LETTERS = {"a", "r"}, {"e", "s", "f"}
_LETTERS = {*_MEASURED_LETTERS, *_ESTIMATED_LETTERS, "n", ""}


def quality_columns(table: Table, value: int, used: Collection[int]) -> list[int]:
    """Find the columns that judge the value's column or the whole row, and not some other column."""
    keys = {index: column_key(name) for index, name in enumerate(table.names) if index not in used}
    if own := [index for index in keys if _judges(table, index, value)]:
        return own
    general = [index for index, key in keys.items() if _OF_THE_ROW.search(key) or _ESTIMATED.search(key)]
    return [i for i in general if not any(_judges(table, i, other) for other in range(len(table.names)))]


def read_filled(
    table: Table, cells: Mapping[int, pa.Array], value: int, present: np.ndarray, provider: Provider
) -> np.ndarray:
    """Mark the ``present`` values that these quality columns call estimated, and warn of them."""
    filled = np.zeros(present.size, bool)
    for index, column in cells.items():
        texts, rows = factorize(column)
        codes = [text.lower().removesuffix(".0") for text in texts.to_pylist()]
        marks = {code for code in codes if _ESTIMATED.search(code)}
        if _ESTIMATED.search(table.names[index]) and set(codes) <= _TRUE | _FALSE:
            marks = _TRUE
        elif set(codes) & _MEASURED_LETTERS and set(codes) <= _LETTERS:
            marks = _ESTIMATED_LETTERS
        elif provider.filled_codes and "." not in "".join(codes):  # a fraction is the share that was measured
            marks = set(provider.filled_codes)
        elif (
            not marks
            and _judges(table, index, value)
            and len(seen := {codes[at] for at in set(rows[present])}) > 1
        ):
            table.warnings.append(
                f"Column {table.names[index]!r} holds unknown quality codes ({listed(sorted(seen))}), "
                "so every value is used. Blank the values that were not measured."
            )
        marked = np.isin(codes, list(marks))[rows] & present
        if marked.any():
            table.warnings.append(
                f"{table.where(index)} marks {marked.sum():,} of {present.sum():,} values as estimated. "
                "They are kept, marked in the variable 'filled', and neither fitted nor scored."
            )
        filled |= marked
    return filled


def _judges(table: Table, index: int, other: int) -> bool:
    key, stem = column_key(table.names[index]), column_key(table.names[other])
    stem = stem.removesuffix("value") or stem
    return bool(stem and key != stem and _OF_A_COLUMN.fullmatch(key.replace(stem, "", 1)) and stem in key)
