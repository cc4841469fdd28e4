"""A bad row, station or file costs only itself, and is named."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest

from cyclogrid import InputError, InputWarning, load, read, save
from cyclogrid.core.notes import damage_table

pytestmark = pytest.mark.filterwarnings("error::cyclogrid.InputWarning")

STATIONS = [f"S{number}" for number in range(5)]
STAMPS = [
    ["%Y-%m-%d %H:%M"],
    ["%Y-%m-%dT%H:%M:%SZ"],
    ["%d/%m/%Y %H:%M"],
    ["%Y-%m-%d", "%H%M"],
    ["%d.%m.%Y", "%H"],
]

# Each takes a row's cells: the station, the time in one or two, the wind and a battery's voltage.
ROW_DAMAGE = {
    "cut": lambda cells, mark: mark.join(cells[:-1])[:-1],
    "headless": lambda cells, mark: mark.join(cells[1:]),
    "run together": lambda cells, mark: mark.join(cells + cells),
    "cell lost": lambda cells, mark: mark.join(cells[:-2] + cells[-1:]),
    "noise": lambda cells, mark: "ÿþ@@~ reset",
    "open quote": lambda cells, mark: mark.join([*cells[:-2], '"' + cells[-2], cells[-1]]),
    "no station": lambda cells, mark: mark.join(["", *cells[1:]]),
    "no date": lambda cells, mark: mark.join([cells[0], "ERROR", *cells[2:]]),
    "bad clock": lambda cells, mark: mark.join([*cells[:-3], cells[-3] + "777", *cells[-2:]]),
    "stray year": lambda cells, mark: mark.join(cells).replace("2023", "1999"),
    "bad number": lambda cells, mark: mark.join([*cells[:-2], "4x2", cells[-1]]),
}
FILE_DAMAGE = {
    "empty": lambda text: b"",
    "header only": lambda text: "\n".join(text.splitlines()[:3]).encode(),
    "binary": lambda text: bytes(range(256)) * 3,
    "cut archive": lambda text: gzip.compress(text.encode())[:-20],
    "no value": lambda text: text.replace("wind_speed", "door").encode(),
    "another quantity": lambda text: text.replace("wind_speed", "temperature").encode(),
    "another step": lambda text: "\n".join(text.splitlines()[:3] + text.splitlines()[3::2]).encode(),
}
POSITION_DAMAGE = {
    "past the pole": ("95.5", "-3.5"),
    "garbled": ("4O.x1", "-3.5"),
    "swapped": ("-3.5", "40.5"),
    "blank": ("", ""),
}


class Folder:
    """A file for each station, in a dialect that the seed chooses."""

    def __init__(self, path, seed):
        self.path, self.random = path, np.random.default_rng(seed)
        self.mark, stamps = ",;\t"[self.random.integers(3)], STAMPS[self.random.integers(len(STAMPS))]
        times = pd.date_range("2023-03-01", periods=120, freq="h")
        self.header = [
            "station",
            *(["time"] if len(stamps) == 1 else ["date", "hour"]),
            "wind_speed",
            "volts",
        ]
        self.places = {name: (f"{40 + n / 4}", f"{n / 4 - 4}") for n, name in enumerate(STATIONS)}
        self.rows = {
            name: [
                self.mark.join(
                    [name, *map(time.strftime, stamps), f"{self.random.uniform(1, 9):.2f}", "12.5"]
                )
                for time in times
            ]
            for name in STATIONS
        }
        self.victim = STATIONS[self.random.integers(len(STATIONS))]

    def text(self, name):
        above = [
            f"{role}: {value}"
            for role, value in zip(("Latitude", "Longitude"), self.places[name], strict=True)
        ]
        return "\n".join([*above, self.mark.join(self.header), *self.rows[name]]) + "\n"

    def read(self, replaced=None):
        for name in STATIONS:
            content = self.text(name).encode() if replaced is None or name != self.victim else replaced
            (self.path / f"{name}.csv").write_bytes(content)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            network = read(self.path, variable="wind_speed").compute()
        assert len(caught) == damage_table(network).kind.nunique()
        return network


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ROW_DAMAGE)
def test_a_damaged_row_costs_that_row(tmp_path, kind, seed):
    folder = Folder(tmp_path, [seed, len(kind)])
    expected, rows = folder.read(), folder.rows[folder.victim]
    row = seed if seed < 2 else folder.random.integers(len(rows) - 1)
    row += kind == "noise"  # words right below the header are part of it
    rows[row] = ROW_DAMAGE[kind](rows[row].split(folder.mark), folder.mark)
    expected.wind_speed[STATIONS.index(folder.victim), row] = np.nan
    found = folder.read()
    assert found.equals(expected)
    (entry,) = damage_table(found).itertuples()
    assert entry.file.endswith(f"{folder.victim}.csv")
    assert entry.kind == "stray time" or entry.line == row + 4


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", FILE_DAMAGE)
def test_a_damaged_file_costs_that_file(tmp_path, kind, seed):
    folder = Folder(tmp_path, [seed, len(kind)])
    expected = folder.read().drop_sel(station=folder.victim)
    found = folder.read(FILE_DAMAGE[kind](folder.text(folder.victim)))
    assert found.equals(expected)
    assert damage_table(found).file.item().endswith(f"{folder.victim}.csv")


@pytest.mark.parametrize("kind", POSITION_DAMAGE)
def test_a_damaged_position_costs_that_position(tmp_path, kind):
    folder = Folder(tmp_path, len(kind))
    expected = folder.read()
    folder.places[folder.victim] = POSITION_DAMAGE[kind]
    found = folder.read()
    np.testing.assert_array_equal(found.wind_speed, expected.wind_speed)
    np.testing.assert_array_equal(found.latitude, expected.latitude.where(expected.station != folder.victim))
    assert damage_table(found).station.tolist() == [folder.victim]


def test_two_open_quotes_do_not_swallow_the_rows_between_them(write, long):
    lines = long.to_csv(index=False).splitlines()
    lines[100], lines[200] = '"' + lines[100], '"' + lines[200]
    with pytest.warns(InputWarning, match="line 101"):
        assert read(write("\n".join(lines) + "\n")).ghi.count() == len(long) - 2


@pytest.mark.parametrize("row", [0, 9])
def test_a_quoted_cell_may_hold_a_line_break(write, long, assert_clean, row):
    long.insert(0, "note", np.where(long.index == row, "two\nlines", ""))
    assert_clean(read(write(long)))


def test_a_mark_in_a_garbled_cell_does_not_make_the_column_ambiguous(write):
    rows = "".join(f"2023-03-01 0{hour}:00;{cell}\n" for hour, cell in enumerate(["1", "a,b.c", "3"]))
    with pytest.warns(InputWarning, match="a,b.c"):
        np.testing.assert_array_equal(read(write("time;load\n" + rows))["load"][0], [1, np.nan, 3])


def test_rows_that_habitually_leave_out_their_blank_cells_are_sound(write, long, assert_clean):
    table = long.assign(note=np.where(long.index % 3, "ok", ""))
    assert_clean(read(write(table.to_csv(index=False).replace(",\n", "\n"))))


def test_the_list_survives_saving_and_has_a_cap(write, long, tmp_path, monkeypatch):
    monkeypatch.setattr("cyclogrid.core.notes.MOST_LISTED", 3)
    table = long.astype({"ghi": object})
    table.loc[10:19, "ghi"] = "débil"
    with pytest.warns(InputWarning, match=r"not numbers.*\(10\)") as caught:
        network = read(write(table))
    assert len(caught) == 1
    listed = damage_table(network)
    assert listed.line.tolist() == [12, 13, 14, pd.NA]
    assert listed.detail.iloc[-1] == "7 more are not listed."
    save(network, tmp_path / "saved.nc")
    for again in (load(tmp_path / "saved.nc"), read(tmp_path / "saved.nc")):
        pd.testing.assert_frame_equal(damage_table(again), listed)
    assert damage_table(read(long)).empty


def test_a_fault_of_the_unit_still_stops_the_run(write, long, tmp_path):
    write(long[long.station != "S1"], "good.csv")
    write(long[long.station == "S1"].rename(columns={"ghi": "ghi (lux)"}), "bad.csv")
    with pytest.raises(InputError, match=r"bad\.csv.*'lux'"):
        read(tmp_path)


def test_a_network_outlives_the_client_that_read_it(write, long, assert_clean):
    from distributed import Client

    path = write(long)
    with Client(processes=False, n_workers=1, dashboard_address="127.0.0.1:0"):
        network = read(path)
        doubled = 2 * network.ghi
        away = path.rename(path.with_suffix(".away"))  # while the client lives, nothing is read twice
        assert_clean(network)
    away.rename(path)
    assert_clean(network)
    with Client(processes=False, n_workers=1, dashboard_address="127.0.0.1:0"):
        np.testing.assert_allclose(doubled.values.ravel(), 2 * long.ghi, atol=0.01)
    path.write_text(path.read_text()[:-300])
    with pytest.raises(InputError, match="has changed since it was opened"):
        doubled.compute()
