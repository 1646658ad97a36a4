"""A digest as a message for Slack's incoming webhooks.

Slack shows `blocks`, where users' text is plain. Compatible servers that know no blocks show
`text`, where it stands in code spans. In neither can a label mention anyone or pose as a link.
"""

from typing import Any

from stream_detector.notify.render import Digest

MAX_ENTRIES = 10
_MAX_BLOCK_CHARACTERS = 3000


def slack_message(digest: Digest, detector: str) -> dict[str, Any]:
    """The JSON to post."""
    lines = [_code(digest.headline)]
    blocks = [_section(digest.headline)] if len(digest.entries) > 1 else []
    for entry in digest.entries:
        footer = f"{entry.times} · <{_escaped(entry.link)}|open the {entry.noun}>"
        texts = (entry.subject, entry.reason, *entry.details)
        lines.append(f"{entry.state}: {' '.join(map(_code, texts))} {footer}")
        blocks += [_section(f"{entry.state}: " + "\n".join(texts)), _context(footer)]
    if digest.rest:
        footer = f"<{_escaped(digest.link)}|open {detector}>"
        lines.append(f"{_code(digest.rest)} {footer}")
        blocks += [_section(digest.rest), _context(footer)]
    text = "\n".join(lines if len(digest.entries) > 1 else lines[1:])
    return {"text": text, "blocks": blocks, "unfurl_links": False, "unfurl_media": False}


def _escaped(text: str) -> str:
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def _code(text: str) -> str:
    return "`" + _escaped(text.replace("`", "'")) + "`"


def _section(text: str) -> dict[str, Any]:
    shown = _escaped(text)[:_MAX_BLOCK_CHARACTERS]
    return {"type": "section", "text": {"type": "plain_text", "text": shown, "emoji": False}}


def _context(markup: str) -> dict[str, Any]:
    return {"type": "context", "elements": [{"type": "mrkdwn", "text": markup, "verbatim": True}]}
