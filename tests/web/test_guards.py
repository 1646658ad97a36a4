"""What keeps other web sites and other hosts out. The token is in test_cluster.py."""

import http.server
import threading

import pytest

from stream_detector.config.addresses import advertised_url
from stream_detector.config.root import Config
from stream_detector.core.errors import InputError
from stream_detector.web.http.guards import load_token
from tests.support.parts import cli


@pytest.mark.parametrize("listen", ["0.0.0.0:6066", "[::]:6066", "192.0.2.1:6066", "worker:6066"])
def test_off_loopback_there_must_be_a_token_or_a_waiver(listen):
    with pytest.raises(InputError, match="needs a token"):
        load_token(Config(listen=listen))
    assert load_token(Config(listen=listen, http={"token": "secret"})) == "secret"
    assert load_token(Config(listen=listen, http={"allow_unauthenticated": True})) is None


@pytest.mark.parametrize("listen", ["127.0.0.1:6066", "[::1]:6066", "localhost:6066"])
def test_on_loopback_there_need_be_no_token(listen):
    assert load_token(Config(listen=listen)) is None
    assert advertised_url(Config(listen=listen)) == f"http://{listen}"


def test_the_worker_does_not_start_open_to_other_hosts(kafka, tmp_path):
    flags = ["--broker", kafka.address, "--listen", "0.0.0.0:0", "--state-dir", tmp_path]
    done = cli("run", *flags, timeout=120)
    assert done.returncode == 2
    assert "STREAM_DETECTOR_HTTP__TOKEN" in done.stderr


def test_a_token_file_must_exist_and_hold_one(tmp_path):
    config = Config(http={"token_file": tmp_path / "token"})
    with pytest.raises(InputError, match="No such file"):
        load_token(config)
    (tmp_path / "token").write_text("\n")
    with pytest.raises(InputError, match="must be 1 to"):
        load_token(config)
    (tmp_path / "token").write_text("secret\n")
    assert load_token(config) == "secret"


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "rebound.example:6066"}, 403),
        ({"Host": "127.0.0.1.rebound.example"}, 403),
        ({"Host": "localhost:6066"}, 200),
        ({"Host": "[::1]:6066"}, 200),
        ({"Host": "detector.example"}, 200),
        ({"Origin": "https://other.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "http://localhost:6066", "Host": "localhost:6066"}, 200),
        ({"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "script"}, 403),
        ({"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "empty"}, 403),
    ],
)
def test_requests_that_another_site_caused_are_refused(api, headers, status):
    assert api.call("GET", "series", headers=headers, limit=1).status == status
    assert api.send("GET", "/healthz", headers=headers).status == 200


@pytest.fixture
def other_site():
    """An empty page on another port, which to a browser is another origin."""

    class Blank(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Blank) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


def test_in_a_browser_another_site_can_link_but_neither_read_nor_write(
    browser, api, watching, other_site, name
):
    script = """async ([url, metric]) => {
        const body = JSON.stringify({ metric, value: 1 });
        const request = { method: "POST", mode: "no-cors", body };
        await fetch(`${url}/api/v1/values`, request).catch(() => null);
        return fetch(`${url}/api/v1/series`).then(() => "read", () => "refused");
    }"""
    with browser.new_context() as context:
        tab = context.new_page()
        tab.goto(other_site)
        assert tab.evaluate(script, [api.worker.url, name]) == "refused"
        with tab.expect_navigation() as navigation:
            tab.evaluate("url => { location.href = url }", api.worker.url)
        assert navigation.value.status == 200
    assert name not in [value["metric"] for value in watching.read("submitted")]


@pytest.mark.parametrize("path", ["/table/", "/router/", "/graph/", "/static/../server.py"])
def test_there_are_no_other_routes(api, path):
    answer = api.send("GET", path)
    assert (answer.status, answer.body["field"]) == (404, None)


def test_the_page_may_load_only_its_own_files(api):
    policy = api.send("GET", "/").headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy
    assert "frame-ancestors 'none'" in policy
    assert "unsafe" not in policy
