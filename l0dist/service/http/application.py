"""The web application: the API, the page and its sign-in, all behind the guard."""

import sqlite3
from urllib.parse import parse_qs

from fastapi import APIRouter, Depends, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, JSONResponse, RedirectResponse
from fastapi.security import HTTPBearer
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp

from l0dist import __version__
from l0dist.errors import Error
from l0dist.service.http.api import Api
from l0dist.service.http.choices import Choices
from l0dist.service.http.downloads import Downloads
from l0dist.service.http.guard import Credentials, Guard
from l0dist.service.http.uploads import Uploads
from l0dist.service.http.viewer import Viewer
from l0dist.service.models import describe_invalid
from l0dist.service.page import PAGES, sign_in_page
from l0dist.service.refusals import status_code


def make_application(api: Api, token: str, max_upload: int) -> ASGIApp:
    credentials = Credentials(token)
    app = FastAPIOffline(title="l0dist", version=__version__, redoc_url=None)
    for routes in (api, Viewer(api), Downloads(api), Uploads(api, max_upload), Choices(api)):
        # The guard enforces the token. This only tells the OpenAPI page about it.
        app.include_router(routes.router(), dependencies=[Depends(HTTPBearer(auto_error=False))])
    app.include_router(_page_routes(credentials), include_in_schema=False)
    app.mount("/static", StaticFiles(directory=PAGES))
    troubles = (OSError, MemoryError, sqlite3.Error, ClientDisconnect)
    for kind in (Error, RequestValidationError, *troubles):
        app.add_exception_handler(kind, _explain)
    return Guard(app, credentials, max_upload)


async def _explain(request: Request, error: Exception) -> Response:
    """Every refusal is {"detail": one line}."""
    if isinstance(error, RequestValidationError):
        code, message = 422, describe_invalid(error.errors())
    elif isinstance(error, Error):
        code, message = status_code(error), str(error)
    else:
        code, message = 500, f"the service could not finish the request: {error}"
    return JSONResponse({"detail": message.encode(errors="replace").decode()}, code)


def _page_routes(credentials: Credentials) -> APIRouter:
    router = APIRouter()

    @router.get("/")
    async def page() -> Response:
        return FileResponse(PAGES / "index.html")

    @router.get("/login")
    async def sign_in_form() -> Response:
        return sign_in_page(200)

    @router.post("/login")
    async def sign_in(request: Request) -> Response:
        form = parse_qs((await request.body()).decode(errors="replace"))
        if not credentials.is_token(form.get("token", [""])[0]):
            return sign_in_page(401, "That is not this service's token.")
        response = RedirectResponse("/", 303)
        response.set_cookie(
            credentials.cookie_name,
            credentials.cookie_value,
            httponly=True,
            samesite="strict",
            secure=request.url.scheme == "https",
        )
        return response

    @router.post("/logout")
    async def sign_out() -> Response:
        response = RedirectResponse("/login", 303)
        response.delete_cookie(credentials.cookie_name)
        return response

    return router
