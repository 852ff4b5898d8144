"""The dashboard on HTTP: who may ask, and at which addresses."""

import ipaddress
import json
import secrets
import socket
from collections.abc import Awaitable, Callable, Sequence
from importlib.resources import files
from urllib.parse import urlsplit

import uvicorn
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.base import BaseHTTPMiddleware
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route

from qw_bluesky.display.pages.dashboard import FIELDS, Dashboard

_SHORTEST_TOKEN = 12
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "img-src 'self' data:; style-src 'unsafe-inline'; form-action 'self'; base-uri 'none'; "
    "frame-ancestors 'none'",
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class PageServer:
    """Takes its port when it is made, and answers from `serve` on.

    With a `token`, each request must bring it. Only loopback may do without one.
    """

    def __init__(self, host: str, port: int, token: str | None, names: Sequence[str] = ()) -> None:
        is_local = _is_loopback(host)
        if token is None and not is_local:
            raise ValueError(
                f"Other computers can reach {host}, so the dashboard needs a token. "
                f"Set one, as in: export QW_DASHBOARD_TOKEN={secrets.token_urlsafe(16)}"
            )
        if token is not None and not _is_token(token):
            raise ValueError(f"A token is {_SHORTEST_TOKEN} or more letters, digits, '-' and '_'.")
        try:
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            self._socket = socket.create_server((host, port), family=family)
        except OSError as error:
            raise ValueError(
                f"The dashboard cannot listen on {host}, port {port}: {error.strerror}. "
                "Choose another with --port."
            ) from None
        own = [] if is_local else [socket.gethostname(), socket.getfqdn()]
        self._names = {name.lower() for name in ("localhost", host, *own, *names)}
        self._token, self._port = token, self._socket.getsockname()[1]
        self._host = socket.gethostname() if host in ("0.0.0.0", "::") else host

    @property
    def url(self) -> str:
        host = f"[{self._host}]" if ":" in self._host else self._host
        return f"http://{host}:{self._port}/" + (f"?token={self._token}" if self._token else "")

    def serve(self, dashboard: Dashboard) -> None:
        """Until SIGINT or SIGTERM."""
        app = Starlette(
            routes=_routes(dashboard),
            middleware=[Middleware(BaseHTTPMiddleware, self._guard)],
            exception_handlers={KeyError: _not_found},
        )
        settings = uvicorn.Config(
            app, log_level="warning", lifespan="off", ws="none", timeout_graceful_shutdown=2
        )
        uvicorn.Server(settings).run([self._socket])

    async def _guard(
        self, request: Request, answer: Callable[[Request], Awaitable[Response]]
    ) -> Response:
        cookie = f"qw_token_{self._port}"  # a host's ports share their cookies
        offered = [
            request.query_params.get("token", ""),
            request.cookies.get(cookie, ""),
            request.headers.get("authorization", "").removeprefix("Bearer "),
        ]
        response: Response
        if not self._is_own_name(request):
            response = PlainTextResponse("This dashboard does not go by that name.", 400)
        elif self._token is None:
            response = await answer(request)
        elif any(secrets.compare_digest(each.encode(), self._token.encode()) for each in offered):
            response = await answer(request)
            response.set_cookie(cookie, self._token, httponly=True, samesite="lax")
        else:
            response = PlainTextResponse("Open the address with ?token= that it printed.", 401)
        response.headers.update(_HEADERS)
        return response

    def _is_own_name(self, request: Request) -> bool:
        """A web site can point a name of its own at this computer, to read through a browser."""
        try:
            name = urlsplit(f"//{request.headers.get('host', '')}").hostname or ""
        except ValueError:
            return False
        return name in (*self._names, request.scope["server"][0]) or _is_loopback(name)


def _routes(dashboard: Dashboard) -> list[Route]:
    script = files("qw_bluesky.display.pages").joinpath("dashboard.js").read_bytes()

    def filters(request: Request) -> dict[str, str]:
        given = {name: request.query_params.get(name, "").strip() for name in FIELDS}
        return {name: text for name, text in given.items() if text}

    def update(request: Request) -> Response:
        news = dashboard.news(filters(request), request.query_params.get("seen", ""))
        return Response(json.dumps(news), media_type="application/json")

    def export(request: Request) -> Response:
        name, content = dashboard.exported(**request.path_params)
        headers = {"Content-Disposition": f'attachment; filename="{name}"'}
        return Response(content, headers=headers, media_type="application/octet-stream")

    def figure(request: Request) -> Response:
        return Response(dashboard.figure(**request.path_params), media_type="image/png")

    return [
        Route("/", lambda request: _html(dashboard.page(filters(request)))),
        Route("/update", update),
        Route("/dashboard.js", lambda _: Response(script, media_type="text/javascript")),
        Route("/runs/{uid}", lambda request: _html(dashboard.run_page(**request.path_params))),
        Route("/runs/{uid}/figure.png", figure),
        Route("/runs/{uid}/export.{suffix}", export),
    ]


def _html(text: str) -> Response:
    return Response(text.encode(errors="backslashreplace"), media_type="text/html")


def _not_found(request: Request, error: Exception) -> Response:
    return PlainTextResponse("There is no such run or file.", 404)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _is_token(text: str) -> bool:
    plain = text.replace("-", "0").replace("_", "0")
    return len(text) >= _SHORTEST_TOKEN and plain.isascii() and plain.isalnum()
