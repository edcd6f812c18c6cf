"""The utility's server (VTN), over HTTP."""

import ssl
import time
from typing import Any
from urllib.parse import quote, urlsplit

from aggregator.core.errors import InputError, missing_extra
from aggregator.live.openadr.settings import ServerKeys, checked_url
from aggregator.live.settings import read_secret

try:
    import httpx
except ImportError:
    raise missing_extra("OpenADR", "live") from None

_PAGE = 50  # the most that a server must give
_MOST_EVENTS = 10_000
_TIMEOUT_S = 10.0
_NOT_LET_IN = (401, 403)  # the reference server answers a bad token with the second
_MAY_PASS = (*_NOT_LET_IN, 408, 429)


class Failure(Exception):
    """Its text holds no secret.

    Attributes:
        status: That of the server's answer, if there was one.
        is_ours: Whether only a change of our settings can cure it.
    """

    def __init__(self, text: str, status: int | None = None, is_ours: bool = False) -> None:
        super().__init__(text)
        self.status, self.is_ours = status, is_ours

    @property
    def is_final(self) -> bool:
        """Whether the same request would be refused again."""
        return self.status is not None and 400 <= self.status < 500 and self.status not in _MAY_PASS


class Server:
    def __init__(self, keys: ServerKeys) -> None:
        self._keys, self._url = keys, keys.url.rstrip("/")
        self._secret = read_secret(keys.secret_file, keys.secret_env, "server.secret_env")
        self._token, self._renew_at = "", 0.0
        try:
            context = ssl.create_default_context(cafile=keys.ca_file)
        except OSError as error:
            raise InputError(f"server.ca_file cannot be used ({error.strerror}). Give a PEM file.") from None
        # A proxy from the environment must not see plain requests.
        is_tls = all(url.startswith("https") for url in (keys.url, keys.token_url) if url)
        self._client = httpx.Client(verify=context, timeout=_TIMEOUT_S, trust_env=is_tls)

    def events(self, targets: list[str]) -> list[Any]:
        """The whole listing, or a `Failure`. A server may give fewer in a page than it is asked for."""
        found: list[Any] = []
        while len(found) < _MOST_EVENTS:
            query = {"skip": len(found), "limit": _PAGE, "targets": targets}
            if not isinstance(page := self._call("GET", "/events", params=query), list):
                raise Failure("The server's list of events is no list. Check server.url.")
            if not page:
                return found
            found += page
        raise Failure(f"The server lists over {_MOST_EVENTS:,} events, or ignores skip. Set targets.")

    def program(self, name: str) -> Any:
        return self._call("GET", f"/programs/{quote(name, safe='')}")

    def report(self, body: dict[str, Any]) -> None:
        self._call("POST", "/reports", json=body)

    def close(self) -> None:
        self._client.close()

    def _call(self, method: str, path: str, **parts: Any) -> Any:
        """With a new token, if the one that we have is refused."""
        try:
            return self._send(method, self._url + path, headers=self._headers(), **parts)
        except Failure as failure:
            if failure.status not in _NOT_LET_IN:
                raise
        self._renew_at = 0.0
        return self._send(method, self._url + path, headers=self._headers(), **parts)

    def _headers(self) -> dict[str, str]:
        if self._secret and time.monotonic() >= self._renew_at:
            self._log_in()
        return {"Authorization": f"Bearer {self._token}"} if self._token else {}

    def _log_in(self) -> None:
        keys = self._keys
        form = {
            "grant_type": "client_credentials",
            "client_id": keys.client_id,
            "client_secret": self._secret,
        }
        url = keys.token_url or self._token_url()
        try:
            answer = self._send("POST", url, data=form | ({"scope": keys.scope} if keys.scope else {}))
        except Failure as failure:
            if failure.status in (400, *_NOT_LET_IN):
                text = (
                    f"The server refuses our login ({failure.status}). Check server.client_id and its secret."
                )
                raise Failure(text, is_ours=True) from None
            raise Failure(
                f"{failure} If tokens come from elsewhere, set server.token_url.", None, failure.is_ours
            ) from None
        token = answer.get("access_token") if isinstance(answer, dict) else None
        if not (isinstance(token, str) and token and token.isascii() and token.isprintable()):
            raise Failure("The server's answer holds no token. Check server.token_url.")
        life_s = answer.get("expires_in")
        self._token = token
        self._renew_at = time.monotonic() + 0.9 * (
            min(life_s, 1e9) if isinstance(life_s, int | float) else 1e9
        )

    def _token_url(self) -> str:
        try:
            return checked_url(self._send("GET", f"{self._url}/auth/server")["tokenURL"])
        except Failure as failure:
            if failure.status is None:
                raise
        except (KeyError, TypeError, AttributeError, ValueError):
            raise Failure(
                "The server names no safe place for tokens. Set server.token_url.", is_ours=True
            ) from None
        return f"{self._url}/auth/token"

    def _send(self, method: str, url: str, **parts: Any) -> Any:
        place = urlsplit(url)
        try:
            answer = self._client.request(method, url, **parts)
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            if "CERTIFICATE_VERIFY_FAILED" in str(error):
                text = (
                    f"The server at {place.netloc} is not trusted. Check server.ca_file, and the url's name."
                )
                raise Failure(text, is_ours=True) from None
            raise Failure(f"Cannot reach the server at {place.netloc} ({type(error).__name__}).") from None
        if not answer.is_success:  # its body may repeat what we sent
            raise Failure(
                f"The server answers {method} {place.path} with {answer.status_code}.", answer.status_code
            )
        try:
            return answer.json() if answer.content else None
        except (ValueError, RecursionError):
            raise Failure(
                f"The server's answer to {method} {place.path} is not JSON. Check server.url."
            ) from None
