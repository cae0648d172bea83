"""The files of the page, and its sign-in form."""

import base64
import hashlib
from html import escape
from pathlib import Path

from starlette.responses import HTMLResponse

PAGES = Path(__file__).with_name("pages")
_SIGN_IN = (PAGES / "login.html").read_text(encoding="utf-8")
_SCRIPT = _SIGN_IN.partition("<script>")[2].partition("</script>")[0]
#: How a content security policy names the script. It is inline, since files need the token.
SIGN_IN_SCRIPT = f"'sha256-{base64.b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()}'"


def sign_in_page(status_code: int, message: str = "") -> HTMLResponse:
    return HTMLResponse(_SIGN_IN.replace("{message}", escape(message)), status_code)
