import io
import socket
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

from cyclogrid.core.errors import InputError, InputWarning
from cyclogrid.reading.providers import fetch
from cyclogrid.reading.providers.fetch import fetch_inmet


def archive(text):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as content:
        content.writestr(zipfile.ZipInfo("station.CSV"), text * 500)
    return packed.getvalue()


class Archives(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        body = self.server.files.get(self.path, 404)
        if self.server.mishaps:
            self.wfile.write(self.server.mishaps.pop(0))
            return
        if isinstance(body, int):
            self.send_error(body)
            return
        self.send_response(200)
        self.send_header("Content-Length", str(len(body) + self.server.withheld))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def server(monkeypatch):
    """A server on this machine, which stands in for the default address in every test."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Archives) as local:
        local.files = {f"/{year}.zip": archive(str(year)) for year in (2022, 2023, 2024)}
        local.asked, local.withheld, local.url = [], 0, f"http://127.0.0.1:{local.server_port}"
        local.mishaps, local.pauses = [], []
        monkeypatch.setattr(fetch, "time", SimpleNamespace(sleep=local.pauses.append))
        monkeypatch.setattr(fetch, "INMET_URL", local.url)
        monkeypatch.delenv("CYCLOGRID_INMET_URL", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=local.serve_forever, args=[0.01], daemon=True).start()
        yield local
        local.shutdown()


@pytest.mark.parametrize(
    ("years", "expected"),
    [
        ("2022/2024", [2022, 2023, 2024]),
        ("2023", [2023]),
        (2023, [2023]),
        ("2024, 2022", [2022, 2024]),
        (range(2022, 2024), [2022, 2023]),
    ],
)
def test_each_year_arrives_byte_for_byte_and_in_silence(years, expected, tmp_path, capsys):
    paths = fetch_inmet(years, tmp_path / "new" / "folder")
    assert paths == sorted((tmp_path / "new" / "folder").iterdir())
    assert {path.name: path.read_bytes() for path in paths} == {
        f"{year}.zip": archive(str(year)) for year in expected
    }
    assert capsys.readouterr() == ("", "")


def test_the_argument_outranks_the_environment_which_outranks_the_default(server, tmp_path, monkeypatch):
    server.files = dict.fromkeys(["/variable/2022.zip", "/argument/2023.zip"], archive("x"))
    monkeypatch.setenv("CYCLOGRID_INMET_URL", f"{server.url}/variable/")
    fetch_inmet("2022", tmp_path)
    fetch_inmet("2023", tmp_path, base_url=f"{server.url}/argument")
    assert server.asked == list(server.files)


def test_an_archive_already_there_is_kept_until_a_refresh(server, tmp_path):
    (tmp_path / "2023.zip").write_bytes(archive("earlier"))
    assert fetch_inmet("2023", tmp_path)[0].read_bytes() == archive("earlier")
    assert not server.asked
    assert fetch_inmet("2023", tmp_path, refresh=True)[0].read_bytes() == archive("2023")


def test_half_an_archive_already_there_is_replaced_with_a_warning(tmp_path):
    (tmp_path / "2023.zip").write_bytes(archive("2023")[:900])
    with pytest.warns(InputWarning, match="downloaded again"):
        assert fetch_inmet("2023", tmp_path)[0].read_bytes() == archive("2023")


@pytest.mark.parametrize(
    ("body", "withheld", "cause"),
    [
        (archive("new")[:900], 500, "broke off"),
        (archive("new")[:900], 0, "not a whole zip"),
        (archive("new").replace(b"newnew", b"oldold", 1), 0, "damaged"),
        (archive(""), 0, "empty"),
        (b"<html>Under maintenance</html>", 0, "not a whole zip"),
        (503, 0, "status 503"),
    ],
    ids=["dropped", "cut short", "altered", "empty", "a web page", "server down"],
)
def test_a_broken_download_is_named_and_leaves_the_earlier_file(server, tmp_path, body, withheld, cause):
    (path,) = fetch_inmet("2023", tmp_path)
    server.files["/2023.zip"], server.withheld = body, withheld
    with pytest.raises(InputError, match=cause):
        fetch_inmet("2023", tmp_path, refresh=True)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == archive("2023")


@pytest.mark.parametrize(
    "mishap",
    [
        b"",
        b"HTTP/1.0 200 OK\r\nContent-Length: 5000\r\n\r\n" + archive("2023")[:900],
        b"HTTP/1.0 200 OK\r\n\r\n" + archive("2023")[:900],
        b"HTTP/1.0 503 Busy\r\n\r\n",
        b"HTTP/1.0 429 Slow down\r\nRetry-After: soon\r\n\r\n",
    ],
    ids=["no answer", "dropped", "dropped with no length stated", "busy", "too many requests"],
)
def test_a_passing_failure_is_tried_again_after_growing_pauses(server, tmp_path, mishap):
    server.mishaps = [mishap] * 3
    assert fetch_inmet("2023", tmp_path)[0].read_bytes() == archive("2023")
    assert server.pauses == [1, 3, 9]


def test_the_pause_that_a_server_asks_for_is_kept_up_to_a_minute(server, tmp_path):
    server.mishaps = [b"HTTP/1.0 503 Busy\r\nRetry-After: %d\r\n\r\n" % asked for asked in (20, 86400)]
    fetch_inmet("2023", tmp_path)
    assert server.pauses == [20, 60]


@pytest.mark.parametrize(("status", "requests"), [(503, 4), (403, 1), (404, 1)])
def test_only_a_busy_server_is_asked_again_and_not_for_ever(server, tmp_path, status, requests):
    server.files["/2023.zip"] = status
    with pytest.raises(InputError, match="4 tries" if requests > 1 else "mirror"):
        fetch_inmet("2023", tmp_path)
    assert len(server.asked) == requests


def test_a_missing_year_is_named_and_the_years_before_it_stay(server, tmp_path):
    del server.files["/2023.zip"]
    with pytest.raises(InputError, match="no archive for 2023"):
        fetch_inmet("2022/2023", tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["2022.zip"]


@pytest.mark.parametrize(("listening", "cause"), [(False, "Cannot connect"), (True, "no answer")])
def test_a_server_that_is_closed_or_silent_gets_a_message(tmp_path, monkeypatch, listening, cause):
    monkeypatch.setattr(fetch, "_TIMEOUT_SECONDS", 0.2)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        if listening:
            reserved.listen()
        with pytest.raises(InputError, match=cause):
            fetch_inmet("2023", tmp_path, base_url=f"http://127.0.0.1:{reserved.getsockname()[1]}")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("limit", ["MAX_DOWNLOAD_BYTES", "MAX_EXPANDED_BYTES"])
def test_an_archive_past_a_limit_is_refused(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(fetch, limit, 1000)
    with pytest.raises(InputError, match="the limit of"):
        fetch_inmet("2023", tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("years", ["", "last", "22/24", "2024/2022", "1990", "2022/2999", [], 2023.5])
def test_impossible_years_are_refused_before_any_request(server, tmp_path, years):
    with pytest.raises(InputError, match="`years=`"):
        fetch_inmet(years, tmp_path)
    assert not server.asked


def test_an_address_without_a_scheme_is_refused(server, tmp_path):
    with pytest.raises(InputError, match="starting with https://"):
        fetch_inmet("2023", tmp_path, base_url=server.url.removeprefix("http://"))


def test_an_output_that_is_a_file_is_refused_before_any_request(server, tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(InputError, match="Cannot write"):
        fetch_inmet("2023", tmp_path / "notes")
    assert not server.asked


def test_progress_shows_on_a_terminal_when_asked_for(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    fetch_inmet("2023", tmp_path, progress=True)
    assert "INMET 2023" in capsys.readouterr().err
