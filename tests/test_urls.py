"""Paths that are URLs: a bucket on a local S3 server, a web server, and fsspec's memory."""

import functools
import http.server
import inspect
import io
import secrets
import threading
import zipfile

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cyclogrid as cg
from cyclogrid.core import atomic_write
from cyclogrid.core.errors import redact
from tests.clusters import KEYS, s3_server

QUICK = {"methods": "cliper", "horizons": "1h", "maps": False, "report": False}


@pytest.fixture(scope="module")
def options():
    with s3_server() as options:
        yield options


@pytest.fixture
def bucket(options, tmp_path, monkeypatch):
    """A new folder in the bucket. Nothing may appear in the working folder."""
    (working := tmp_path / "working").mkdir()
    monkeypatch.chdir(working)
    yield f"s3://bucket/{secrets.token_hex(4)}"
    assert not list(working.iterdir())


@pytest.fixture
def s3(options):
    return fsspec.filesystem("s3", use_listings_cache=False, **options)


@pytest.fixture
def web(tmp_path):
    class Quiet(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *arguments):
            pass

    handler = functools.partial(Quiet, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture(scope="module")
def network(make_network):
    return make_network(stations=3, days=30)


def as_csv(network):
    return network.ghi.to_dataframe().tz_localize("UTC", level="time").to_csv().encode()


def as_zip(network):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("all.csv", as_csv(network))
    return packed.getvalue()


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
@pytest.mark.parametrize("protocol", ["s3", "memory", "file"])
def test_a_network_goes_to_a_url_and_back(network, bucket, options, tmp_path, monkeypatch, protocol, name):
    monkeypatch.setattr("cyclogrid.export.datasets.IN_MEMORY_BYTES", 0)
    folder = {"s3": bucket, "memory": f"memory://{tmp_path.name}", "file": tmp_path.as_uri()}[protocol]
    given = {"storage_options": {"s3": options}}
    cg.save(network.isel(station=[0, 1]).chunk(station=1), f"{folder}/{name}", **given)
    cg.save(network.chunk(station=2), f"{folder}/{name}", **given)
    xr.testing.assert_equal(cg.load(f"{folder}/{name}", **given), network)
    np.testing.assert_array_equal(cg.read(f"{folder}/{name}", **given).ghi, network.ghi)
    system, key = fsspec.url_to_fs(folder, **(options if protocol == "s3" else {}))
    system.invalidate_cache()
    assert not [found for found in system.find(key) if "/." in found or "INCOMPLETE" in found]


@pytest.mark.parametrize("name", ["tables", "tables/", "tables/*.csv", "all.zip"])
def test_tables_are_read_from_a_folder_a_pattern_and_a_zip(network, bucket, options, s3, name):
    for station in range(3):
        s3.pipe(f"{bucket}/tables/{station}.csv", as_csv(network.isel(station=[station])))
    s3.pipe(f"{bucket}/all.zip", as_zip(network))
    np.testing.assert_allclose(cg.read(f"{bucket}/{name}", storage_options=options).ghi, network.ghi)


@pytest.mark.parametrize("name", ["a.csv", "a.zip", "a.nc", "a.zarr"])
def test_a_web_server_is_read_and_its_secrets_are_not_kept(network, web, tmp_path, name):
    if pack := {"a.csv": as_csv, "a.zip": as_zip}.get(name):
        (tmp_path / name).write_bytes(pack(network))
    else:
        cg.save(network, tmp_path / name)
    found = cg.read(f"http://me:hush@{web}/{name}?token=hush")
    np.testing.assert_allclose(found.ghi, network.ghi)
    assert "hush" not in f"{found.attrs} {found.encoding} {cg.describe(found)}"


def test_each_mistake_in_a_url_is_named_without_its_secret(network, web, bucket, options):
    attempts = {
        "does not exist": lambda: cg.read(f"http://me:hush@{web}/absent.csv?token=hush"),
        "web address": lambda: cg.save(network, f"http://me:hush@{web}/a.nc"),
        "No file matches": lambda: cg.read(f"{bucket}/*.csv", storage_options=options),
        "bucket exists": lambda: cg.save(network, "s3://mistyped/a.zarr", storage_options=options),
        "Check the URL": lambda: cg.save(network, "nothing://me:hush@host/a.nc"),
        "lacks a slash": lambda: cg.save(network, "s3:/bucket/a.nc"),
    }
    for cause, attempt in attempts.items():
        with pytest.raises(cg.InputError, match=cause) as error:
            attempt()
        assert "hush" not in str(error.value) and KEYS["secret"] not in str(error.value)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("s3://key:se/cret@bucket/a.nc", "s3://bucket/a.nc"),
        ("az://box/a.nc?sig=hush&x=1, then", "az://box/a.nc, then"),
        ("http://host:8080/a@b.csv", "http://host:8080/a@b.csv"),
        ("s3://bucket/202?.csv", "s3://bucket/202?.csv"),
    ],
)
def test_only_secrets_are_removed_from_a_url(text, shown):
    assert redact(text) == shown


def test_a_store_whose_replacement_was_interrupted_is_recognised(network, bucket, options, s3, monkeypatch):
    def interrupted(source, target, move=atomic_write._move):
        if "/time/" in str(target):
            raise KeyboardInterrupt
        move(source, target)

    store = f"{bucket}/a.zarr"
    cg.save(network, store, storage_options=options)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(atomic_write, "_move", interrupted)
        cg.save(network, store, storage_options=options)
    assert s3.exists(f"{store}/INCOMPLETE.txt") and not s3.exists(f"{store}/zarr.json")
    for open_store in (cg.load, cg.read):
        with pytest.raises(cg.InputError, match="interrupted"):
            open_store(store, storage_options=options)
    cg.save(network, store, storage_options=options)
    xr.testing.assert_equal(cg.load(store, storage_options=options), network)


def test_a_study_goes_from_a_bucket_to_a_bucket_with_its_working_copy_there(
    network, bucket, options, s3, tmp_path, monkeypatch
):
    cg.save(network, f"{bucket}/network.nc", storage_options=options)
    expected = cg.run_study(inputs=network, out=tmp_path / "local", **QUICK)
    monkeypatch.setattr("cyclogrid.core.tasks.MAX_SAMPLES_IN_MEMORY", 0)
    cg.run_study(inputs=f"{bucket}/network.nc", out=f"{bucket}/out", storage_options=options, **QUICK)
    scores = cg.load(f"{bucket}/out/scores.nc", storage_options=options)
    np.testing.assert_allclose(scores.rmse, expected.rmse, rtol=1e-5)
    files = s3.cat(s3.find(f"{bucket}/out"))
    assert sorted(name.split("/out/")[1] for name in files) == sorted(
        p.name for p in tmp_path.glob("local/*")
    )
    assert not [name for name, data in files.items() if b"made-up" in data]


def test_every_public_function_that_takes_a_path_takes_storage_options():
    functions = [getattr(cg, name) for name in cg.__all__ if name != "explore"]
    signatures = {
        each.__name__: str(inspect.signature(each)) for each in functions if inspect.isfunction(each)
    }
    with_paths = {name for name, text in signatures.items() if "PathName" in text}
    assert {"read", "save", "fit"} <= with_paths
    assert not [name for name in with_paths if "storage_options" not in signatures[name]]


def test_every_command_takes_urls_and_shows_and_stores_no_secret(make_network, command, web, tmp_path):
    network = make_network(stations=6, days=20)

    def table(**variables):
        frame = xr.Dataset(variables).reset_coords(drop=True).to_dataframe().tz_localize("UTC", level="time")
        return frame.reset_index()

    issued = table(forecast=network.ghi * 0.9).assign(issue_time=lambda rows: rows.time - pd.Timedelta("1h"))
    tables = {
        "data": table(ghi=network.ghi),
        "stations": network[["latitude", "longitude"]].to_dataframe().reset_index(),
        "clear-sky": table(clear_sky=1.1 * network.clear_sky).query("station != 'S2'"),
        "forecasts": issued,
        "weather": issued.rename(columns={"forecast": "ghi"}),
        "holidays": pd.DataFrame({"date": ["2023-03-05"]}),
        "sites": pd.DataFrame({"station": ["Farm"], "latitude": [39.6], "longitude": [-3.0]}),
    }
    link = {name: f"http://me:hush@{web}/{name}.csv?token=hush" for name in tables}
    for name, frame in tables.items():
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    with (tmp_path / "data.csv").open("a") as file:
        file.write("S0,2023-03-21 00:00:00+00:00,torn\n")

    def flags(*names):
        return " ".join(f"--{name} {link[name]}" for name in names)

    out, memory = f"memory://{tmp_path.name}", fsspec.filesystem("memory")
    memory.pipe(f"{out}/settings.toml", b'inputs = "network.zarr"\nmethods = "cliper"\nhorizons = "1h"')
    side = flags("clear-sky", "weather", "holidays")
    lines = [
        f"inspect {link['data']} {flags('stations')}",
        f"ingest {link['data']} {flags('stations')} --out {out}/network.zarr",
        f"run --config {out}/settings.toml {side} {flags('forecasts')} --out {out}/results",
        f"map {out}/results --variable mean_ghi --out {out}/map.png",
        f"fit --config {out}/settings.toml {side} --out {out}/model.nc",
        f"forecast {out}/model.nc {out}/network.zarr {flags('clear-sky', 'sites')} --out {out}/ahead.csv",
        f"synthetic --series 2 --length 300 --methods cliper --no-report --out {out}/synthetic",
    ]
    printed = "".join(result.out + result.err for result in map(command, lines))
    files = memory.cat(memory.find(out))
    assert {"map.png", "ahead.csv", "report.html", "damage.csv"} <= {name.split("/")[-1] for name in files}
    assert "hush" not in printed and not [name for name, data in files.items() if b"hush" in data]
