"""The gateway's clients."""

import asyncio
import http.client
import re
import select
import socket
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, closing, contextmanager
from urllib.parse import urljoin, urlsplit

from machine import HOST, PATIENCE, Failure, eventually, free_port
from servers import Domain

PULSE_EVERY = 2.5
DATA, CUT = 0, 3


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

    def request(self, url: str, *more: str) -> bytes:
        lines = [f"GET {_target(url)} HTTP/1.1", *map(": ".join, self.headers(url).items()), *more]
        return "\r\n".join([*lines, "", ""]).encode()


class Tunnels:
    """Both ends of each tunnel to one resource of a domain, by the browser that opened it."""

    def __init__(self, domain: Domain) -> None:
        self._service = socket.create_server((HOST, free_port()))
        self._service.settimeout(PATIENCE)
        self._url = domain.add_resource("db", "--tcp", f"{HOST}:{self._service.getsockname()[1]}")
        self._clients: dict[Browser, list[socket.socket]] = {}
        self._served: dict[Browser, list[socket.socket]] = {}
        self._closings = select.epoll()

    def open(self, browser: Browser, count: int, size: int = 1) -> None:
        """Each carries `size` bytes in both directions, and is then idle."""
        gateway = urlsplit(self._url)
        upgrade = ("Connection: upgrade", "Upgrade: scaca-tunnel/1")
        request = browser.request(self._url, *upgrade, f"Origin: http://{gateway.netloc}")
        clients = [socket.create_connection((HOST, gateway.port), PATIENCE) for _ in range(count)]
        self._clients.setdefault(browser, []).extend(clients)
        for client in clients:
            client.sendall(request)
        for client in clients:
            if not (head := client.recv(4096)).startswith(b"HTTP/1.1 101"):
                raise Failure(f"a tunnel was refused: {head.decode()}")
            client.sendall(bytes([DATA]) + size.to_bytes(3) + bytes(size))
        served = [self._service.accept()[0] for _ in clients]
        self._served.setdefault(browser, []).extend(served)
        for end in served:
            end.settimeout(PATIENCE)
            end.sendall(_read(end, size))
        for client in clients:
            left = size
            while left:
                left -= len(_frame(client, DATA))
        for end in clients + served:
            self._closings.register(end, select.EPOLLRDHUP | select.EPOLLONESHOT)

    def await_cut(self, browser: Browser) -> float:
        """The time at which the last of its ends has closed. No other may close."""
        clients, served = self._clients[browser], self._served[browser]
        waiting = {it.fileno() for it in clients + served}
        while waiting:
            closed = {number for number, _ in self._closings.poll(PATIENCE)}
            if not closed or not closed <= waiting:
                raise Failure("the tunnels that closed are not those of the call that ended")
            waiting -= closed
        last = time.perf_counter()
        if not all(b'"hang-up"' in _frame(it, CUT) for it in clients):
            raise Failure("a tunnel was cut, but not for the hang-up")
        for end in self._clients.pop(browser) + self._served.pop(browser):
            end.close()
        return last

    def check_open(self) -> None:
        if closed := self._closings.poll(0):
            raise Failure(f"{len(closed)} ends of tunnels have closed under a call that is up")

    def close(self) -> None:
        for ends in (*self._clients.values(), *self._served.values(), [self._service]):
            for end in ends:
                end.close()
        self._closings.close()


class Pages:
    """Each browser has the page of its call open, and follows it as the page's script does."""

    def __init__(self, url: str, browsers: Sequence[Browser]) -> None:
        self._url, self._browsers = url, browsers
        self._shown: dict[Browser, bytes] = {}
        self._pulsing: set[Browser] = set()
        self._done = threading.Event()

    @contextmanager
    def live(self) -> Iterator[None]:
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(asyncio.run, self._run())
            try:
                count = len(self._browsers)
                if not eventually(lambda: len(self._pulsing) == count or running.done()):
                    raise Failure(f"only {len(self._pulsing)} of {count} pages have come up")
                yield
            finally:
                self._done.set()
                running.result()

    def showing(self, words: bytes) -> int:
        return sum(words in it for it in self._shown.copy().values())

    async def _run(self) -> None:
        gap = PULSE_EVERY / len(self._browsers)
        tabs = [self._tab(it, turn * gap) for turn, it in enumerate(self._browsers)]
        tasks = map(asyncio.create_task, [*tabs, asyncio.to_thread(self._done.wait)])
        ended, _ = await asyncio.wait(list(tasks), return_when=asyncio.FIRST_COMPLETED)
        self._done.set()
        for task in ended:
            task.result()

    async def _tab(self, browser: Browser, delay: float) -> None:
        await asyncio.sleep(delay)
        async with AsyncExitStack() as stack:
            links = [await asyncio.open_connection(HOST, urlsplit(self._url).port) for _ in "12"]
            for _, writer in links:
                stack.callback(writer.close)
            self._shown[browser] = await _ask(*links[0], browser.request(self._url))
            await asyncio.gather(self._poll(browser, *links[0]), self._pulse(browser, *links[1]))

    async def _poll(
        self, browser: Browser, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        while version := re.search(rb'data-version="(.*?)"', self._shown[browser]):
            request = browser.request(f"{self._url}?seen={version[1].decode()}")
            self._shown[browser] = await _ask(reader, writer, request)
        raise Failure("a page of a call has no version")

    async def _pulse(
        self, browser: Browser, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        request = browser.request(f"{self._url}pulse")
        while True:
            due = time.monotonic() + PULSE_EVERY
            await _ask(reader, writer, request)
            self._pulsing.add(browser)
            await asyncio.sleep(due - time.monotonic())


@contextmanager
def fetch(
    url: str, headers: dict[str, str], method: str = "GET"
) -> Iterator[http.client.HTTPResponse]:
    """Asks on loopback, whatever the URL's host."""
    with closing(http.client.HTTPConnection(HOST, urlsplit(url).port, timeout=PATIENCE)) as link:
        link.request(method, _target(url), headers=headers)
        yield link.getresponse()


def signed_in(home: Domain, users: Sequence[str], url: str) -> list[Browser]:
    with ThreadPoolExecutor(4) as pool:
        return list(pool.map(lambda user: Browser(home, user, url), users))


def _target(url: str) -> str:
    return url.partition(urlsplit(url).netloc)[2] or "/"


async def _ask(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, request: bytes) -> bytes:
    writer.write(request)
    try:
        head = await reader.readuntil(b"\r\n\r\n")
        if not head.startswith(b"HTTP/1.1 20"):
            raise Failure(f"a page was answered: {head.decode()}")
        length = re.search(rb"(?i)content-length: (\d+)", head)
        return await reader.readexactly(int(length[1]) if length else 0)
    except asyncio.IncompleteReadError:
        raise Failure("the gateway has closed a page's connection") from None


def _frame(client: socket.socket, kind: int) -> bytes:
    """The payload of a tunnel's next frame of that kind."""
    while True:
        head = _read(client, 4)
        payload = _read(client, int.from_bytes(head[1:]))
        if head[0] == kind:
            return payload


def _read(end: socket.socket, size: int) -> bytes:
    data = b""
    while len(data) < size:
        if not (piece := end.recv(size - len(data))):
            raise Failure("a tunnel has ended early")
        data += piece
    return data
