import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def clean(make_network):
    """Three stations over twenty days, with values that survive being written with one decimal."""
    network = make_network(stations=3, days=20)
    return network.assign(ghi=network.ghi.round(1))


@pytest.fixture
def long(clean):
    return (
        clean.ghi.reset_coords(drop=True)
        .to_dataframe()
        .reset_index()
        .astype({"ghi": float})
        .round({"ghi": 1})
    )


@pytest.fixture
def single(long):
    return long[long.station == "S0"].drop(columns="station")


@pytest.fixture
def places(clean):
    return pd.DataFrame(
        {name: clean[name].values for name in ("station", "latitude", "longitude", "altitude")}
    )


@pytest.fixture
def write(tmp_path):
    def write(content, name="S0.csv", encoding="utf-8", **options):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False, **options)
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture(scope="session")
def assert_clean(clean):
    """Checks that a network holds the clean one's values, for the given number of stations."""

    def check(network, stations=3, placed=False):
        expected = clean.isel(station=slice(stations))
        assert network.station.values.tolist() == expected.station.values.tolist()
        np.testing.assert_array_equal(network.time, expected.time)
        np.testing.assert_allclose(network.ghi, expected.ghi, atol=0.01)
        assert network.ghi.dtype == np.float32
        assert network.ghi.chunks
        if placed:
            for name in ("latitude", "longitude", "altitude"):
                np.testing.assert_allclose(network[name], expected[name], atol=1e-6)

    return check
