"""The files of the status page."""

from html import escape
from pathlib import Path

from starlette.responses import HTMLResponse

PAGES = Path(__file__).with_name("pages")


def sign_in_page(status_code: int, message: str = "") -> HTMLResponse:
    text = (PAGES / "login.html").read_text(encoding="utf-8")
    return HTMLResponse(text.replace("{message}", escape(message)), status_code)
