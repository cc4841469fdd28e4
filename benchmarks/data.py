"""The real data that the benchmarks run on."""

from functools import cached_property
from pathlib import Path

import xarray as xr

import cyclogrid as cg

TRAIN, TEST = slice("2022", "2023"), "2024"
SURFRAD_COLUMNS = {"value": "measured_GHI", "clear_sky": "clear-sky_GHI", "zenith": "zenith_angle"}


class RealData:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def path(self, name: str) -> Path:
        if not (self._folder / name).exists():
            raise SystemExit(f"This case needs {self._folder / name}. Give the data's folder with --data.")
        return self._folder / name

    @cached_property
    def archives(self) -> list[Path]:
        return sorted(self.path("inmet").glob("*.zip"))

    @cached_property
    def southeast68(self) -> xr.Dataset:
        return cg.read(self.path("southeast68.nc")).persist()

    @cached_property
    def surfrad(self) -> xr.Dataset:
        folder = self.path("surfrad")
        series = sorted(folder.glob("???.csv.gz"))
        return cg.read(series, stations=folder / "stations.csv", columns=SURFRAD_COLUMNS).persist()

    @cached_property
    def wind(self) -> xr.Dataset:
        network = cg.read(self.archives, variable="wind_speed")
        return network.sel(station=self.southeast68.station.values).persist()

    @cached_property
    def load(self) -> xr.Dataset:
        return cg.read(
            self.path("load/AEP_hourly.csv.gz"), timezone="America/New_York", label="end"
        ).persist()
