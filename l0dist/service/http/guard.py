"""What every HTTP request passes before any route sees it: the token, and a limit on its size."""

import hmac
import re
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from l0dist.service.page import SIGN_IN_SCRIPT, sign_in_page

OPEN_PATHS = ("/api/v1/health", "/login")
UPLOAD_PATHS = re.compile(r"/api/v1/(jobs/upload|uploads/[^/]+/files/[^/]+)")
MAX_JSON_BYTES = 2**20

_HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
_POLICY = (
    "default-src 'none'; script-src {scripts}; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data:; connect-src 'self'; form-action 'self'; base-uri 'none'; "
    "frame-ancestors 'none'"
)


class Credentials:
    """The token, and the cookie that stands for it in a browser."""

    def __init__(self, token: str) -> None:
        self._token = token
        self.cookie_value = hmac.new(token.encode(), b"session", "sha256").hexdigest()
        # Browsers keep one set of cookies for all ports, so each service needs its own name.
        self.cookie_name = "l0dist_" + hmac.new(token.encode(), b"name", "sha256").hexdigest()[:8]

    def is_token(self, text: str) -> bool:
        return hmac.compare_digest(text.strip().encode(), self._token.encode())

    def admit(self, request: Request) -> bool:
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            return self.is_token(given)
        cookie = request.cookies.get(self.cookie_name, "")
        return hmac.compare_digest(cookie.encode(), self.cookie_value.encode()) and (
            # A browser also sends the cookie for a page on another port of this host.
            request.method in ("GET", "HEAD")
            or urlsplit(request.headers.get("origin", "")).netloc == request.headers.get("host")
        )


class Guard:
    """Refuses by default, so that a new route is protected without asking to be."""

    def __init__(self, app: ASGIApp, credentials: Credentials, max_upload: int) -> None:
        self.app, self.credentials, self.max_upload = app, credentials, max_upload

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                # Swagger UI starts from an inline script.
                inline = "'unsafe-inline'" if scope["path"] == "/docs" else SIGN_IN_SCRIPT
                policy = {"Content-Security-Policy": _POLICY.format(scripts=f"'self' {inline}")}
                MutableHeaders(scope=message).update(_HEADERS | policy)
            await send(message)

        refusal = self._refusal(Request(scope))
        await (refusal or self.app)(scope, receive, send_with_headers)

    def _refusal(self, request: Request) -> Response | None:
        path = request.scope["path"]
        if path not in OPEN_PATHS and not self.credentials.admit(request):
            if path in ("/", "/docs"):
                return sign_in_page(401)
            message = {"detail": "the service's token is missing or wrong"}
            return JSONResponse(message, 401, {"WWW-Authenticate": "Bearer"})
        # The server holds a body to its declared length, so the header is all there is to check.
        if "transfer-encoding" in request.headers:
            return JSONResponse({"detail": "a request must state its Content-Length"}, 411)
        limit = self.max_upload if UPLOAD_PATHS.fullmatch(path) else MAX_JSON_BYTES
        length = int(request.headers.get("content-length", 0))
        if length > limit:
            message = {"detail": f"the request has {length:,} bytes; the limit is {limit:,}"}
            return JSONResponse(message, 413)
        return None
