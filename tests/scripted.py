"""An HTTP server on loopback that answers as a test tells it to."""

import contextlib
import json
import threading
import urllib.parse
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple


class Request(NamedTuple):
    path: str
    query: dict
    headers: dict
    body: bytes


class Scripted:
    """`answer(request)` gives a status, a body, and maybe headers.

    A body is bytes, an iterator of them, or something to write as JSON.
    """

    def __init__(self, answer=lambda request: (200, b"")):
        self.answer, self.requests = answer, []

    def __enter__(self):
        script = self

        class Handler(BaseHTTPRequestHandler):
            def respond(self):
                path, _, query = self.path.partition("?")
                sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                request = Request(path, dict(urllib.parse.parse_qsl(query)), self.headers, sent)
                script.requests.append(request)
                status, body, *headers = script.answer(request)
                body = json.dumps(body).encode() if isinstance(body, dict | list) else body
                with contextlib.suppress(ConnectionError):  # the client has had enough
                    self.send_response_only(status)
                    for name, value in dict(*headers).items():
                        self.send_header(name, value)
                    self.end_headers()
                    self.wfile.writelines([body] if isinstance(body, bytes) else body)

            do_GET = do_POST = respond  # noqa: N815

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()
