"""Real receivers on loopback: an HTTP server, an SMTP server and Alertmanager."""

import contextlib
import email
import email.policy
import json
import ssl
import subprocess
import threading
import urllib.request
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

import pytest
import trustme
from aiosmtpd.controller import Controller

from tests.support.parts import free_port, program, wait_for

_direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def get_json(url):
    """The answer, or None while nothing answers there."""
    with contextlib.suppress(OSError), _direct.open(url, timeout=60) as answer:
        return json.load(answer)
    return None


def server_tls(ca_file):
    """A context for a server on 127.0.0.1, signed by a new authority that `ca_file` holds."""
    authority = trustme.CA()
    authority.cert_pem.write_to_path(ca_file)
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    return context


class Request(NamedTuple):
    path: str
    headers: dict
    body: bytes
    status: int


class Hook:
    """Records what is posted to it. Set `status` and `headers` to change its answer.

    `status` may be a function of the request's body.
    """

    def __init__(self, tls=None):
        self.requests, self.status, self.headers = [], 200, {}
        self.answering = threading.Event()
        self.answering.set()
        hook = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(int(self.headers["Content-Length"]))
                status = hook.status(body) if callable(hook.status) else hook.status
                request = Request(self.path, dict(self.headers), body, status)
                hook.requests.append(request)
                hook.answering.wait()
                with contextlib.suppress(OSError):
                    self.send_response(request.status)
                    for header in {"Content-Length": "0", **hook.headers}.items():
                        self.send_header(*header)
                    self.end_headers()

            def log_message(self, *_):
                pass

        self.server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        if tls:
            self.server.socket = tls.wrap_socket(self.server.socket, server_side=True)
        self.url = f"http{'s' if tls else ''}://127.0.0.1:{self.server.server_port}"

    @property
    def taken(self):
        """The JSON of each request that it accepted."""
        return [json.loads(request.body) for request in self.requests if request.status < 300]

    @property
    def alerts(self):
        """The incident and status of each alert that it accepted."""
        return [(a["incident"], a["status"]) for body in self.taken for a in body["alerts"]]

    @property
    def situations(self):
        """The situation and status of each situation's message that it accepted."""
        return [(s["situation"], s["status"]) for body in self.taken for s in body["situations"]]

    def __enter__(self):
        threading.Thread(target=self.server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.answering.set()
        self.server.shutdown()
        self.server.server_close()


class PagerDuty(Hook):
    """The Events API v2 as its documentation describes it. `opened` has every alert."""

    KEY = "0123456789abcdef" * 2

    def __init__(self):
        super().__init__()
        self.status, self.opened, self.open = self._enqueue, [], {}

    def _enqueue(self, body):
        event = json.loads(body)
        key, action, payload = event["dedup_key"], event["event_action"], event.get("payload", {})
        if len(body) > 512_000 or event["routing_key"] != self.KEY or len(key) > 255:
            return 400
        if action == "resolve":
            self.open.pop(key, None)
            return 202
        if not (
            action == "trigger"
            and 0 < len(payload.get("summary", "")) <= 1024
            and payload.get("source")
            and payload.get("severity") in ("critical", "error", "warning", "info")
            and all(link.get("href") for link in event.get("links", ()))
        ):
            return 400
        if key not in self.open:
            self.open[key] = []
            self.opened.append(self.open[key])
        self.open[key].append(event)
        return 202


class Mailbox:
    """An SMTP server. `options` are aiosmtpd's. `refusals` has its answers to some addresses."""

    def __init__(self, **options):
        self.mails, self.recipients, self.port = [], [], free_port()
        self.refusals = {}
        self.controller = Controller(
            self, "127.0.0.1", self.port, server_hostname="localhost", ready_timeout=60, **options
        )

    async def handle_RCPT(self, _server, _session, envelope, address, _options):  # noqa: N802
        if address not in self.refusals:
            envelope.rcpt_tos.append(address)
        return self.refusals.get(address, "250 OK")

    def subjects(self, address):
        """The subject of each mail that reached `address`."""
        mails = zip(self.mails, self.recipients, strict=True)
        return [mail["Subject"] for mail, recipients in mails if address in recipients]

    def table(self, **more):
        """The settings of a mail receiver that uses this server."""
        address = {"host": "127.0.0.1", "port": self.port, "security": "none"}
        return {"ops": address | {"sender": "d@example.com", "to": ["ops@example.com"]} | more}

    async def handle_DATA(self, _server, _session, envelope):  # noqa: N802
        self.recipients.append(envelope.rcpt_tos)
        self.mails.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"

    def __enter__(self):
        self.controller.start()
        return self

    def __exit__(self, *_):
        self.controller.stop()


class Alertmanager:
    """One instance with clustering off. It passes alerts on to `forward_to`, or uses `config`."""

    def __init__(self, folder, forward_to=None, config=None):
        self.folder, self.address = folder, f"127.0.0.1:{free_port()}"
        self.url = f"http://{self.address}"
        self.config = config or folder / "alertmanager.yml"
        folder.mkdir(exist_ok=True)
        if config is None:
            route = {"receiver": "hook", "group_wait": "0s", "group_interval": "1s"}
            hooks = [{"url": forward_to}] if forward_to else []
            receivers = [{"name": "hook", "webhook_configs": hooks}]
            self.config.write_text(json.dumps({"route": route, "receivers": receivers}))

    def alerts(self):
        """The alerts that fire now."""
        return get_json(f"{self.url}/api/v2/alerts")

    def __enter__(self):
        command = [
            program("prometheus-alertmanager", "alertmanager"),
            f"--config.file={self.config}",
            f"--storage.path={self.folder}",
            f"--web.listen-address={self.address}",
            "--cluster.listen-address=",
            "--log.level=error",
        ]
        self.process = subprocess.Popen(command)
        wait_for(lambda: self.process.poll() or self.alerts() is not None, "Alertmanager")
        assert self.process.poll() is None
        return self

    def __exit__(self, *_):
        self.process.terminate()
        self.process.wait()


@pytest.fixture
def hook(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with Hook() as hook:
        yield hook
