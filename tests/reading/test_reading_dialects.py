import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from cyclogrid import read

HEADINGS = [
    ("station", "time", "GHI"),
    ("Estación", "Fecha", "Radiación"),
    ("ESTAÇÃO", "Data", "Radiação global"),
    ("Poste", "Horodatage", "Rayonnement"),
    ("Stations_ID", "Zeitstempel", "Globalstrahlung"),
]
FACTORS = {"W/m²": 1, "kJ/m2": 3.6, "J/cm²": 0.36, "MJ m-2": 0.0036, "Wh/m^2": 1}


@given(
    headings=st.sampled_from(HEADINGS),
    unit=st.sampled_from(list(FACTORS)),
    marks=st.sampled_from([",.", ";,", ";.", "\t,", "\t.", "|.", ",,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n"]),
    pattern=st.sampled_from(["%Y-%m-%d %H:%M", "%d/%m/%Y %H:%M:%S", "%m/%d/%y %I:%M %p", "%Y%m%d%H%M"]),
    zone=st.sampled_from(["UTC", "America/New_York", "Asia/Kolkata"]),
    label=st.sampled_from(["start", "end"]),
    missing=st.sampled_from(["", "NA", "-9999", "////"]),
    shape=st.sampled_from(["long", "wide", "files"]),
    title=st.sampled_from(["", "Network export, 2023\n\n", "# unchecked; do not cite\n"]),
    seed=st.integers(0, 99),
)
def test_a_network_written_in_any_dialect_is_read_back(
    clean, headings, unit, marks, encoding, newline, pattern, zone, label, missing, shape, title, seed
):
    expected = clean.ghi.where(np.random.default_rng(seed).random(clean.ghi.shape) > 0.05)
    station, time, value = headings
    stamps = clean.indexes["time"] - pd.Timedelta(hours=int(label == "start"))
    stamps = stamps.tz_localize("UTC").tz_convert(zone).strftime(pattern).rename(time)
    values = (expected.values.T.astype(float) * FACTORS[unit]).round(6)
    wide = pd.DataFrame(values, stamps, pd.Index(clean.station.values, name=station))
    tables = {
        "long": {"all": wide.unstack().rename(f"{value} ({unit})").sample(frac=1, random_state=seed)},
        "wide": {"all": wide.add_suffix(f" [{unit}]")},
        "files": {name: wide[name].rename(f"{value} {unit}") for name in wide},
    }[shape]
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            text = title + table.to_csv(sep=marks[0], decimal=marks[1], na_rep=missing, lineterminator="\n")
            Path(folder, f"{name}.csv").write_bytes(text.replace("\n", newline).encode(encoding))
        network = read(folder, timezone=zone, label=label)
    assert network.station.values.tolist() == clean.station.values.tolist()
    np.testing.assert_array_equal(network.time, clean.time)
    np.testing.assert_allclose(network.ghi, expected, atol=0.01)
