import base64
import functools
import itertools
import time

import pytest

from streamhsmm_connectors.web import Backoff, RequestError, Server, token_in
from tests.scripted import Scripted

TOKEN = "only-for-this-test"


def get(server, limit=100, timeout=60):
    return server.get("/api", {"q": "a&b"}, limit, timeout)


def test_a_token_file_is_read_for_each_request(tmp_path):
    file = tmp_path / "token"
    file.write_text("first\n")
    with Scripted() as script:
        server = Server(f"{script.url}/prefix/?org=1", functools.partial(token_in, file))
        get(server)
        file.write_text("second")
        get(server)
        file.unlink()
        with pytest.raises(RequestError, match="cannot read the token") as caught:
            get(server)
    assert not caught.value.is_refusal
    sent = [request.headers["Authorization"] for request in script.requests]
    assert sent == ["Bearer first", "Bearer second"]
    assert script.requests[0][:2] == ("/prefix/api", {"org": "1", "q": "a&b"})


@pytest.mark.parametrize(("user", "pair"), [("ann", f"ann:{TOKEN}"), ("ann:p%40ss", "ann:p@ss")])
def test_a_user_in_the_url_logs_in(user, pair):
    with Scripted() as script:
        server = Server(script.url.replace("//", f"//{user}@"), lambda: TOKEN)
        get(server)
    assert server.name == script.url
    expected = f"Basic {base64.b64encode(pair.encode()).decode()}"
    assert script.requests[0].headers["Authorization"] == expected


@pytest.mark.parametrize("status", [301, 302, 303, 307, 308])
def test_a_redirect_is_not_followed(status):
    with Scripted() as other, Scripted(lambda _: (status, b"", {"Location": other.url})) as script:
        server = Server(script.url, lambda: TOKEN)
        for request in (lambda: get(server), lambda: server.post("", {}, 60)):
            with pytest.raises(RequestError, match=f"not followed.*{other.url}") as caught:
                request()
            assert caught.value.is_refusal
    assert not other.requests


@pytest.mark.parametrize("padding", [0, 290, 4090])
def test_a_server_that_quotes_secrets_does_not_get_them_into_a_message(padding):
    def echo(request):
        said = f"{request.headers['Authorization'][7:]} \x1b[2J {request.path} {request.query}"
        return 403, b" " * padding + said.encode()

    with Scripted(echo) as script, pytest.raises(RequestError, match="answered 403") as caught:
        Server(f"{script.url}/only-a-hook?key=only-a-key", lambda: TOKEN).post("", {}, 60)
    assert "only" not in str(caught.value)
    assert str(caught.value).isprintable()


def test_a_reply_is_read_only_to_its_limit():
    with Scripted(lambda _: (200, itertools.repeat(b"x" * 1000, 100_000))) as script:
        assert len(get(Server(script.url), limit=2500).body) == 2501


def test_a_reply_that_trickles_or_breaks_off_may_be_retried():
    def trickle():
        for _ in range(1000):
            yield b"x"
            time.sleep(0.01)

    for answer, problem in [
        ((200, trickle()), "timed out"),
        ((200, b"12", {"Content-Length": "3"}), "cut short"),
    ]:
        script = Scripted(lambda _, answer=answer: answer)
        with script, pytest.raises(RequestError, match=problem) as caught:
            get(Server(script.url), limit=10_000, timeout=0.1 if "timed" in problem else 60)
        assert not caught.value.is_refusal


@pytest.mark.parametrize(
    "url", ["localhost:9090", "file:///secret", "http://", "http://a:secret", "http://a/secret b"]
)
def test_a_bad_url_is_refused_without_being_quoted(url):
    with pytest.raises(ValueError, match="expected a URL") as caught:
        Server(url)
    assert "secret" not in str(caught.value)


def test_a_token_cannot_add_a_header():
    with pytest.raises(ValueError, match="one line"):
        Server("http://127.0.0.1", lambda: "a\r\nX-Other: b")


def test_pauses_double_to_a_limit_and_heed_the_server():
    backoff = Backoff()
    for longest in 0.5, 1, 2, 4, 8, 16, 30, 30:
        assert longest / 2 <= backoff.pause() <= longest
    backoff.reset()
    assert backoff.pause() <= 0.5
    script = Scripted(lambda _: (429, b"", {"Retry-After": "90"}))
    with script, pytest.raises(RequestError) as caught:
        get(Server(script.url))
    assert not caught.value.is_refusal
    assert backoff.pause(caught.value.retry_after) == 90
    assert backoff.pause(1e9) == 300
