"""A WSGI application for gunicorn. It answers with its client's address."""

import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

MAX_HOLD_SECONDS = 60


def hold() -> None:
    """Keeps the worker busy until the test creates the file `release`."""
    Path("holding").write_text("yes")
    deadline = time.monotonic() + MAX_HOLD_SECONDS
    while not Path("release").exists() and time.monotonic() < deadline:
        time.sleep(0.01)


def application(environ: dict[str, Any], start_response: Callable[..., object]) -> Iterable[bytes]:
    if environ["PATH_INFO"] == "/hold":
        hold()
    environ["wsgi.input"].read()
    body = environ["REMOTE_ADDR"].encode()
    start_response("200 OK", [("Content-Length", str(len(body)))])
    return [body]
