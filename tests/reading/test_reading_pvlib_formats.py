import gzip
import json
import shlex
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pvlib
import pytest
import xarray as xr

import cyclogrid as cg
from cyclogrid import InputError, InputWarning, read

FOLDERS = ("surfrad", "solrad", "srml", "uscrn", "bsrn", "cams", "solaranywhere", "nsrdb", "midc")


@pytest.fixture(scope="module")
def providers(shared):
    return shared / "data" / "providers"


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_providers_file_gives_the_expected_values_and_position(
    shared, providers, tmp_path, command, folder
):
    expected = pd.read_csv(shared / "expected/providers.csv").fillna({"options": ""})
    files = expected[expected.file.str.startswith(f"{folder}/")].groupby(["file", "options"])
    assert len(files)
    for (file, options), rows in files:
        command(
            f"ingest {{}} {shlex.join(shlex.split(options))} --out {{}}", providers / file, tmp_path / "a.nc"
        )
        network = cg.load(tmp_path / "a.nc").squeeze("station")
        np.testing.assert_allclose(
            network.ghi.sel(time=rows.time.str.rstrip("Z").tolist()), rows.value, atol=1e-3
        )
        for name in {"latitude", "longitude"} & set(rows.dropna(axis=1)):
            np.testing.assert_allclose(network[name], rows[name])


def test_the_zone_in_nsrdbs_heading_holds_for_wind_too(providers):
    wind = read(providers / "nsrdb/test_read_psm3.csv", variable="wind_speed").wind_speed
    assert wind.sel(time="2017-01-01 07:45").values == pytest.approx(0.6)


def test_srml_takes_another_zone_from_the_option(providers):
    with pytest.warns(InputWarning, match="Pacific"):
        network = read(providers / "srml/SRML-day-EUPO1801.txt", timezone="UTC-7")
    assert network.ghi.sel(time="2018-01-01 21:18").values == 179


@pytest.mark.parametrize(
    "file",
    [
        "surfrad/surfrad-slv16001.dat",
        "bsrn/qiq0124.dat",
        "nsrdb/test_read_psm3.csv",
        "midc/midc_20181014.txt",
    ],
)
def test_a_damaged_line_costs_only_itself(providers, tmp_path, file):
    lines = (providers / file).read_bytes().splitlines()
    lines[602], lines[-1] = lines[602][:14] + b"\xff#" + lines[602][40:], lines[-1][:30]
    (tmp_path / Path(file).name).write_bytes(b"\r\n".join(lines))
    options = {"variable": "temperature"} | (
        {"columns": {"value": "Temperature @ 2m [deg C]"}} if "midc" in file else {}
    )
    with pytest.warns(InputWarning, match="damaged or cut short"):
        damaged = read(tmp_path, **options).temperature.compute()
    whole = read(providers / file, **options).temperature.compute()
    assert damaged.count() == whole.count() - 2
    xr.testing.assert_equal(damaged.dropna("time"), whole.sel(time=damaged.dropna("time").time))


def test_files_join_from_zips_and_gzip_and_a_damaged_one_costs_only_itself(providers, tmp_path):
    lines = (providers / "surfrad/surfrad-slv16001.dat").read_bytes().splitlines(keepends=True)
    (tmp_path / "morning.dat.gz").write_bytes(gzip.compress(b"".join(lines[:600])))
    with zipfile.ZipFile(tmp_path / "more.zip", "w") as archive:
        archive.writestr("evening.dat", b"".join(lines[:2] + lines[600:]))
        archive.writestr("broken.dat", b"".join(lines).replace(b"37.70", b"3.7.0", 1))
    with pytest.warns(InputWarning, match=r"broken\.dat.*SURFRAD"):
        xr.testing.assert_equal(read(tmp_path), read(providers / "surfrad"))


def test_a_value_that_the_provider_flags_as_bad_is_missing(providers, tmp_path):
    text = (providers / "solrad/abq19056.dat").read_text()
    (tmp_path / "a.dat").write_text(text.replace("104.5 0", "104.5 1"))
    np.testing.assert_allclose(read(tmp_path).ghi[0, :2], [np.nan, 102.6])


@pytest.mark.parametrize("name", ["12839.tm2", "703165TY.csv", "epw"])
def test_a_typical_year_is_refused_as_such(providers, name):
    with pytest.raises(InputError, match="typical year"):
        read(providers / name if name == "epw" else Path(pvlib.__file__).parent / "data" / name)


@pytest.mark.parametrize(
    ("file", "time"),
    [("epw/NLD_Amsterdam062400_IWEC.epw", "1995-01-01 11:00"), ("tmy3/723170TYA.CSV", "1988-01-01 17:00")],
)
def test_one_month_of_a_typical_year_is_read_with_a_warning(providers, tmp_path, file, time):
    lines = (providers / file).read_text(encoding="latin-1").splitlines()[:200]
    (tmp_path / "a.csv").write_text("\n".join(lines))
    noon = lines[19 if "epw" in file else 13].split(",")
    with pytest.warns(InputWarning, match="typical year"):
        assert read(tmp_path).ghi.sel(time=time).values == float(noon[13 if "epw" in file else 4])


def test_pvgis_is_irradiance_only_on_the_horizontal(providers, tmp_path):
    (tilted,) = (providers / "pvgis").iterdir()
    with pytest.raises(InputError, match="slope of 0"):
        read(tilted)
    assert read(tilted, variable="poa").poa.max() == pytest.approx(35.2)
    (tmp_path / "flat.csv").write_text(tilted.read_text().replace("Slope: 30", "Slope: 0"))
    assert read(tmp_path / "flat.csv").ghi.sel(time="2016-01-01 08:30").values == pytest.approx(35.2)
    inputs = {"location": {"latitude": 45, "longitude": 8, "elevation": 250}}
    inputs["mounting_system"] = {"fixed": {"slope": {"value": 0}}}
    hours = [{"time": f"20160101:{hour}30", "G(i)": 10 * hour, "Int": 0} for hour in (10, 11, 12)]
    document = {"inputs": inputs, "outputs": {"hourly": hours}, "meta": {"inputs": {}}}
    (tmp_path / "flat.json").write_text(json.dumps(document, indent=2))
    assert read(tmp_path / "flat.json").ghi.sel(time="2016-01-01 12:00").values == 110


def test_cams_files_that_are_no_measurements_in_utc_name_the_remedy(providers, tmp_path):
    with pytest.raises(InputError, match="clear_sky="):
        read(providers / "cams/cams_mcclear_1min_verbose.csv")
    text = (providers / "cams/cams_radiation_1min_verbose.csv").read_text()
    (tmp_path / "a.csv").write_text(text.replace("Universal time (UT)", "True solar time (TST)"))
    with pytest.raises(InputError, match="true solar time"):
        read(tmp_path)


def test_a_file_saved_again_by_a_spreadsheet_is_read_alike_or_refused(providers, tmp_path):
    original = providers / "nsrdb/test_read_psm3.csv"
    (tmp_path / "401182.csv").write_text(
        original.read_text().replace(",", ";").replace(".", ","), encoding="utf-16"
    )
    xr.testing.assert_equal(*(read(path).ghi.reset_coords(drop=True) for path in (tmp_path, original)))
    text = (providers / "cams/cams_radiation_1min_verbose.csv").read_text()
    (tmp_path / "401182.csv").write_text(text.replace(";", "\t"))
    with pytest.raises(InputError, match="as it was downloaded"):
        read(tmp_path)
