"""TLS and the read-only token."""

import re
import ssl

import pytest
import trustme
from playwright.sync_api import expect

from stream_detector.config.root import Config
from stream_detector.core.batch import Reading
from stream_detector.core.errors import InputError
from stream_detector.core.series import Series
from stream_detector.demo.tour import Page
from stream_detector.web.http import tls
from stream_detector.web.http.guards import Guard
from tests.support.parts import wait_for
from tests.web.client import Api
from tests.web.local import LocalWorker

TOKENS = {"token": "may-change", "read_token": "may-look"}
READINGS = [Reading(Series("load", {"host": str(n)}), 1_700_000_000_000, 1.0) for n in range(8)]


@pytest.fixture
def authority(tmp_path):
    made = trustme.CA()
    made.cert_pem.write_to_path(tmp_path / "ca.pem")
    return made


def certified(authority, folder, *names):
    """Settings that serve a certificate for `names`, and trust its authority."""
    certificate = authority.issue_cert(*names)
    certificate.cert_chain_pems[0].write_to_path(folder / "cert.pem")
    certificate.private_key_pem.write_to_path(folder / "key.pem")
    files = {"tls_cert_file": "cert.pem", "tls_key_file": "key.pem", "tls_ca_file": "ca.pem"}
    return {setting: folder / name for setting, name in files.items()}


def trusting(authority):
    context = ssl.create_default_context()
    authority.configure_trust(context)
    context.check_hostname = False
    return context


@pytest.mark.parametrize(
    ("name", "changes", "problem"),
    [
        ("127.0.0.1", {}, None),
        ("workers.example", {"tls_server_name": "workers.example"}, None),
        ("workers.example", {}, "mismatch"),
        ("127.0.0.1", {"tls_ca_file": None}, "unable to get local issuer"),
    ],
)
def test_workers_ask_each_other_over_tls_and_verify(authority, tmp_path, name, changes, problem):
    http = certified(authority, tmp_path, name) | TOKENS | changes
    with (
        LocalWorker(tmp_path, [0], http=http) as first,
        LocalWorker(tmp_path, [1], http=http) as second,
    ):
        first.peers = {1: second.url}
        first.take(READINGS)
        second.take(READINGS)
        api = Api(first, TOKENS["read_token"], trusting(authority))
        status = api.get("status")
        if problem:
            assert status["missing_shards"] == [1]
            assert problem in status["problems"][0]["text"]
        else:
            assert (status["series"], status["problems"]) == (len(READINGS), [])
        with pytest.raises(ConnectionError):
            Api(first)


def test_the_demo_reaches_its_own_worker_whatever_the_certificate_names(authority, tmp_path):
    http = certified(authority, tmp_path, "workers.example") | TOKENS
    with LocalWorker(tmp_path, http=http) as worker:
        assert Page(worker.config).get("/api/v1/status")
        certified(authority, tmp_path, "workers.example")  # Another certificate than it serves.
        assert Page(worker.config).get("/api/v1/status") is None


def test_a_renewed_certificate_is_served_and_a_bad_one_is_not(authority, tmp_path, monkeypatch):
    monkeypatch.setattr(tls, "_RENEWAL_CHECK_SECONDS", 0.02)
    http = certified(authority, tmp_path, "127.0.0.1")
    with LocalWorker(tmp_path, http=http) as worker:
        api = Api(worker, tls=trusting(authority))
        first = ssl.get_server_certificate(worker.config.listen_address)
        authority.issue_cert("other").cert_chain_pems[0].write_to_path(http["tls_cert_file"])
        wait_for(lambda: api.get("status")["problems"], "the certificate to be refused")
        assert ssl.get_server_certificate(worker.config.listen_address) == first
        certified(authority, tmp_path, "127.0.0.1")
        wait_for(lambda: not api.get("status")["problems"], "the certificate to be taken")
        assert ssl.get_server_certificate(worker.config.listen_address) != first


@pytest.mark.parametrize(
    ("setting", "text", "error"),
    [
        ("tls_cert_file", None, "cannot read"),
        ("tls_cert_file", "words", "must be a PEM certificate chain"),
        ("tls_key_file", "words", "must hold its key"),
        ("tls_ca_file", None, "tls_ca_file: .* No such file"),
        ("tls_ca_file", "words", "holds no PEM certificate"),
    ],
)
def test_an_unusable_file_is_named(authority, tmp_path, setting, text, error):
    settings = Config(http=certified(authority, tmp_path, "127.0.0.1")).http
    path = getattr(settings, setting)
    path.write_text(text) if text else path.unlink()
    with pytest.raises(InputError, match=error):
        _ = tls.server_context(settings), tls.client_context(settings)


def test_the_read_token_may_ask_everything_and_change_nothing(tmp_path):
    with LocalWorker(tmp_path, http=TOKENS) as worker:
        reader, writer = Api(worker, TOKENS["read_token"]), Api(worker, TOKENS["token"])
        assert [api.get("access")["read_only"] for api in (reader, writer)] == [True, False]
        allowed = set()
        for path, operations in reader.document["paths"].items():
            for method in map(str.upper, operations):
                target = re.sub("[{}]", "", path)
                assert writer.send(method, target).status not in (401, 403), path
                worker.changes.clear()
                if reader.send(method, target).status != 403:
                    allowed.add(method if method == "GET" else path)
                assert worker.changes == []
        assert allowed == {"GET", "/api/v1/analyses"}


@pytest.mark.parametrize("token", [None, "same"])
def test_a_read_token_needs_another_that_allows_more(token):
    with pytest.raises(InputError, match="read_token needs"):
        Guard(Config(http={"read_token": "same"}), token, ())


def test_a_reader_sees_no_controls_until_signed_in_with_the_other_token(page, tmp_path):
    def sign_in(token):
        page.get_by_label("Token").fill(token)
        page.keyboard.press("Enter")

    with LocalWorker(tmp_path, http=TOKENS) as worker:
        page.goto(f"{worker.url}/#/rules")
        sign_in(TOKENS["read_token"])
        expect(page.get_by_role("link", name="Read-only")).to_be_visible()
        expect(page.get_by_role("link", name="Add rule")).to_be_hidden()
        post = "fetch('api/v1/events', {method: 'POST', body: '{}'}).then(r => r.status)"
        assert page.evaluate(post) == 403
        page.get_by_role("link", name="Read-only").click()
        sign_in(TOKENS["token"])
        page.get_by_role("link", name="Rules").click()
        expect(page.get_by_role("link", name="Add rule")).to_be_visible()
        assert page.evaluate(post) == 400
