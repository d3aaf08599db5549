"""Requests to a server that the user named, within limits, and without showing its secrets."""

import base64
import email.utils
import http.client
import ipaddress
import json
import random
import re
import time
import urllib.parse
import urllib.request
from collections.abc import Callable, Mapping
from typing import NamedTuple

import streamhsmm

from .text import printable

_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 30.0
_LONGEST_TOKEN = 1 << 16
_SHORTEST_SECRET = 8  # of a path or a header, which may just as well be a common word
_ERROR_BYTES = 4096


class RequestError(ConnectionError):
    """`status` is HTTP's, or None if there was no usable reply."""

    def __init__(self, message: str, status: int | None = None, retry_after: float = 0) -> None:
        super().__init__(message)
        self.status, self.retry_after = status, retry_after

    @property
    def is_refusal(self) -> bool:
        """Whether the same request would most likely fail again."""
        return self.status is not None and self.status < 500 and self.status not in (408, 429)


class Reply(NamedTuple):
    body: bytes
    """Longer than the limit asked for only if it was cut short."""
    date: float | None
    """The server's clock, to the second."""


class Backoff:
    """Pauses that double. They vary a little, so that many clients do not return at once."""

    def __init__(self) -> None:
        self._longest = _FIRST_PAUSE

    def reset(self) -> None:
        self._longest = _FIRST_PAUSE

    def pause(self, asked: float = 0) -> float:
        """The seconds to wait after one more failure. The server may have asked for more."""
        pause = self._longest * random.uniform(0.5, 1)
        self._longest = min(2 * self._longest, _LONGEST_PAUSE)
        return max(pause, min(asked, 10 * _LONGEST_PAUSE))


class Server:
    """No redirect is followed, so a token goes to this server alone.

    `token` is called for each request, since tokens are rotated. It is sent as a bearer token, or
    as the password of `user`, or of a user that the URL names.
    """

    def __init__(
        self,
        url: str,
        token: Callable[[], str] = str,
        headers: Mapping[str, str] | None = None,
        user: str = "",
    ) -> None:
        self._url = _checked(url)
        self._token, self._headers = token, dict(headers or {})
        self._user = user or urllib.parse.unquote(self._url.username or "")
        self._host = self._url.netloc.rpartition("@")[2]
        self.name = f"{self._url.scheme}://{self._host}"
        """All that messages show of the URL: a webhook's path is often its secret."""
        self._opener = urllib.request.OpenerDirector()
        self._opener.add_handler(urllib.request.HTTPHandler())
        self._opener.add_handler(urllib.request.HTTPSHandler())
        if not _is_loopback(self._url.hostname or ""):
            self._opener.add_handler(urllib.request.ProxyHandler())
        self._credentials()

    def get(self, path: str, query: Mapping[str, str], limit: int, timeout: float) -> Reply:
        return self._request(self._address(path, query), None, limit, timeout)

    def post(self, path: str, content: object, timeout: float) -> None:
        self._request(self._address(path, {}), json.dumps(content).encode(), 0, timeout)

    def submit(self, form: Mapping[str, str], limit: int, timeout: float) -> Reply:
        data, kind = urllib.parse.urlencode(form).encode(), "application/x-www-form-urlencoded"
        return self._request(self._address("", {}), data, limit, timeout, kind)

    def _address(self, path: str, query: Mapping[str, str]) -> str:
        url = self._url
        path = url.path.rstrip("/").removesuffix(path) + path if path else url.path
        both = "&".join(filter(None, [url.query, urllib.parse.urlencode(query)]))
        return urllib.parse.urlunsplit((url.scheme, self._host, path, both, ""))

    def _credentials(self) -> tuple[dict[str, str], list[str]]:
        """The header, and the secrets that a server might quote."""
        secret = urllib.parse.unquote(self._url.password or "") or self._token()
        if self._user:
            pair = f"{self._user}:{secret}"
            encoded = base64.b64encode(pair.encode()).decode()
            return {"Authorization": f"Basic {encoded}"}, [encoded, secret]
        if not re.fullmatch(rf"[ -~]{{0,{_LONGEST_TOKEN}}}", secret):
            raise ValueError(f"the token must be one line of ASCII, within {_LONGEST_TOKEN} bytes")
        return {"Authorization": f"Bearer {secret}"} if secret else {}, [secret]

    def _request(
        self,
        address: str,
        data: bytes | None,
        limit: int,
        timeout: float,
        kind: str = "application/json",
    ) -> Reply:
        try:
            headers, secrets = self._credentials()
        except (OSError, ValueError) as error:  # as while the file is being replaced
            raise RequestError(f"cannot read the token: {error}") from None
        headers["User-Agent"] = f"streamhsmm/{streamhsmm.__version__}"
        if data is not None:
            headers["Content-Type"] = kind
        others = re.split("[/&=]", f"{self._url.path}/{self._url.query}")
        others += self._headers.values()
        secrets += [text for text in others if len(text) >= _SHORTEST_SECRET]
        request = urllib.request.Request(address, data, headers | self._headers)
        deadline = time.monotonic() + timeout
        try:
            with self._opener.open(request, timeout=timeout) as response:
                if 200 <= response.status < 300:
                    return Reply(_read(response, limit, deadline), _date(response))
                raise self._refusal(response, secrets, deadline)
        except RequestError:
            raise
        except (OSError, http.client.HTTPException) as error:
            reason = _shown(str(getattr(error, "reason", error)), secrets)
            raise RequestError(f"no answer from {self.name}: {reason}") from None

    def _refusal(
        self, response: http.client.HTTPResponse, secrets: list[str], deadline: float
    ) -> RequestError:
        body = _read(response, _ERROR_BYTES, deadline)
        try:
            said = str(json.loads(body)["error"])
        except (ValueError, TypeError, KeyError, RecursionError):
            said = body.decode(errors="replace")
        if response.status < 400:
            target = response.headers.get("Location", "").partition("?")[0]
            said = f"redirects are not followed, and it points to {target}"
        elif len(body) > _ERROR_BYTES:  # the cut may have gone through a secret
            said = "a long page"
        message = f"{self.name} answered {response.status}: {_shown(said, secrets)}"
        wait = response.headers.get("Retry-After", "")
        return RequestError(message, response.status, float(wait) if wait.isdecimal() else 0)


def token_in(path: str) -> str:
    with open(path, encoding="utf-8", errors="replace") as file:
        return file.read(2 * _LONGEST_TOKEN).strip()


def _checked(text: str) -> urllib.parse.SplitResult:
    """An error never quotes the URL."""
    try:
        url = urllib.parse.urlsplit(text)
        is_plain = re.fullmatch(r"[!-~]+", text)
        if is_plain and url.scheme in ("http", "https") and url.hostname and url.port != 0:
            return url
    except ValueError:
        pass
    raise ValueError("expected a URL such as http://localhost:9090, in ASCII and without spaces")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _read(response: http.client.HTTPResponse, limit: int, deadline: float) -> bytes:
    """Up to one byte past the limit."""
    body = bytearray()
    while len(body) <= limit and (part := response.read1(min(limit + 1 - len(body), 1 << 16))):
        body += part
        if time.monotonic() > deadline:
            raise TimeoutError("timed out")
    if len(body) <= limit and response.length:
        raise ConnectionError("the reply was cut short")
    return bytes(body)


def _date(response: http.client.HTTPResponse) -> float | None:
    try:
        return email.utils.parsedate_to_datetime(response.headers.get("Date", "")).timestamp()
    except (ValueError, OverflowError):
        return None


def _shown(text: str, secrets: list[str]) -> str:
    for secret in sorted(filter(None, secrets), key=len, reverse=True):
        text = text.replace(secret, "[secret]")
    return printable(" ".join(text.split())[:300])
