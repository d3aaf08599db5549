"""OAUTHBEARER tokens for kafka-python, under the settings by which librdkafka gets its own."""

import json
import time
from collections.abc import Mapping

from ..web import RequestError, Server
from .client import CONNECT_SECONDS, BrokerError

PREFIX = "sasl.oauthbearer."

_NEEDED = "token.endpoint.url", "client.id", "client.secret"
_REPLY_BYTES = 1 << 20
_SHARE_OF_LIFE = 0.8  # after which a token is renewed, as in Kafka's own clients


class Tokens:
    """The client credentials grant (RFC 6749, section 4.4). The first token is fetched at once."""

    def __init__(self, settings: Mapping[str, str]) -> None:
        own = {n.removeprefix(PREFIX): v for n, v in settings.items() if n.startswith(PREFIX)}
        if unknown := own.keys() - {*_NEEDED, "method", "scope", "extensions"}:
            raise ValueError(f"kafka-python has no client setting {PREFIX}{min(unknown)}")
        if missing := [name for name in _NEEDED if not own.get(name)]:
            raise ValueError(f"OAUTHBEARER needs the client setting {PREFIX}{missing[0]}")
        url, user, secret = (own[name] for name in _NEEDED)
        self._server = Server(url, lambda: secret, user=user)
        self._form = {"grant_type": "client_credentials"}
        self._form |= {"scope": own["scope"]} if own.get("scope") else {}
        pairs = (pair.strip().partition("=") for pair in own.get("extensions", "").split(","))
        self._extensions = {name: value for name, _, value in pairs if name}
        self._renew()

    def token(self) -> str:
        if time.monotonic() >= self._renew_at:
            self._renew()
        return self._token

    def extensions(self) -> dict[str, str]:
        return self._extensions

    def _renew(self) -> None:
        try:
            answer = json.loads(self._server.submit(self._form, _REPLY_BYTES, CONNECT_SECONDS).body)
            self._token = str(answer["access_token"])
            self._renew_at = time.monotonic() + _SHARE_OF_LIFE * float(answer.get("expires_in", 0))
        except RequestError as error:
            kind = ValueError if error.is_refusal else BrokerError
            raise kind(f"cannot get an OAUTHBEARER token: {error}") from None
        except (ValueError, TypeError, KeyError, RecursionError):
            raise BrokerError(f"{self._server.name} answered with no access_token") from None
