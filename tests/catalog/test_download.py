"""`download`, against a server on this machine."""

import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from click.testing import CliRunner

from ppl_faraday.catalog import download as fetching
from ppl_faraday.cli.catalogs import download
from ppl_faraday.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::ppl_faraday.FaradayWarning")


def run(command, *arguments):
    return CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)


CONTENT = b"hello\n"
BLOB_ID = "ce013625030ba8dba906f756967f9e9ca394464a"  # What `git hash-object` gives for CONTENT.


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        body = {"/wrong": b"other\n"}.get(self.path, CONTENT)
        self.send_response(404 if self.path == "/gone" else 200)
        self.send_header("Content-Length", str(len(body) + (self.path == "/cut")))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        """Keep the test output quiet."""


@pytest.fixture
def server(monkeypatch, tmp_path):
    """A loopback server that also stands in for the default address."""
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.url = [], f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
        monkeypatch.setattr(fetching, "_URL", f"{server.url}/catalogue")
        monkeypatch.setattr(fetching, "_BLOB_ID", BLOB_ID)
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        yield server
        server.shutdown()
        thread.join()


def test_download_is_cached_and_repairs_its_cache(server, tmp_path):
    cached = tmp_path / "ppl_faraday" / fetching.FILE_NAME
    assert run(download).stdout == run(download).stdout == f"{cached}\n"
    assert server.requests == ["/catalogue"]
    cached.write_bytes(b"damaged")
    run(download)
    assert cached.read_bytes() == CONTENT


def test_download_keeps_a_different_file_in_the_users_folder(server, tmp_path):
    (tmp_path / fetching.FILE_NAME).write_bytes(b"mine")
    with pytest.raises(InputError, match="exists but has the wrong hash"):
        run(download, "-o", tmp_path)
    assert (tmp_path / fetching.FILE_NAME).read_bytes() == b"mine"


@pytest.mark.parametrize(
    ("page", "cause"),
    [("wrong", "wrong hash"), ("gone", "404"), ("cut", "cannot download|wrong hash")],
)
def test_a_failed_download_leaves_nothing(server, tmp_path, page, cause):
    with pytest.raises(InputError, match=cause):
        run(download, "-o", tmp_path, "--url", f"{server.url}/{page}")
    assert not list(tmp_path.iterdir())
