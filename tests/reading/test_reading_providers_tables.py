import contextlib
import json
import shlex
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

from cyclogrid import InputError, InputWarning, load, read
from cyclogrid.cli import main
from cyclogrid.core.network import variable_name
from cyclogrid.core.notes import damage_table

pytestmark = pytest.mark.filterwarnings("error::cyclogrid.InputWarning")


def inmet(year, name, latitude, header, rows):
    lines = ["REGIAO:;SE", "UF:;MG", f"ESTACAO:;{name}", "CODIGO (WMO):;A001", f"LATITUDE:;{latitude}"]
    lines += ["LONGITUDE:;-43,5", "ALTITUDE:;900,5", "DATA DE FUNDACAO:;05/12/02", header, *rows]
    return "\n".join(lines).format(year=year) + "\n"


def test_inmet_years_join_across_their_spellings(write):
    rest = "TEMPERATURA DO AR - BULBO SECO, HORARIA (°C);VENTO, VELOCIDADE HORARIA (m/s);"
    old = f"DATA (YYYY-MM-DD);HORA (UTC);RADIACAO GLOBAL (KJ/m²);{rest}"
    new = f"Data;Hora UTC;RADIACAO GLOBAL (Kj/m²);{rest}"
    early = [
        f"{{year}}-12-31;{hour}:00;{value};20,5;,9;" for hour, value in ((20, 360), (21, -9999), (22, 36))
    ]
    late = [f"{{year}}/01/01;0{hour}00 UTC;;18;2;" for hour in range(3)]
    files = [
        write(inmet(2019, "SÃO JOÃO", "-21,25", new, late), "new.CSV", "latin-1"),
        write(inmet(2018, "S. JOAO", "-21,2", old, early), "old.CSV", "latin-1"),
    ]
    network = read(files)
    np.testing.assert_allclose(network.ghi[0], [100, np.nan, 10, 0, 0, 0, 0])
    place = [network[name].item() for name in ("station", "name", "region", "latitude", "altitude")]
    assert place == ["A001", "SÃO JOÃO", "MG", -21.25, 900.5]
    assert "INMET" in network.attrs["source"]
    assert read(files, variable="wind_speed").wind_speed[0, 0] == np.float32(0.9)
    assert read(files, variable="temperature").temperature[0, 0] == 20.5


@pytest.fixture(scope="module")
def half_hourly(make_network):
    network = make_network(stations=1, days=15, step="30min").isel(station=0)
    starts = network.indexes["time"] - pd.Timedelta("30min")
    minutes = 60 * starts.hour + starts.minute + 30
    clock = minutes // 60 * 100 + minutes % 60
    return network, pd.DataFrame(
        {"Fecha": starts.normalize(), "HoraMin": clock, "Radiacion": network.ghi.values}
    )


@pytest.mark.parametrize("key", ["Datos", "datos"])
def test_siar_json_is_read_and_checked_against_the_sun(write, half_hourly, key):
    network, records = half_hourly
    sites = [{"Estacion": "Aranjuez", "Codigo": "M01", "Latitud": "400230000N", "Longitud": "033748000W"}]
    stations = write(json.dumps({key: sites}), "sites.json")

    def data(records):
        rows = json.loads(records.assign(Estacion="M01").to_json(orient="records", date_format="iso"))
        return write(json.dumps({key: rows, "MensajeRespuesta": None}), "data.json")

    found = read(data(records), stations=stations)
    np.testing.assert_array_equal(found.time, network.time)
    np.testing.assert_allclose(found.ghi[0], network.ghi, atol=1e-3)
    assert (found.name.item(), found.longitude.item()) == ("Aranjuez", -3.63)
    with pytest.raises(InputError, match=r"timezone=.UTC\+2"):
        read(data(records.assign(Radiacion=np.roll(records.Radiacion, 4))), stations=stations)


def test_siar_csv_joins_province_and_station(write, half_hourly):
    network, records = half_hourly
    records = records.rename(columns={"HoraMin": "HorMin"}).assign(
        IdProvincia=28, IdEstacion=1, VelViento=1.5
    )
    found = read(write(records, encoding="utf-16", sep=";", decimal=",", date_format="%d/%m/%Y"))
    assert found.station.item() == "28-1"
    np.testing.assert_array_equal(found.time, network.time)
    np.testing.assert_allclose(found.ghi[0], network.ghi, atol=1e-3)


@pytest.mark.parametrize("colon", [":", ""])
def test_knmi_hours_end_in_ut_and_positions_come_from_the_comments(write, colon):
    head = (
        "# A made-up extract, laid out as KNMI does\n#\n# STN      LON(east)   LAT(north)     ALT(m)  NAME\n"
        f"# 260{colon}         5.180       52.100       1.90  De Bilt\n"
        f"# 280{colon}         6.585       53.125       5.20  Eelde\n#\n"
        "# HH       = hour, in UT; \n# Q        = radiation (in J/cm2), hourly; \n#\n"
        "# STN,YYYYMMDD,   HH,   FH,    T,    Q\n#\n"
    )
    rows = [
        f"  {station},20230601,{hour:5},   35,  -12,{'  288' if hour == 12 else '     '}\n"
        for station in (260, 280)
        for hour in range(1, 25)
    ]
    path = write(head + "".join(rows), "result.txt")
    network = read(path)
    assert network.name.values.tolist() == ["De Bilt", "Eelde"]
    assert network.latitude.values.tolist() == [52.1, 53.125]
    assert network.time[-1] == np.datetime64("2023-06-02T00:00")
    np.testing.assert_allclose(network.ghi.sel(time="2023-06-01T12:00"), 800)
    np.testing.assert_allclose(read(path, variable="wind_speed").wind_speed, 3.5)
    np.testing.assert_allclose(read(path, variable="temperature").temperature, -1.2)


@pytest.mark.parametrize(("year", "hour"), [(2023, 12), (1999, 11)])
def test_dwd_sums_become_irradiance_and_old_stamps_leave_central_european_time(write, year, hour):
    rows = [
        f"        183;{year}060112{n}0;    3;  10.0;{cell:>6};   0.167;-999;eor\n"
        for n, cell in enumerate(["48.0", "-999", "30.0"])
    ]
    sites = (
        "Stations_id von_datum bis_datum Stationshoehe geoBreite geoLaenge Stationsname Bundesland\n"
        "----------- --------- --------- ------------- --------- --------- ------------ ----------\n"
        "00183 19911101 20240101             42     54.6791   13.4344 Am Kap      Nordland\n"
        "00184 19911101 20240101             50     50.1000   10.2000 Hügel       Südland\n"
    )
    path = write("STATIONS_ID;MESS_DATUM;  QN;DS_10;GS_10;SD_10;LS_10;eor\n" + "".join(rows), "produkt.txt")
    network = read(path, stations=write(sites, "sites.txt", "latin-1"))
    np.testing.assert_allclose(network.ghi[0], [800, np.nan, 500])
    assert network.time[0] == np.datetime64(f"{year}-06-01T{hour}:00")
    assert [network[name].item() for name in ("station", "name", "latitude")] == ["183", "Am Kap", 54.6791]


def test_the_inmet_archive_agrees_with_the_reference_network(shared, southeast68):
    network = read(shared / "data/inmet/2024.zip")
    assert network.sizes["station"] == 76
    expected = southeast68.sel(time="2024")
    ghi = network.ghi.sel(station=expected.station.values).values
    # The reference also zeroes what sensors report in the dark, which quality control needs to see.
    lit = expected.zenith.values < 89
    np.testing.assert_allclose(ghi[lit], expected.ghi.values[lit], atol=0.01)
    assert not np.isnan(ghi[expected.clear_sky.values == 0]).any()


def test_the_load_file_loses_no_value(shared):
    path = shared / "data/load/AEP_hourly.csv.gz"
    load = read(path, variable="load", timezone="America/New_York", label="end")["load"].values[0]
    np.testing.assert_array_equal(np.sort(load[np.isfinite(load)]), np.sort(pd.read_csv(path).AEP_MW))


def test_the_surfrad_folder_is_read_with_its_own_clear_sky(shared):
    folder = shared / "data/surfrad"
    columns = {
        "time": "timestamp",
        "value": "measured_GHI",
        "clear_sky": "clear-sky_GHI",
        "zenith": "zenith_angle",
    }
    with pytest.warns(InputWarning, match="published-forecasts"):
        network = read(folder, stations=folder / "stations.csv", columns=columns)
    assert network.sizes["station"] == 7
    table = pd.read_csv(folder / "dra.csv.gz", parse_dates=["timestamp"])
    found = network.clear_sky.sel(station="dra", time=table.timestamp.values)
    np.testing.assert_allclose(found, table["clear-sky_GHI"], atol=1e-3)


@pytest.mark.parametrize(("text", "latitude"), [(",69416666", 0.69416666), ("-,98722221", -0.98722221)])
def test_a_number_above_the_header_may_lack_its_leading_zero(write, text, latitude):
    rows = [f"2023/01/01;0{hour}00 UTC;;" for hour in range(3)]
    path = write(inmet(2023, "A", text, "Data;Hora UTC;RADIACAO GLOBAL (Kj/m²);", rows))
    assert read(path).latitude.item() == latitude


def test_inmet_of_2019_has_lost_its_accents(write):
    text = inmet(
        2019, "BELÉM", "-1,4", "Data;Hora UTC;RADIACAO GLOBAL (KJ/m?);", ["2019/01/01;1500 UTC;360;"]
    )
    text = text.replace("ESTACAO", "ESTAC?O").replace("REGIAO", "REGI?O").replace("900,5", "F")
    network = read(write(text + "2019/01/01;1600 UTC;720;\n", encoding="latin-1"))
    assert (network.station.item(), network.name.item()) == ("A001", "BELÉM")
    np.testing.assert_allclose(network.ghi[0], [100, 200])


@pytest.mark.parametrize("earlier", [[360, 360], [360, 360, 360]])
def test_the_later_of_two_inmet_snapshots_wins(tmp_path, earlier):
    for name, month, values in (("b.zip", 6, earlier), ("a.zip", 7, [720, "", 1080])):
        rows = [f"2024/01/01;1{hour}00 UTC;{value};" for hour, value in enumerate(values, 3)]
        text = inmet(2024, "A", "-21", "Data;Hora UTC;RADIACAO GLOBAL (Kj/m²);", rows)
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.writestr(zipfile.ZipInfo("A001.CSV", (2024, month, 1, 0, 0, 0)), text)
    with pytest.warns(InputWarning, match=r"b\.zip.*a\.zip is a later snapshot"):
        np.testing.assert_allclose(read(tmp_path).ghi[0], [200, np.nan, 300])


def test_inforiego_drops_stale_rows_and_takes_the_publishers_station_list(write):
    text = "Código;Ubicación;Fecha (AAAA-MM-DD);Hora (HHMM);Radiación (W/m2);Vel. viento (m/s)\n"
    rows = [("2014-12-30", "2330", 9), ("2015-01-02", "2330", 1), ("2015-01-02", "2400", 2)]
    text += "".join(f"XX01;Villa;{day};{clock};0.00;{wind}\n" for day, clock, wind in rows)
    sites = "IDPROVINCIA;IDESTACION;SHORT NAME;NAME;LONGITUD ED50 DDMMSS.SSS;LATITUD ED50;HEIGHT ASL (m)\n"
    sites = write(sites + "5;1;XX01;Villa;043000000W;411500000N;900\n", "sites.csv")
    path = write(text, "20150102_RedClimaITACYL_Horario.csv", "latin-1")
    with pytest.warns(InputWarning, match="2014-12-30"):
        network = read(path, stations=sites, variable="wind_speed")
    assert network.wind_speed.to_series().to_dict() == {
        ("XX01", pd.Timestamp("2015-01-02 23:30")): 1,
        ("XX01", pd.Timestamp("2015-01-03")): 2,
    }
    assert [network[name].item() for name in ("latitude", "longitude", "altitude")] == [41.25, -4.5, 900]


def test_real_inforiego_days_name_their_damage(shared):
    with pytest.warns(InputWarning):
        network = read(shared / "data/inforiego/2015/2015051[5-7]*.zip")
    assert network.sizes["time"] == 3 * 48
    assert set(damage_table(network).kind) == {"row", "stray time"}


def test_naming_a_providers_column_keeps_its_quantity_and_unit(write):
    path = write("STN,YYYYMMDD,HH,FH,Q\n260,20230601,11,35,288\n260,20230601,12,35,288\n")
    np.testing.assert_allclose(read(path, columns={"value": "Q"}).ghi, 800)
    np.testing.assert_allclose(read(path, columns={"value": "FH"}).wind_speed, 3.5)


def test_midas_daily_totals_are_not_hours(write):
    rows = [
        "1991-06-01 11:00:00,1,838,360",
        "1991-06-01 12:00:00,1,838,720",
        "1991-06-01 23:59:00,24,838,9000",
    ]
    path = write("\n".join(["ob_end_time,ob_hour_count,src_id,glbl_irad_amt", *rows, "end data\n"]))
    np.testing.assert_allclose(read(path).ghi[0], [100, 200])


def test_the_local_time_of_nasa_power_follows_the_longitude(write):
    head = (
        "Dates (month/day/year): 06/01/2020 through 06/01/2020 in LST\nLocation: Latitude 40 Longitude -104\n"
    )
    path = write(head + "YEAR,MO,DY,HR,T2M\n2020,6,1,0,10\n2020,6,1,1,11\n")
    assert read(path).time[0] == np.datetime64("2020-06-01T08:00")


def test_hours_of_solar_time_lose_no_value(shared):
    path = shared / "data/providers/dwd_hourly/stundenwerte_ST_05906_row.zip"
    with pytest.warns(InputWarning, match="true solar time"):
        network = read(path)
    with zipfile.ZipFile(path) as archive:
        table = pd.read_csv(archive.open(archive.namelist()[-1]), sep=";")
    np.testing.assert_allclose(network.ghi[0], table.FG_LBERG * 1e4 / 3600, rtol=1e-6)
    assert network.latitude.item() == 49.509


def test_providers_files_give_their_values_through_ingest(shared, tmp_path):
    expected = pd.read_csv(shared / "expected/providers.csv", parse_dates=["time"]).fillna({"options": ""})
    for (file, options), rows in expected.groupby(["file", "options"]):
        out = tmp_path / f"{file.replace('/', '_')}.nc"
        with contextlib.suppress(SystemExit), warnings.catch_warnings(action="ignore"):
            main(["ingest", str(shared / "data/providers" / file), *shlex.split(options), "--out", str(out)])
        network = load(out)
        values = network[variable_name(network)][0].sel(time=rows.time.dt.tz_localize(None).values)
        np.testing.assert_allclose(values, rows.value, atol=0.01, err_msg=file)
        for name in ("latitude", "longitude") if rows.latitude.notna().all() else ():
            assert network[name].item() == pytest.approx(rows[name].iloc[0], abs=1e-3), file
