"""The gateway's clients."""

import http.client
from collections.abc import Iterator
from contextlib import closing, contextmanager
from urllib.parse import urljoin, urlsplit

from machine import HOST, PATIENCE, Failure
from servers import Domain


class Browser:
    """Signed in with the key of one of a domain's users, by a link that leads to `url`."""

    def __init__(self, home: Domain, user: str, url: str) -> None:
        self.cookies: dict[str, dict[str, str]] = {}
        url, method = home.scaca("request", "--browser", url, "--as", user).strip(), "POST"
        for _ in range(6):
            with fetch(url, self.headers(url), method) as answer:
                for line in answer.headers.get_all("Set-Cookie", []):
                    name, _, value = line.partition(";")[0].partition("=")
                    self.cookies.setdefault(urlsplit(url).netloc, {})[name] = value
                if answer.status // 100 != 3:
                    return
                url, method = urljoin(url, answer.headers["Location"]), "GET"
        raise Failure(f"the sign-in of {user} leads round in a circle")

    def headers(self, url: str) -> dict[str, str]:
        """Those of a request that a page makes to its own origin."""
        host = urlsplit(url).netloc
        cookies = "; ".join(f"{name}={it}" for name, it in self.cookies.get(host, {}).items() if it)
        return {"Host": host, "Cookie": cookies, "Sec-Fetch-Site": "same-origin"}


@contextmanager
def fetch(
    url: str, headers: dict[str, str], method: str = "GET"
) -> Iterator[http.client.HTTPResponse]:
    """Asks on loopback, whatever the URL's host."""
    parts = urlsplit(url)
    with closing(http.client.HTTPConnection(HOST, parts.port, timeout=PATIENCE)) as link:
        link.request(method, url.partition(parts.netloc)[2] or "/", headers=headers)
        yield link.getresponse()
