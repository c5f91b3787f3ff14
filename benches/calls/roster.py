"""Reports calls to a manager as a proxy would, without SIP and at little cost to the cores."""

import json
import re
import select
import socket
import threading
import time
import uuid
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from machine import HOST, PATIENCE, Failure
from servers import Api, Domain

CONNECTIONS = 64
INSTANCE = "benchmark"

# One connection's requests, as a path and a body. It is sent the body of each answer.
Script = Generator[tuple[bytes, bytes], bytes, None]


@dataclass(frozen=True)
class Call:
    room: str
    # The JSON of its report, without the opening brace and the receipt.
    report: bytes


class Roster:
    """The calls that are up, under one lease."""

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.rooms: set[str] = set()
        self.receipt: str | None = None

    def report(self, calls: Sequence[Call], ports: Sequence[int] = (), end: bool = False) -> None:
        """Reports each call's answer, and perhaps then its end, as fast as they are taken."""
        waiting = iter(calls)

        def script() -> Script:
            for call in waiting:
                self.rooms.add(call.room)
                deadline, answer = time.monotonic() + PATIENCE, b""
                while b'"taken"' not in answer:
                    if b'"over"' in answer or time.monotonic() > deadline:
                        raise Failure(f"a call was not taken: {answer.decode()}")
                    receipt = f'{{"receipt": "{self.receipt}", '.encode()
                    answer = yield b"/v1/roster/calls", receipt + call.report
                if end:
                    yield from self._ending([call])

        _exchange(self.domain, ports, [script() for _ in calls[:CONNECTIONS]])

    def end(self, calls: Sequence[Call]) -> None:
        _exchange(self.domain, (), [self._ending(calls)])

    def renew(self, api: Api) -> float:
        """Gives the seconds until the next renewal is due."""
        report: dict[str, object] = {"instance": INSTANCE}
        for _ in range(3):
            answer = api.post("/v1/roster", report | {"receipt": self.receipt})
            self.receipt = answer["receipt"]
            if answer["renewed"]:
                return float(answer["renew_ms"]) / 1000
            report |= {"whole": True, "rooms": [{"id": it} for it in self.rooms.copy()]}
        raise Failure("the lease was not renewed")

    def _ending(self, calls: Sequence[Call]) -> Script:
        rooms = [it.room for it in calls]
        self.rooms.difference_update(rooms)
        yield b"/v1/roster/ends", json.dumps({"instance": INSTANCE, "ended": rooms}).encode()


@contextmanager
def leased(domain: Domain) -> Iterator[Roster]:
    """A roster whose lease is renewed as often as the manager asks."""
    roster, done = Roster(domain), threading.Event()

    def keep(wait: float) -> None:
        while not done.wait(wait):
            wait = roster.renew(api)

    with domain.api() as api, ThreadPoolExecutor(1) as pool:
        keeper = pool.submit(keep, roster.renew(api))
        try:
            yield roster
        finally:
            done.set()
            keeper.result()


def announced(
    far: Domain, near: Domain, pairs: Sequence[tuple[str, str]], hosted: bool = False
) -> list[Call]:
    """For each pair, a call from that user of `far` to that of `near`, signed by her manager.

    If they are `hosted`, the calls go the other way, as the legs of one conference.
    """
    name, calls = uuid.uuid4().hex[:12], list[Call]()
    waiting = enumerate(pairs)
    conference = f"1 manager={HOST}:{near.manager_port} conference={name}"

    def script() -> Script:
        for number, (visitor, host) in waiting:
            room = f"{number}-{name}"
            dialog = {"call_id": room, "from_tag": "caller", "to_tag": "callee"}
            theirs: dict[str, object] = {"address": f"sip:{visitor}@{far.name}"}
            ours: dict[str, object] = {"address": f"sip:{host}@{near.name}", "local": True}
            caller, callee = (ours, theirs) if hosted else (theirs, ours)
            request = dialog | {"caller": caller["address"], "callee": callee["address"]}
            if hosted:
                ours["announcement"] = conference
            else:
                del request["to_tag"]
            answer = yield b"/v1/announcements", json.dumps(request).encode()
            theirs["announcement"] = json.loads(answer)["announcement"]
            report = {"instance": INSTANCE, "room": room, "dialog": dialog}
            text = json.dumps(report | {"caller": caller, "callee": callee})
            calls.append(Call(room, text.encode()[1:]))

    _exchange(far, (), [script() for _ in pairs[:CONNECTIONS]])
    return calls


def _exchange(domain: Domain, ports: Sequence[int], scripts: Sequence[Script]) -> None:
    """Runs each script on a connection of its own. They take turns at the managers' ports."""
    ports = ports or [domain.manager_port]
    head = b"POST %b HTTP/1.1\r\nHost: %b:%d\r\nContent-Type: application/json\r\n"
    head += b"Authorization: Bearer %b\r\nContent-Length: %d\r\n\r\n%b"
    host, token = HOST.encode(), domain.token("proxy").encode()
    running: dict[int, tuple[socket.socket, int, Script]] = {}

    def step(number: int, answer: bytes | None) -> None:
        link, port, script = running[number]
        try:
            path, body = next(script) if answer is None else script.send(answer)
            link.sendall(head % (path, host, port, token, len(body), body))
        except StopIteration:
            poll.unregister(running.pop(number)[0])

    with ExitStack() as stack, select.epoll() as poll:
        for turn, script in enumerate(scripts):
            port = ports[turn % len(ports)]
            link = stack.enter_context(socket.create_connection((HOST, port)))
            running[link.fileno()] = link, port, script
            poll.register(link, select.EPOLLIN)
            step(link.fileno(), None)
        while running:
            if not (ready := poll.poll(PATIENCE)):
                raise Failure(f"the manager of {domain.name} does not answer")
            for number, _ in ready:
                step(number, _answer(running[number][0]))


def _answer(link: socket.socket) -> bytes:
    data = b""
    while piece := link.recv(65_536):
        data += piece
        head, end, body = data.partition(b"\r\n\r\n")
        if end and (length := re.search(rb"(?i)content-length: (\d+)", head)):
            if not head.startswith(b"HTTP/1.1 200"):
                break
            if len(body) == int(length[1]):
                return body
    raise Failure(f"a manager answered: {data.decode() or 'nothing'}")
