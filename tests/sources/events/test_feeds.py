import asyncio
import gzip
import threading
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from stream_detector.config.base import validated
from stream_detector.config.sources import Feed, SourceSettings
from stream_detector.core.errors import InputError, RunError
from stream_detector.core.times import HOUR_MS, format_time
from stream_detector.sources.events.base import SourceError
from stream_detector.sources.events.feeds import FeedSource
from stream_detector.sources.events.follow import follow_sources

NOW_MS = int(time.time()) * 1000


def rss(*entries):
    items = "".join(
        f"<item><guid>{title}</guid><title>{title}</title>"
        f"<pubDate>{formatdate(NOW_MS / 1000 - hours * 3600)}</pubDate></item>"
        for title, hours in entries
    )
    return f'<rss version="2.0"><channel>{items}</channel></rss>'.encode()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self)
        status, headers, body = self.server.pages[self.path]
        if status is None:
            self.server.over.wait()
            return
        if "ETag" in headers and self.headers["If-None-Match"] == headers["ETag"]:
            status, body = 304, b""
        self.send_response(status)
        for header in headers.items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body)


@pytest.fixture
def site(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.pages, server.requests, server.over = {}, [], threading.Event()
        server.url = f"http://127.0.0.1:{server.server_port}/"
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.over.set()
        server.shutdown()


def poll(site, folder, **settings):
    """The events of one poll, after a restart."""
    events = []

    async def submit(event):
        events.append(event)

    source = FeedSource(validated(Feed, {"url": site.url, **settings}), folder)
    asyncio.run(source.poll(submit, NOW_MS))
    return events


def test_an_entry_in_an_ambiguous_zone_is_left_out_until_the_feeds_zone_is_set(
    site, tmp_path, caplog
):
    in_india = formatdate(NOW_MS / 1000 + 5.5 * 3600, usegmt=True).replace("GMT", "IST")
    item = f"<item><title>Storm</title><pubDate>{in_india}</pubDate></item>"
    site.pages["/"] = 200, {}, f'<rss version="2.0"><channel>{item}</channel></rss>'.encode()
    assert poll(site, tmp_path) == []
    assert "unknown or ambiguous; set 'timezone'" in caplog.text
    assert [event.start for event in poll(site, tmp_path, timezone="Asia/Kolkata")] == [NOW_MS]


def test_fresh_entries_with_a_keyword_become_events_once(site, tmp_path):
    entries = [("STORM ahead", 1), ("Brainstorm", 1), ("Old storm", 30), ("A power  cut", 2)]
    modified = formatdate(0, usegmt=True)
    site.pages["/"] = 200, {"ETag": '"1"', "Last-Modified": modified}, rss(*entries)
    keywords = ["storm", "power cut"]
    first = poll(site, tmp_path, keywords=keywords)
    assert [event.title for event in first] == ["A power cut", "STORM ahead"]
    assert (first[1].kind, first[1].start, first[1].end) == ("news", NOW_MS - HOUR_MS, NOW_MS)

    assert poll(site, tmp_path, keywords=keywords) == []
    asked = site.requests[-1].headers
    assert (asked["If-None-Match"], asked["If-Modified-Since"]) == ('"1"', modified)

    site.pages["/"] = 200, {"ETag": '"2"'}, rss(("Second storm", 0), *entries)
    assert [event.title for event in poll(site, tmp_path, keywords=keywords)] == ["Second storm"]
    assert poll(site, tmp_path / "another worker", keywords=keywords)[:2] == first


def test_atom_with_markup_in_an_old_encoding(site, tmp_path):
    atom = f"""<?xml version="1.0" encoding="iso-8859-1"?>
    <feed xmlns="http://www.w3.org/2005/Atom">
      <entry><id>1</id><updated>{format_time(NOW_MS - HOUR_MS)}</updated>
        <title type="html">&lt;b&gt;Glätte&lt;/b&gt; &amp;amp; Schnee</title></entry>
      <entry><title>a &lt;b&gt; undated</title></entry>
    </feed>"""
    site.pages["/"] = 200, {"Content-Type": "application/atom+xml"}, atom.encode("latin-1")
    assert [(event.title, event.start) for event in poll(site, tmp_path)] == [
        ("Glätte & Schnee", NOW_MS - HOUR_MS),
        ("a <b> undated", NOW_MS),
    ]


def test_only_the_newest_of_too_many_are_taken(site, tmp_path):
    site.pages["/"] = 200, {}, rss(*((f"n{hours}", hours) for hours in range(10)))
    assert [event.title for event in poll(site, tmp_path, max_events=2)] == ["n1", "n0"]
    assert poll(site, tmp_path, max_events=2) == []


@pytest.mark.parametrize(
    ("page", "problem"),
    [
        ((500, {}, b""), "status 500"),
        ((200, {}, b""), "not an RSS or Atom feed"),
        ((200, {}, b"<html>Log in</html>"), "not an RSS or Atom feed"),
        ((200, {}, b" " * 5000), "larger than max_bytes"),
        ((200, {"Content-Encoding": "gzip"}, gzip.compress(b" " * 10**6)), "larger than"),
        ((200, {}, b'<!DOCTYPE rss [<!ENTITY a "aa">]>' + rss(("&a;", 0))), "XML entities"),
        ((302, {"Location": "/"}, b""), "more than 5 redirects"),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_bad_answers(site, tmp_path, page, problem):
    site.pages["/"] = page
    with pytest.raises(SourceError, match=problem):
        poll(site, tmp_path, max_bytes=4096)


def test_a_body_that_names_a_file_is_not_opened(site, tmp_path):
    (tmp_path / "local.xml").write_bytes(rss(("local", 0)))
    site.pages["/"] = 200, {}, bytes(tmp_path / "local.xml")
    with pytest.raises(SourceError, match="not an RSS"):
        poll(site, tmp_path)


def test_redirects_stay_on_the_configured_host(site, tmp_path):
    site.pages["/new"] = 200, {}, rss(("moved", 0))
    site.pages["/"] = 301, {"Location": "/new"}, b""
    assert len(poll(site, tmp_path)) == 1
    site.pages["/"] = 301, {"Location": f"http://localhost:{site.server_port}/new"}, b""
    with pytest.raises(SourceError, match="moved to http://localhost"):
        poll(site, tmp_path)
    assert [request.path for request in site.requests] == ["/", "/new", "/"]


def test_a_silent_server_is_given_up_on(site, tmp_path):
    site.pages["/"] = None, {}, b""
    with pytest.raises(SourceError, match="no answer in 100ms"):
        poll(site, tmp_path, timeout="100ms")


def test_only_http_is_fetched():
    with pytest.raises(InputError, match="url: it must be an http"):
        validated(Feed, {"url": "file:feed.xml"})


def test_failures_hold_up_no_other_source_and_lose_no_event(site, tmp_path, caplog):
    site.pages = {"/hangs": (None, {}, b""), "/?key=secret": (500, {}, b"")}
    site.pages["/"] = 200, {"ETag": '"1"'}, rss(("storm", 0))
    feeds = [{"url": site.url + path[1:], "interval": "1s", "timeout": "1h"} for path in site.pages]
    offered = []

    async def scenario():
        taken = asyncio.Event()

        async def submit(event):
            offered.append(event)
            if len(offered) == 1:
                raise RunError("the broker is away")
            taken.set()

        settings = validated(SourceSettings, {"feeds": feeds})
        following = asyncio.create_task(follow_sources(settings, tmp_path, submit))
        await taken.wait()
        following.cancel()
        await asyncio.wait([following])
        assert following.cancelled()

    asyncio.run(scenario())
    assert offered[0] == offered[1]
    assert caplog.text.count("status 500") == 1
    assert "secret" not in caplog.text
