"""The rows in which the gateway serves a visitor who is on a call, beside nginx or OpenSSH."""

import random
import re
import socket
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from urllib.parse import urlsplit

from machine import HOST, PATIENCE, Command, Failure, free_port, has_tcp_listener, run, start
from peers import certify, nginx, ssh_forward
from roster import announced, leased
from servers import Bench, Domain, Server
from table import Line
from visitors import Browser, fetch

MIB = 1 << 20

# The two ends of a connection: the client's and the service's.
Ends = tuple[socket.socket, socket.socket]


@dataclass(frozen=True)
class _Site:
    """A URL, and the server that answers it to a client with these headers."""

    server: Server
    url: str
    headers: dict[str, str]


def browser(bench: Bench) -> Iterator[Line]:
    """a signed-in browser's small requests to an application, beside nginx's proxy_pass"""
    folder, content = bench.folder("site"), random.randbytes(1024)
    (folder / "file").write_bytes(content)
    answered: list[int] = []

    def load(site: _Site) -> tuple[float, float]:
        headers = [f"-H{name}: {it}" for name, it in site.headers.items()]
        url = f"http://{HOST}:{site.server.port}{urlsplit(site.url).path}"
        with bench.measure("browser", site.server) as spent:
            report = run(["wrk", "-t1", "-c64", "-d1" if bench.quick else "-d2", *headers, url])
        done = re.search(r"(\d+) requests in.*Requests/sec: *([\d.]+)", report, re.DOTALL)
        if not done or not int(done[1]) or "Non-2xx" in report or "Socket errors" in report:
            raise Failure(f"not every request was served:\n{report}")
        if site.server.process is manager.process:
            answered.append(int(done[1]))
        return float(done[2]), spent.cpu[0] / int(done[1]) * 1e6

    near = Domain(bench, "a", ["alice"])
    with nginx(bench, folder, workers="1") as application, nginx(bench, application) as front:
        url = near.add_resource("app", "--upstream", _url(application))
        with _visited(near) as (far, manager):
            sites = _sites(far, manager, url, front, content)
            ours, theirs = _in_turn(bench, 3, [partial(load, it) for it in sites])
            for kind in ("permit", "answer"):
                near.check_records(kind, sum(answered))
    work = "a browser's requests of 1 KB, on 64 connections"
    yield Line(work, "requests/s", ours[0], "nginx's proxy_pass", theirs[0], at_least=0.5)
    yield Line("  CPU for each", "µs", ours[1], "nginx's proxy_pass", theirs[1])


def download(bench: Bench) -> Iterator[Line]:
    """a large file from a folder and from an application, beside nginx"""
    folder, content = bench.folder("site"), random.randbytes(MIB) * (4 if bench.quick else 512)
    (folder / "file").write_bytes(content)
    run(["sync", folder / "file"])

    def take(name: str, site: _Site) -> tuple[float, float]:
        with bench.measure(name, site.server) as spent, fetch(site.url, site.headers) as answer:
            _drain(answer.readinto, len(content))
        return len(content) / MIB / spent.seconds, spent.cpu[0] / len(content) * MIB * 1e6

    near = Domain(bench, "a", ["alice"])
    with nginx(bench, folder) as files, nginx(bench, files) as front:
        kinds = [
            ("folder", near.add_resource("files", "--folder", folder), files, "nginx"),
            ("upstream", near.add_resource("app", "--upstream", _url(files)), front, "proxy_pass"),
        ]
        with _visited(near) as (far, manager):
            for kind, url, peer, against in kinds:
                sites = _sites(far, manager, url, peer, content)
                turns = [partial(take, f"download-{kind}", it) for it in sites]
                ours, theirs = _in_turn(bench, 5, turns)
                work = f"a download of {len(content) // MIB} MiB, {kind}"
                yield Line(work, "MiB/s", ours[0], against, theirs[0], at_least=0.8)
                yield Line("  CPU for each MiB", "µs", ours[1], against, theirs[1])
            near.check_records("answer", 2 * (1 + _turns(bench, 5)))
    (folder / "file").unlink()


def connect(bench: Bench) -> Iterator[Line]:
    """`scaca connect` with TLS, beside `ssh -L`"""
    size = (4 if bench.quick else 256) * MIB
    near, port = Domain(bench, "a", ["alice"]), free_port()
    certify(near.home)
    near.configure(gateway='tls = { certificate = "server.pem", key = "server.key" }')
    with ExitStack() as stack:
        service = stack.enter_context(socket.create_server((HOST, free_port())))
        service.settimeout(PATIENCE)
        direct = service.getsockname()[1]
        url = near.add_resource("service", "--tcp", f"{HOST}:{direct}")
        far, manager = stack.enter_context(_visited(near))
        command: Command = [
            *(bench.scaca, "--home", far.home, "connect", url, "--as", "bob"),
            *("--cacert", near.home / "ca.pem", "--listen", port),
        ]
        client = Server(stack.enter_context(start(command, far.home / "connect.log")), port)
        client.process.wait_until("socket", lambda: has_tcp_listener(port))
        ssh = stack.enter_context(ssh_forward(bench, direct))

        def pour(port: int, *servers: Server) -> tuple[float, float]:
            with _joined(port, service) as ends, bench.measure("connect", *servers):
                return _pour(ends[1], ends[0], size), _pour(*ends, size)

        def bounce(ends: Ends) -> tuple[float]:
            return (statistics.median(_round_trip(ends) for _ in range(20)) * 1e6,)

        pours = [partial(pour, port, client, manager), partial(pour, ssh.port)]
        ours, theirs = _in_turn(bench, 3, pours)
        # Short turns, since a delay depends on which cores the processes happen to be on.
        with ExitStack() as joined, bench.measure("connect-delay", client, manager):
            ways = [joined.enter_context(_joined(it, service)) for it in (port, ssh.port, direct)]
            delays = _in_turn(bench, 1_000, [partial(bounce, it) for it in ways])
        near.check_records("close", _turns(bench, 3) + 1)
    for way, figure, base in zip(("from", "to"), ours, theirs):
        yield Line(
            f"`connect` with TLS, {way} the service", "MiB/s", figure, "ssh -L", base, at_least=1
        )
    added = [it[0] - delays[2][0] for it in delays]
    yield Line("  what it adds to a round trip", "µs", added[0], "ssh -L", added[1], at_most=1)


@contextmanager
def _visited(near: Domain) -> Iterator[tuple[Domain, Server]]:
    """Bob is on a call with Alice. Gives his domain, and her manager."""
    far = Domain(near.bench, "b", ["bob"])
    with far.manager(), near.manager() as manager, leased(near) as roster:
        roster.report(announced(far, near, [("bob", "alice")]))
        yield far, manager


def _sites(far: Domain, manager: Server, url: str, peer: Server, content: bytes) -> list[_Site]:
    """The file at the gateway and at nginx, once each is seen to serve it."""
    gateway = Server(manager.process, urlsplit(url).port or 0)
    headers = Browser(far, "bob", url).headers(url)
    sites = [
        _Site(gateway, f"{url.rstrip('/')}/file", headers),
        _Site(peer, f"{_url(peer)}/file", headers),
    ]
    for site in sites:
        with fetch(site.url, site.headers) as answer:
            if answer.read() != content:
                raise Failure(f"{site.url} answered {answer.status}, and not with the file")
    return sites


def _url(server: Server) -> str:
    return f"http://{HOST}:{server.port}"


def _turns(bench: Bench, turns: int) -> int:
    return 1 if bench.quick else turns


def _in_turn(
    bench: Bench, turns: int, works: Sequence[Callable[[], Sequence[float]]]
) -> list[list[float]]:
    """The median of each work's figures. They take turns, since the machine's speed varies."""
    rounds = [[work() for work in works] for _ in range(_turns(bench, turns))]
    return [[statistics.median(it) for it in zip(*figures)] for figures in zip(*rounds)]


@contextmanager
def _joined(port: int, service: socket.socket) -> Iterator[Ends]:
    with socket.create_connection((HOST, port), PATIENCE) as client:
        client.sendall(b"\0")
        with service.accept()[0] as served:
            served.settimeout(PATIENCE)
            served.recv(1)
            for end in (client, served):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            yield client, served


def _round_trip(ends: Ends) -> float:
    began = time.perf_counter()
    for sender, receiver in (ends, ends[::-1]):
        sender.send(b"!")
        if receiver.recv(1) != b"!":
            raise Failure("a byte was lost or changed on its way")
    return time.perf_counter() - began


def _pour(sender: socket.socket, receiver: socket.socket, size: int) -> float:
    """Gives the MiB that passed each second."""
    block, began = random.randbytes(MIB), time.perf_counter()

    def send() -> None:
        for _ in range(size // MIB):
            sender.sendall(block)

    with ThreadPoolExecutor(1) as pool:
        sent = pool.submit(send)
        _drain(receiver.recv_into, size)
        sent.result()
    return size / MIB / (time.perf_counter() - began)


def _drain(read_into: Callable[[bytearray], int], size: int) -> None:
    buffer = bytearray(MIB)
    while size > 0 and (count := read_into(buffer)):
        size -= count
    if size:
        raise Failure(f"a transfer ended {size} bytes early")
