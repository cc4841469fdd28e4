"""The user's options for reading, checked once."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from cyclogrid.core.errors import InputError, unknown_name
from cyclogrid.reading.limits import MAX_COVARIATES
from cyclogrid.reading.schema.vocabulary import COVARIATES

ROLES = ("time", "station", "value", "clear_sky", "zenith", *COVARIATES)
LABELS = ("start", "end", "instant")
DATE_ORDERS = ("dmy", "mdy")


@dataclass(frozen=True)
class Options:
    variable: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    units: str | None = None
    timezone: str | None = None
    label: str | None = None
    date_order: str | None = None
    covariates: tuple[str, ...] = ()
    weather_columns: tuple[str, ...] = ()
    listed_stations: frozenset[str] = frozenset()
    cumulative: bool = False

    def __post_init__(self) -> None:
        if len(self.covariates) > MAX_COVARIATES:
            raise InputError(
                f"That is {len(self.covariates)} covariates, and the limit is {MAX_COVARIATES}. "
                "Name fewer (`covariates=`)."
            )
        for role in self.columns:
            if role not in ROLES:
                raise unknown_name("column role", role, ROLES)
        if self.label not in (None, *LABELS):
            raise unknown_name("label", str(self.label), LABELS)
        if self.date_order not in (None, *DATE_ORDERS):
            raise unknown_name("date order", str(self.date_order), DATE_ORDERS)

    @property
    def sensors(self) -> list[str]:
        """The known sensors that ``columns`` declares. They are kept as covariates."""
        return [role for role in self.columns if role in COVARIATES]

    def given(self) -> dict[str, Any]:
        """Return the arguments of `read` that would read more such files in the same way."""
        return {name: value for name, value in vars(self).items() if value and name != "listed_stations"}


def split_names(names: str | Iterable[str] | None) -> tuple[str, ...]:
    parts = names.split(",") if isinstance(names, str) else names or ()
    return tuple(dict.fromkeys(name.strip() for name in parts if name.strip()))
