"""What each kind of receiver is sent, checked by a real one."""

import base64
import json
import re

import pytest
import standardwebhooks
from aiosmtpd.smtp import AuthResult

from stream_detector.config.base import FieldError
from stream_detector.config.root import load_config
from stream_detector.core.times import DAY_MS, HOUR_MS, MINUTE_MS, parse_time
from stream_detector.notify.notifier import wall_clock_ms
from tests.support.outputs import NOON, alert, anomaly
from tests.support.parts import free_port, wait_for
from tests.support.receivers import Alertmanager, Hook, Mailbox, server_tls

MARKUP = "<!channel> & `@here` <https://a.example|*b*>\r\nBcc: c@example.com =?utf-8?q?=0A?= é"
SECRET = "whsec_" + base64.b64encode(b"twenty-four bytes of key").decode()


def storm(count=2000):
    return [
        alert(f"i{n}", NOON, labels={"shop": f"{n}"}, significance=1 + n / 100)
        for n in range(count)
    ]


def test_a_webhook_is_signed_so_that_the_reference_library_accepts_it(timeline, hook, tmp_path):
    (tmp_path / "secret").write_text(SECRET + "\n")
    table = {"url": hook.url, "secret_file": tmp_path / "secret", "token": "t0ken"}
    line = timeline(wall_clock_ms(), webhooks={"hook": table})
    message = alert("i1", line.now, labels={"shop": MARKUP})
    line.publish(message)
    line.run(6)
    (request,) = hook.requests
    body = standardwebhooks.Webhook(SECRET).verify(request.body, request.headers)
    assert body["alerts"] == [message.body | {"url": "https://page.example/#/incidents/i1"}]
    assert request.headers["Authorization"] == "Bearer t0ken"
    with pytest.raises(standardwebhooks.WebhookVerificationError):
        standardwebhooks.Webhook(SECRET).verify(request.body + b" ", request.headers)


def test_https_needs_a_trusted_certificate(timeline, tmp_path, caplog, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with Hook(server_tls(tmp_path / "ca.pem")) as hook:
        trusting = {"url": f"{hook.url}/trusting", "ca_file": tmp_path / "ca.pem"}
        line = timeline(webhooks={"trusting": trusting, "wary": {"url": f"{hook.url}/wary"}})
        line.publish(alert("i1", NOON))
        line.run(6)
    assert [request.path for request in hook.requests] == ["/trusting"]
    assert re.search("webhooks.wary: TLS failed.*certificate verify failed", caplog.text)


def test_failures_are_explained_without_the_secret_url(timeline, hook, caplog):
    hook.status, hook.headers = 307, {"Location": f"{hook.url}/elsewhere"}
    with Hook() as mute:
        mute.answering.clear()
        hooks = {
            "moved": {"url": f"{hook.url}/s3cret"},
            "mute": {"url": f"{mute.url}/s3cret", "timeout": "200ms"},
            "gone": {"url": f"http://user:s3cret@127.0.0.1:{free_port()}/s3cret"},
        }
        line = timeline(webhooks=hooks)
        line.publish(alert("i1", NOON))
        line.run(6)
    assert "moved: it answered HTTP 307" in caplog.text
    assert "mute: no answer within 0.2 s" in caplog.text
    assert "gone: cannot connect: Connection refused" in caplog.text
    assert "s3cret" not in caplog.text
    assert len(hook.requests) == 1


def test_a_secret_comes_from_a_variable_and_is_never_shown(tmp_path, monkeypatch):
    (tmp_path / "c.toml").write_text('[report.webhooks.chat]\nformat = "slack"\n')
    monkeypatch.setenv("STREAM_DETECTOR_REPORT__WEBHOOKS__CHAT__URL", "https://a.example/s3cret")
    config = load_config(tmp_path / "c.toml")
    assert config.report.webhooks["chat"].url.get_secret_value() == "https://a.example/s3cret"
    assert "s3cret" not in repr(config) + config.model_dump_json()


SMTP = {"host": "localhost", "sender": "a@example.com", "to": ["b@example.com"]}
URL = "http://127.0.0.1:1"


@pytest.mark.parametrize(
    ("kind", "table", "problem"),
    [
        ("webhooks", {}, "'url' or 'url_file' is needed"),
        ("webhooks", {"url": "ftp://s3cret"}, r"webhooks.x.url: not an http"),
        ("webhooks", {"url_file": "/no/such/file"}, "url_file: /no/such/file: No such file"),
        ("webhooks", {"url": URL, "url_file": "f"}, "not both"),
        ("webhooks", {"url": URL, "token": "s3cret\nX: y"}, "token: must hold one line"),
        ("webhooks", {"url": URL, "secret": "whsec_s3cret!"}, "must be base64"),
        ("webhooks", {"url": "http://u:s3cret@127.0.0.1:1", "token": "t"}, "holds a login"),
        ("alertmanagers", {"urls": ["http://u:s3cret@a.example"]}, "may not hold a login"),
        ("alertmanagers", {"urls": [URL], "username": "u"}, "go together"),
        ("pagerduty", {}, "'routing_key' or 'routing_key_file' is needed"),
        ("pagerduty", {"routing_key": "s3cret", "send": "heartbeats"}, "is not 'situations'"),
        ("mail", SMTP | {"to": ["b@example.com\nBcc: c"]}, r"to\[0\]: .* not a mail address"),
        ("mail", SMTP | {"security": "none", "username": "u", "password": "s3cret"}, "clear"),
    ],
)
def test_wrong_settings_are_named_at_the_start(timeline, kind, table, problem):
    with pytest.raises(FieldError, match=problem) as refusal:
        timeline(**{kind: {"x": table}})
    assert "s3cret" not in str(refusal.value)


def test_slack_gets_users_text_as_text(timeline, hook):
    line = timeline(webhooks={"chat": {"url": hook.url, "format": "slack"}})
    line.publish(alert("i1", NOON, metric=MARKUP, labels={"a": MARKUP}, reason=MARKUP, rule=MARKUP))
    line.run(6)
    (message,) = hook.taken
    link = "<https://page.example/#/incidents/i1|open the incident>"
    assert re.findall("<[^>]*>", json.dumps(message)) == [link, link]
    assert "@here" not in re.sub("`[^`]*`", "", message["text"])
    section, context = message["blocks"]
    assert section["text"]["type"] == "plain_text"
    assert "&lt;!channel&gt; &amp; `@here`" in section["text"]["text"]
    assert "channel" not in json.dumps(context)


def test_a_storm_is_one_slack_message_and_one_mail_with_the_worst_first(timeline, hook):
    with Mailbox() as mailbox:
        chat = {"chat": {"url": hook.url, "format": "slack"}}
        line = timeline(webhooks=chat, mail=mailbox.table())
        line.publish(*storm(), alert("db", NOON, metric="&" * 2000, severity="critical"))
        line.run()
    (message,), (mail,) = hook.taken, mailbox.mails
    texts = [block["text"]["text"] for block in message["blocks"] if "text" in block]
    assert len(message["blocks"]) <= 50
    assert max(map(len, texts)) <= 3000
    assert texts[2].startswith("Warning: orders{shop=1999}\n412 is 64% below")
    assert texts[-1] == "and 1,991 more in orders"
    assert mail["Subject"].startswith("[detector] Critical: 2,001 firing in orders (2,000), &&")
    assert "and 1,951 more in orders" in mail.get_content()


def test_mail_says_what_happened_and_that_it_ended(timeline):
    with Mailbox() as mailbox:
        line = timeline(mail=mailbox.table())
        line.publish(alert("i1", NOON, labels={"region": "eu"}))
        line.run()
        line.publish(alert("i1", NOON, NOON + 5 * MINUTE_MS, labels={"region": "eu"}))
        line.run()
    firing, resolved = mailbox.mails
    assert firing["Subject"] == "[detector] Warning: orders{region=eu}"
    assert firing.get_content().splitlines() == [
        "Warning: orders{region=eu}",
        "  412 is 64% below the 1,150 usual for Tuesday 14:00",
        "  began 2026-03-10 12:00:00 UTC",
        "  https://page.example/#/incidents/i1",
    ]
    assert resolved["Subject"] == "[detector] Resolved: orders{region=eu}"
    assert "14:00; back to normal" in resolved.get_content()


def test_a_label_cannot_add_a_header_or_a_line_to_mail(timeline):
    with Mailbox() as mailbox:
        line = timeline(mail=mailbox.table())
        line.publish(alert("i1", NOON, labels={"a": MARKUP}, reason=f"\r\n.\r\n{MARKUP}"))
        line.run(6)
    (mail,) = mailbox.mails
    assert mailbox.recipients == [["ops@example.com"]]
    assert "Bcc" not in mail
    assert mail["Subject"].endswith("Bcc: c@example.com = ?utf-8?q?=0A?= é}")
    assert len(mail.get_content().splitlines()) == 4


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("security", ["starttls", "tls"])
def test_mail_logs_in_over_tls(timeline, tmp_path, caplog, security):
    def authenticate(_server, _session, _envelope, _mechanism, login):
        return AuthResult(success=login.password == b"s3cret", handled=False)

    tls = server_tls(tmp_path / "ca.pem")
    options = {
        "starttls": {"tls_context": tls, "require_starttls": True},
        "tls": {"ssl_context": tls, "auth_require_tls": False},
    }[security]
    with Mailbox(authenticator=authenticate, auth_required=True, **options) as mailbox:
        login = {"security": security, "username": "u", "ca_file": tmp_path / "ca.pem"}
        for password in ("wr0ng", "s3cret"):
            line = timeline(mail=mailbox.table(password=password, **login))
            line.publish(alert(password, NOON))
            line.run(6)
    (mail,) = mailbox.mails
    assert "incidents/s3cret" in mail.get_content()
    assert "mail.ops: it refused the login (SMTP 535)" in caplog.text
    assert "wr0ng" not in caplog.text


def test_mail_is_not_sent_in_the_clear_to_a_server_without_starttls(timeline, caplog):
    with Mailbox() as mailbox:
        line = timeline(mail=mailbox.table(security="starttls"))
        line.publish(alert("i1", NOON))
        line.run(6)
    assert mailbox.mails == []
    assert "STARTTLS" in caplog.text


def statuses(hook):
    return [each["status"] for body in hook.taken for each in body["alerts"]]


def test_every_alertmanager_fires_and_resolves_whatever_the_event_time(timeline, hook, tmp_path):
    with Alertmanager(tmp_path / "a", hook.url) as first, Alertmanager(tmp_path / "b") as second:
        table = {"urls": [first.url, second.url + "/"], "labels": {"team": "shop"}}
        line = timeline(wall_clock_ms() - 3000, alertmanagers={"main": table})
        labels = {"k8s.pod": MARKUP, "severity": "mine", "2xx": "y", "empty": ""}
        started = line.now - 2 * DAY_MS
        line.publish(alert("i1", started, labels=labels), anomaly(line.now))
        line.publish(alert("ahead", line.now + HOUR_MS, metric="fast clock"))
        line.run(1)
        for instance in (first, second):
            shown = {each["annotations"]["incident"]: each for each in instance.alerts()}
            assert shown.keys() == {"i1", "ahead"}
            assert shown["i1"]["labels"] == {
                "alertname": "anomaly",
                "detector": "detector",
                "metric": "orders",
                "severity": "warning",
                "team": "shop",
                "k8s_pod": MARKUP,
                "exported_severity": "mine",
                "_2xx": "y",
            }
            assert shown["i1"]["annotations"]["expected"] == "1150"
            assert shown["i1"]["generatorURL"] == "https://page.example/#/incidents/i1"
        wait_for(lambda: "firing" in statuses(hook), "Alertmanager to page")

        line.publish(alert("i1", started, started + HOUR_MS, labels=labels))
        line.publish(
            alert("ahead", line.now + HOUR_MS, line.now + 2 * HOUR_MS, metric="fast clock")
        )
        line.run(1)
        assert first.alerts() == second.alerts() == []
        wait_for(lambda: "resolved" in statuses(hook), "Alertmanager to say that it is over")


def test_alertmanager_pages_for_an_incident_that_it_missed_unless_a_peer_did(
    timeline, hook, tmp_path
):
    late, lone = Alertmanager(tmp_path / "late"), Alertmanager(tmp_path / "lone", hook.url)
    with Hook() as peer:
        clusters = {"pair": {"urls": [peer.url, late.url]}, "lone": {"urls": [lone.url]}}
        line = timeline(wall_clock_ms() - HOUR_MS, alertmanagers=clusters)
        line.publish(alert("i1", line.now))
        line.run(2)
        line.publish(alert("i1", line.now - 2000, line.now))
        line.run(2)
        with late, lone:
            line.now = wall_clock_ms()
            line.run(1)
            assert late.alerts() == []
            wait_for(lambda: "firing" in statuses(hook), "Alertmanager to page")


def test_alertmanager_is_reminded_of_what_fires_before_it_would_forget(timeline, hook):
    login = {"username": "u", "password": "p"}
    line = timeline(alertmanagers={"main": {"urls": [hook.url], **login}})
    line.publish(alert("i1", NOON), alert("held", NOON - 300 * DAY_MS, metric="history"))
    line.run(1)
    hook.requests.clear()
    line.run(130)
    ends = [parse_time(only["endsAt"]) - NOON for (only,) in hook.taken]
    assert ends == [5 * MINUTE_MS, 6 * MINUTE_MS]
    assert hook.requests[0].headers["Authorization"] == "Basic dTpw"
    line.publish(alert("i1", NOON, line.now))
    line.run(130)
    assert len(hook.requests) == 3


def test_the_end_of_one_incident_does_not_end_the_next_of_that_series(timeline, hook):
    line = timeline(alertmanagers={"main": {"urls": [hook.url]}})
    line.publish(alert("first", NOON))
    line.run(1)
    line.publish(alert("second", line.now), alert("first", NOON, line.now))
    line.run(1)
    assert [each["annotations"]["incident"] for each in hook.taken[-1]] == ["second"]


def test_alerts_that_differ_stay_apart_in_alertmanager(timeline, tmp_path):
    names = ["地域", "区域", "a_地", "a_5730_"]
    with Alertmanager(tmp_path / "a") as alertmanager:
        line = timeline(wall_clock_ms(), alertmanagers={"main": {"urls": [alertmanager.url]}})
        line.publish(*(alert(name, line.now, labels={name: "x"}) for name in names))
        line.publish(alert("value", line.now), alert("total", line.now, granularity="day"))
        line.run(1)
        shown = {each["annotations"]["incident"]: each["labels"] for each in alertmanager.alerts()}
    assert shown.keys() == {*names, "value", "total"}
    assert shown["地域"]["U___5730__57df_"] == "x"
