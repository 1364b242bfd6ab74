"""Decides who may read and who may write, by tokens and by the web origin."""

import hmac
import logging
from typing import NamedTuple
from urllib.parse import urlsplit

from starlette.requests import HTTPConnection
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send
from starlette.websockets import WebSocketClose

from loopline_gateway.thresholds import GATEWAY
from loopline_shared.config.settings import Settings
from loopline_shared.transport.keys import is_loopback, read_token, refuse_if_open

log = logging.getLogger("gateway")

_PUBLIC = ("/", "/healthz", "/readyz", "/docs", "/openapi.json")  # they hold no data


class Tokens(NamedTuple):
    """Holds the bearer tokens that allow reading and writing; None where one is not set."""

    read: str | None
    write: str | None

    @classmethod
    def of(cls, settings: Settings) -> "Tokens":
        tokens = cls(read_token(settings, "read"), read_token(settings, "write"))
        if not any(tokens):
            refuse_if_open(
                settings, settings.network.http_host, "the gateway", "set security.keys or security.read_token"
            )
        return tokens


class Guard:
    """Refuses requests that lack the right token or come from another web origin. It is ASGI middleware."""

    def __init__(self, app: ASGIApp, tokens: Tokens, is_local: bool) -> None:
        self._app = app
        self._tokens = tokens
        self._is_local = is_local
        self._refused = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = self._refusal(HTTPConnection(scope)) if scope["type"] != "lifespan" else None
        if refusal is None:
            return await self._app(scope, receive, send)
        status, reason = refusal
        self._refused += 1
        if self._refused <= GATEWAY.logged_refusals or self._refused.bit_count() == 1:
            log.warning("refused %.100r from %s: %s", scope["path"], (scope.get("client") or "?")[0], reason)
        if scope["type"] == "websocket":
            return await WebSocketClose(1008)(scope, receive, send)
        return await JSONResponse({"detail": reason}, status, {"WWW-Authenticate": "Bearer"})(scope, receive, send)

    def _refusal(self, connection: HTTPConnection) -> tuple[int, str] | None:
        """Returns the HTTP status and the reason if the request must be refused."""
        path = connection.scope["path"]
        changes = connection.scope.get("method", "GET") not in ("GET", "HEAD")
        # A browser lets any page open a WebSocket, so that needs the check too, unless a token stands in for it.
        is_exposed = changes or (connection.scope["type"] == "websocket" and not any(self._tokens))
        if is_exposed and self._is_foreign(connection):
            return 403, "requests from another web origin are not allowed here"
        if not any(self._tokens) or (not changes and (path in _PUBLIC or path.startswith("/static/"))):
            return None
        scheme, _, value = connection.headers.get("authorization", "").partition(" ")
        given = (value.strip() if scheme.lower() == "bearer" else connection.query_params.get("token", "")).encode()
        may_read, may_write = (
            token is not None and hmac.compare_digest(given, token.encode()) for token in self._tokens
        )
        if not (may_read or may_write):
            return (
                401,
                "the token is wrong" if given else "a token is needed: `Authorization: Bearer TOKEN`, or ?token=",
            )
        return (403, "this token is read-only") if changes and not may_write else None

    def _is_foreign(self, connection: HTTPConnection) -> bool:
        origin, host = connection.headers.get("origin"), connection.headers.get("host", "")
        if origin is None:
            return False
        try:
            page = urlsplit(origin)
        except ValueError:
            return True
        # A page can point its own name at 127.0.0.1, and would then pass for the same origin.
        is_rebound = self._is_local and not any(self._tokens) and not is_loopback(page.hostname or "")
        return page.netloc != host or is_rebound
