"""A Dask cluster and an S3 server in processes of their own, on loopback."""

import contextlib
import functools
import json
import shlex
import socket
import subprocess
import sys
import time

import fsspec
import pytest
from distributed import Client

_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


KEYS = {"key": "made-up-key", "secret": "made-up-secret"}


@contextlib.contextmanager
def s3_server():
    """Yield the storage options of a server with an empty bucket named ``bucket``."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    line = [sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", str(port)]
    with contextlib.ExitStack() as stack:
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_ENDPOINT_URL", endpoint := f"http://127.0.0.1:{port}")
        stack.callback(stack.enter_context(subprocess.Popen(line, stderr=subprocess.DEVNULL)).kill)
        for _ in range(1200):
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                break
            time.sleep(0.1)
        options = KEYS | {"endpoint_url": endpoint}
        fsspec.filesystem("s3", **options).mkdir("bucket")
        yield options


@functools.cache
def can_hide_folders():
    with contextlib.suppress(OSError):
        return not subprocess.run(["unshare", "-Urm", "true"], capture_output=True).returncode
    return False


class Cluster(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        contact = folder / "scheduler.json"
        self.scheduler = self._start(["scheduler", "--port", "0", "--scheduler-file", str(contact)])
        for _ in range(1200):
            with contextlib.suppress(FileNotFoundError, json.JSONDecodeError):
                self.address = json.loads(contact.read_text())["address"]
                return
            time.sleep(0.1)
        self.close()
        raise TimeoutError("the scheduler did not start")

    def add_worker(self, hidden=(), **options):
        """Start a worker for which each hidden folder is an empty disk of its own."""
        words = ["worker", self.address, "--nthreads", "1", "--no-nanny", "--memory-limit", "2GiB"]
        return self._start(words, hidden, **options)

    def client(self, workers=1, **options):
        client = Client(self.address, timeout=60, **options)
        if workers:
            client.wait_for_workers(workers, timeout=120)
        return client

    def _start(self, words, hidden=(), **options):
        line = [sys.executable, "-m", f"distributed.cli.dask_{words[0]}", *words[1:], *_LOOPBACK]
        if hidden:
            mounts = "".join(f"mount -t tmpfs none {shlex.quote(str(folder))} && " for folder in hidden)
            line = ["unshare", "-Urm", "sh", "-c", mounts + 'exec "$@"', "sh", *line]
        process = self.enter_context(subprocess.Popen(line, stderr=subprocess.DEVNULL, **options))
        self.callback(process.kill)
        return process
