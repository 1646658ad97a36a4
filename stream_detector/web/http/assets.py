"""The web UI's files: its own, and the chart library from the wheel that ships it."""

import hashlib
from importlib.metadata import distribution
from pathlib import Path

from aiohttp import web

_PAGE = Path(__file__).parents[1] / "page"
_TYPES = {
    ".html": "text/html",
    ".js": "text/javascript",
    ".css": "text/css",
    ".svg": "image/svg+xml",
}
_CHART_FILES = {"uplot.js": "uPlot.iife.js", "uplot.css": "uPlot.min.css"}


def asset_routes() -> list[web.RouteDef]:
    """A route for each file. No request's path is ever looked up on the disk."""
    paths = {"/": _PAGE / "index.html"}
    for path in _PAGE.rglob("*"):
        if path.suffix in _TYPES and path.suffix != ".html":
            paths[f"/static/{path.relative_to(_PAGE).as_posix()}"] = path
    wheel = distribution("uplot-python")
    for name, shipped in _CHART_FILES.items():
        paths[f"/static/vendor/{name}"] = Path(str(wheel.locate_file(f"uplot/static/{shipped}")))
    return [_asset_route(url, path) for url, path in paths.items()]


def _asset_route(url: str, path: Path) -> web.RouteDef:
    body = path.read_bytes()
    headers = {"ETag": f'"{hashlib.sha256(body).hexdigest()[:20]}"', "Cache-Control": "no-cache"}

    async def send(request: web.Request) -> web.Response:
        if request.headers.get("If-None-Match") == headers["ETag"]:
            return web.Response(status=304, headers=headers)
        kind = _TYPES[path.suffix]
        return web.Response(body=body, headers=headers, content_type=kind, charset="utf-8")

    return web.get(url, send)
