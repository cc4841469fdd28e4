import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest

from cyclogrid import InputError, InputWarning, read
from cyclogrid.export import save
from cyclogrid.reading import describe, input_files, limits

pytestmark = pytest.mark.filterwarnings("error::cyclogrid.InputWarning")


def test_a_long_table_with_a_positions_table_gets_its_sun(write, long, places, clean, assert_clean):
    network = read(write(long), stations=write(places, "places.csv"))
    assert_clean(network, placed=True)
    np.testing.assert_allclose(network.clear_sky, clean.clear_sky, atol=0.01)


def test_a_wide_table_has_a_column_for_each_station(write, long, places, assert_clean):
    wide = long.pivot(index="time", columns="station", values="ghi")
    assert_clean(read(write(wide.reset_index()), stations=places), placed=True)
    assert_clean(read(wide))
    assert_clean(read(write((3.6 * wide).add_suffix(" (kJ/m2)").reset_index())))


def test_stations_may_have_numbers_for_headings(write, long):
    wide = long.pivot(index="time", columns="station", values="ghi").set_axis(["007", "008", "9"], axis=1)
    assert read(write(wide.rename_axis(None).to_csv())).station.values.tolist() == ["007", "008", "9"]


def test_positions_may_be_columns(write, long, places, assert_clean):
    assert_clean(read(write(long.merge(places))), placed=True)


@pytest.mark.parametrize(
    "lines",
    [
        "Station: {station}\nLatitude: {latitude}\nLongitude: {longitude}\nAltitude: {altitude} m\n\n",
        "# station={station} lat={latitude} lon={longitude} elevation={altitude}\n",
        "# Site: {station}, Latitude: {latitude} N, Longitude: {longitude}, Elevation (m): {altitude}\n",
        "Estación,{station}\nLatitud,{latitude}\nLongitud,{longitude}\nAltitud,{altitude}\n",
        "Station ID,Latitude,Longitude,Elevation\n{station},{latitude},{longitude},{altitude}\n",
    ],
)
def test_positions_may_stand_above_the_header(write, long, places, assert_clean, tmp_path, lines):
    for number, place in enumerate(places.to_dict("records")):
        rows = long[long.station == place["station"]].drop(columns="station")
        write(lines.format(**place) + rows.to_csv(index=False), f"file{number}.csv")
    assert_clean(read(tmp_path), placed=True)


def test_files_are_named_after_stations_and_a_positions_table_may_lie_among_them(
    write, long, places, assert_clean, tmp_path
):
    for (station, day), rows in long.groupby(["station", long.time.dt.floor("10D")]):
        write(rows.drop(columns="station"), f"logger_{station}_{day:%Y-%m-%d}.csv")
    write(places.assign(date="2001-05-04"), "sites.csv")
    assert_clean(read(tmp_path), placed=True)


WRITERS = {
    "a.tsv": lambda frame, path: frame.to_csv(path, sep="\t", index=False),
    "a.csv.gz": lambda frame, path: frame.to_csv(path),
    "a.csv.bz2": lambda frame, path: frame.to_csv(path),
    "a.zip": lambda frame, path: frame.to_csv(path, index=False),
    "a.xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=2),
    "a.parquet": lambda frame, path: frame.to_parquet(path),
    "a.json": lambda frame, path: frame.to_json(path, orient="records", date_format="iso"),
    "a.jsonl": lambda frame, path: frame.to_json(path, orient="records", date_format="iso", lines=True),
    "a.txt": lambda frame, path: path.write_text(frame.to_string(index=False)),
    "a.nc": lambda frame, path: frame.set_index(["time", "station"]).to_xarray().to_netcdf(path),
    "a.zarr": lambda frame, path: save(frame.set_index(["station", "time"]).to_xarray(), path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_network(tmp_path, long, assert_clean, name):
    WRITERS[name](long, tmp_path / name)
    assert_clean(read(tmp_path / name))


def test_pandas_objects_give_the_same_network(long, assert_clean):
    assert_clean(read(long))
    assert_clean(read(long.set_index(["station", "time"]).ghi))
    assert_clean(read([long[:500], long[500:].astype({"station": "category"})]))


def test_a_workbook_may_have_a_sheet_for_each_station(tmp_path, long, places, assert_clean):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        places.to_excel(book, sheet_name="Sites", index=False)
        for station, rows in long.groupby("station"):
            split = pd.DataFrame({"Date": rows.time.dt.date, "Time": rows.time.dt.time, "GHI": rows.ghi})
            split.to_excel(book, sheet_name=station, index=False)
    assert_clean(read(tmp_path / "book.xlsx"), placed=True)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "latin-1", "cp1252"])
def test_encodings_are_detected(write, single, encoding):
    table = single.assign(Estación="Cádiz").rename(columns={"ghi": "Radiación (W/m²)"})
    network = read(write(table, encoding=encoding))
    assert network.station.item() == "Cádiz"
    np.testing.assert_allclose(network.ghi[0], single.ghi, atol=0.01)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(",", ";").replace(".", ",").replace(";0,", ";,").replace(";,0\n", ";0\n"),
        lambda text: text.replace(",", "  ,  "),
        lambda text: text.replace("\n", ",\r\n"),
        lambda text: text.replace("\n", ",\n").replace("ghi,", "ghi"),
        lambda text: text.replace("\n", "\r"),
        lambda text: '"' + text.replace(",", '", "').replace("\n", '"\n"')[:-1],
        lambda text: "Solar network, March 2023\nExported on 2023-04-01\n\n" + text,
        lambda text: "# by logger 7, unchecked\n" + text.replace("\nS1,", "\n# cleaned, levelled\nS1,", 1),
        lambda text: text.replace("\n", "\n\n,,\n", 40),
        lambda text: text + "\nTotal,,123456\nEnd of report\n",
        lambda text: text + text,
        lambda text: text.replace("ghi\n", "ghi\n-,UTC,W/m2\n"),
        lambda text: text.replace("station,time,ghi", " STATION , Time ,Ghi "),
        lambda text: text.replace("station,time,ghi", "Estação,Data/Hora,Radiação Global"),
        lambda text: text.replace("station,time,ghi", "Poste,Date et heure,Rayonnement global"),
        lambda text: text.replace("station,time,ghi", "Standort,Zeitstempel,Globalstrahlung [W/m²]"),
        lambda text: text.replace("station,time,ghi", "Estación,Fecha y hora,Irradiancia"),
    ],
)
def test_dialects_titles_comments_and_footers_change_nothing(write, long, assert_clean, change):
    assert_clean(read(write(change(long.to_csv(index=False)))))


def test_a_campbell_logger_file_is_read(write, single, assert_clean):
    head = '"TOA5","North","CR1000","1234","Std.32","CPU:a.CR1","5678","Hourly"\n'
    head += '"TIMESTAMP","RECORD","SlrkW_Max","GHI_Avg"\n"TS","RN","kW/m^2","kW/m^2"\n"","","Max","Avg"\n'
    rows = "".join(f'"{row.time}",{row.Index},9,{row.ghi / 1000:.4f}\n' for row in single.itertuples())
    assert_clean(read(write(head + rows, "S0.dat")), stations=1)


@pytest.mark.parametrize("suffix", [".nc", ".zarr", ".csv"])
def test_station_identifiers_stay_as_written(write, single, tmp_path, suffix):
    names = sorted(["007", "NA", "A", "BB", "Cádiz", "=1+1", "<script>", "DS"])
    network = read(write(pd.concat(single.assign(station=name) for name in names)))
    save(network, tmp_path / f"saved{suffix}")
    wide = write(single[["time"]].assign(**dict.fromkeys(names, single.ghi)), "wide.csv")
    for each in (network, read(tmp_path / f"saved{suffix}"), read(wide)):
        assert each.station.values.tolist() == names


def test_missing_codes_are_gaps_before_any_conversion_and_are_counted(write):
    cells = ["2880", "-999", "-9999", "-9999,0", "-99999", "////", "NA", "", "3600,0", ",9"]
    rows = "".join(f"2023-03-01 {hour:02}:00;{cell}\n" for hour, cell in enumerate(cells))
    network = read(write("time;ghi (kJ/m2)\n" + rows))
    np.testing.assert_allclose(network.ghi[0], [800, *[np.nan] * 7, 1000, 0.25])
    assert describe(network)["missing"] == "70.0 % of samples (7)"


def test_text_among_numbers_is_reported(write, single):
    single = single.astype({"ghi": object})
    single.loc[12, "ghi"] = "12O.5"
    with pytest.warns(InputWarning, match=r"column 'ghi'.*'12O.5'"):
        assert np.isnan(read(write(single)).ghi[0, 12])


def test_thousands_separators_are_read_or_refused_but_never_guessed(write):
    def loads(*cells, mark=","):
        rows = "".join(f'2023-03-01 {hour:02}:00{mark}"{cell}"\n' for hour, cell in enumerate(cells))
        return read(write(f"time{mark}load\n{rows}"))["load"].values[0].tolist()

    assert loads("1,234.5", "987.5") == loads("1.234,5", "987,5", mark=";") == [1234.5, 987.5]
    assert loads("1,234", "987") == loads("1 234", "987") == [1234, 987]
    for cells, mark in ((("1,234", "2,345"), ","), (("1.234", "987"), ";")):
        with pytest.raises(InputError, match="decimals or thousands"):
            loads(*cells, mark=mark)


def test_unquoted_decimal_commas_in_a_comma_separated_file_are_refused(write, single):
    with pytest.raises(InputError, match="more cells than column names"):
        read(write(single.to_csv(index=False).replace(".", ",")))


@pytest.mark.parametrize(
    ("unit", "value"), [("kJ/m²", 2880), ("J/cm²", 288), ("MJ/m²", 2.88), ("Wh/m²", 800)]
)
def test_energy_becomes_irradiance(write, unit, value):
    table = pd.DataFrame({"time": pd.date_range("2023-06-01 11:00", periods=3, freq="h"), "ghi": value})
    np.testing.assert_allclose(read(table, units=unit).ghi, 800, rtol=1e-6)
    np.testing.assert_allclose(
        read(write(table.rename(columns={"ghi": f"Radiation ({unit})"}))).ghi, 800, rtol=1e-6
    )


@pytest.mark.parametrize(("unit", "factor"), [("kJ/m²", 3.6), ("MJ/m²", 0.0036)])
@pytest.mark.parametrize("placed", [True, False])
def test_energy_declared_as_power_names_the_likely_unit(long, places, unit, factor, placed):
    table = long.assign(ghi=long.ghi * factor).rename(columns={"ghi": "ghi (W/m2)"})
    with pytest.raises(InputError, match=f"units=.{unit}"):
        read(table, stations=places if placed else None)


def test_values_that_may_be_dim_or_in_another_unit_get_a_warning(long, places):
    with pytest.warns(InputWarning, match="units=.J/cm²"):
        read(long.assign(ghi=long.ghi * 0.36), stations=places)


def test_a_column_may_state_the_unit(long, assert_clean):
    table = long.assign(value=long.pop("ghi") * 3.6, unit="kJ/m2")
    assert_clean(read(table))
    with pytest.raises(InputError, match="several units"):
        read(pd.concat([table, table[:2].assign(unit="degC")]))


def test_a_stray_byte_or_nul_does_not_split_a_station(write, single):
    text = single.assign(station="Cádiz").to_csv(index=False).encode()
    text = text.replace("á".encode(), b"\xe1", 1).replace(b"diz\n", b"diz\0\n", 3)
    assert read(write(text)).station.values.tolist() == ["Cádiz"]
    with pytest.warns(InputWarning, match="Save it as UTF-8"):
        read(write(single.assign(station="Москва"), encoding="cp1251"))


def test_an_unknown_unit_is_refused(long):
    with pytest.raises(InputError, match=r"'mW/cm2' is not a known unit.*units="):
        read(long.rename(columns={"ghi": "ghi (mW/cm2)"}))


def test_other_quantities_are_chosen_by_name_and_converted(single):
    table = single.assign(**{"Wind speed (km/h)": 36.0, "Temp (K)": 293.15, "Humidity (%)": 55.0})
    np.testing.assert_allclose(read(table, variable="wind_speed").wind_speed, 10)
    np.testing.assert_allclose(read(table, variable="temperature").temperature, 20, atol=1e-4)
    assert read(table, variable="humidity").humidity.attrs["units"] == "%"
    with pytest.raises(InputError, match=r"no column of load.*'Humidity"):
        read(table, variable="load")


def test_doubtful_columns_are_not_guessed(long, single):
    with pytest.raises(InputError, match=r"columns=..value"):
        read(single.rename(columns={"ghi": "ghi_1"}).assign(ghi_2=0))
    with pytest.raises(InputError, match=r"columns=..station"):
        read(long.rename(columns={"station": "mast"}))
    with pytest.raises(InputError, match="variable="):
        read(single[["time"]].assign(north=200.0, south=210.0))


@pytest.mark.parametrize(
    ("latitude", "longitude"),
    [
        ("40.5", "356.3"),
        ("4.05E+01", "-3.7e0"),
        ("40,5", "−3,7"),
        ("40°30'00\"N", "3°42'W"),
        ("40 30 0", "-3:42:00"),
        ("403000000N", "034200000W"),
    ],
)
def test_angles_in_any_spelling_give_the_same_place(write, single, latitude, longitude):
    place = pd.DataFrame({"id": ["S0"], "lat": latitude, "lon": longitude})
    network = read(write(single), stations=write(place, "place.csv"))
    assert (network.latitude.item(), network.longitude.item()) == pytest.approx((40.5, -3.7))


def test_wrong_positions_name_the_station(long, places):
    with pytest.warns(InputWarning, match=r"'S1'.* at latitude 95"):
        network = read(long, stations=places.assign(latitude=[40, 95, 40]))
    np.testing.assert_array_equal(network.latitude, [40, np.nan, 40])
    with pytest.raises(InputError, match=r"station 'S\d'.*swapped"):
        read(long, stations=places.rename(columns={"latitude": "longitude", "longitude": "latitude"}))
    with pytest.warns(InputWarning, match="station 'S2': No position is known"):
        assert np.isnan(read(long, stations=places[:2]).latitude[2])
    places.loc[1, ["latitude", "longitude"]] = places.loc[1, ["longitude", "latitude"]].tolist()
    with pytest.warns(InputWarning, match=r"station 'S1'.*swapped"):
        read(long, stations=places)


def test_blank_nights_are_zero_and_blank_days_are_gaps(write, long, places, clean):
    long.loc[(long.ghi == 0) | (long.index == 12), "ghi"] = np.nan
    ghi = read(write(long), stations=places).ghi.compute()
    assert np.isnan(ghi[0, 12])
    assert (ghi.values[clean.zenith.values > 91] == clean.ghi.values[clean.zenith.values > 91]).all()


def test_own_clear_sky_and_zenith_are_kept(long, places):
    table = long.assign(mine=long.ghi + 7, angle=45.0)
    network = read(table, stations=places, columns={"clear_sky": "mine", "zenith": "angle"})
    np.testing.assert_allclose(network.clear_sky - network.ghi, 7, atol=1e-3)
    assert (network.zenith == 45).all()


@pytest.mark.parametrize(
    "content",
    [
        b"",
        b"time,ghi\n",
        b"#!/bin/sh\ncd /data\nfor year in 2022 2023; do\n  wget -t 3 $year.zip\ndone\n",
        b"<html><body>404 Not Found</body></html>",
        gzip.compress(b"time,ghi\n" + b"2023-03-01 00:00,1\n" * 99)[:-12],
        bytes(range(256)),
        b'[{"time": "2023-03-01", "ghi"',
        b"PK\x03\x04 cut",
        b"\x89HDF cut",
        b"unique_id,ds,cutoff,Naive\nS0,2023-03-01 01:00,2023-03-01 00:00,5\n",
    ],
    ids=range(10),
)
def test_a_bad_file_is_named_and_skipped_and_alone_is_an_error(write, long, assert_clean, tmp_path, content):
    bad = write(content, "bad.CSV")
    with pytest.raises(InputError, match=r"bad\.CSV"):
        read(bad)
    write(long)
    with pytest.warns(InputWarning, match=r"Skipped.*bad\.CSV"):
        assert_clean(read(tmp_path))


def test_a_file_cut_within_a_row_keeps_its_whole_rows(write, long):
    text = long.to_csv(index=False)
    with pytest.warns(InputWarning, match=r"S0\.csv, line 1441.* is cut short"):
        assert read(write(text[:-12])).ghi.count() == len(long) - 1


def zipped(members):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as file:
        for name, text in members.items():
            file.writestr(name, text)
    return archive.getvalue()


def test_a_zip_may_hold_folders_and_litter(write, long, assert_clean):
    members = {"2023/a.csv": long.to_csv(), "__MACOSX/._a.csv": "x", "README.txt": "Hello"}
    assert_clean(read(write(zipped(members), "a.zip")))


def test_a_zip_that_points_outside_is_refused_and_nothing_is_written(write, long, tmp_path):
    path = write(zipped({"../a.csv": long.to_csv()}), "inner/a.zip")
    with pytest.raises(InputError, match="points outside"):
        read(path)
    assert [file for file in tmp_path.rglob("*") if file.is_file()] == [path]


def test_sizes_past_the_limits_are_refused(write, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10_000)
    monkeypatch.setattr(limits, "MAX_ZIP_BYTES", 20_000)
    with pytest.raises(InputError, match="limit for a zip"):
        read(write(zipped(dict.fromkeys("abc", "0" * 9000)), "a.zip"))
    for content in (b"0" * 10_001, gzip.compress(b"0" * 10_001)):
        with pytest.raises(InputError, match="limit for one table"):
            read(write(content))


def test_inputs_are_expanded_once_each_and_missing_ones_are_named(write, tmp_path):
    files = [write("x", "a[1].csv"), write("x", "sub/b.csv")]
    write("x", ".hidden")
    assert input_files([files[0], tmp_path, f"{tmp_path}/*/*.csv"]) == files
    for name, cause in (
        ("gone.csv", "does not exist"),
        ("gone/*.csv", "No file matches"),
        ("memory://gone.csv", "does not exist"),
    ):
        with pytest.raises(InputError, match=cause):
            input_files(name)
