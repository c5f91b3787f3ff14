"""The phones: SIPp for load, and a bare socket where single messages are timed or counted."""

import csv
import hashlib
import queue
import re
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from machine import HOST, PATIENCE, Failure, free_port, has_udp_listener, start
from servers import HERE, PASSWORD, Bench, Domain

CALLER, CALLEE, CALLER_TAG = "bob@b.example", "alice@a.example", "caller"


@dataclass(frozen=True)
class Calls:
    """Calls from CALLER to CALLEE, each with one attribute for its SDP."""

    name: str
    attributes: Sequence[str]

    @staticmethod
    def plain(count: int) -> "Calls":
        return Calls(uuid.uuid4().hex[:12], ["sendrecv"] * count)

    @staticmethod
    def announced(count: int, by: Domain) -> "Calls":
        """The caller's manager signs for each beforehand, to leave the cores to the callee's."""
        calls = Calls.plain(count)
        parties = {"caller": f"sip:{CALLER}", "callee": f"sip:{CALLEE}", "from_tag": CALLER_TAG}
        with by.api() as api:
            signed = [api.announce(call_id=call_id, **parties) for call_id, _ in calls]
        return Calls(calls.name, [f"drbac:{it}" for it in signed])

    def __iter__(self) -> Iterator[tuple[str, str]]:
        return ((f"{n}-{self.name}", it) for n, it in enumerate(self.attributes, 1))

    def __len__(self) -> int:
        return len(self.attributes)


@dataclass(frozen=True)
class Outcome:
    lost: int
    most_at_once: int
    seconds: float


def dial(
    bench: Bench,
    proxy: int,
    calls: Calls,
    rate: int,
    hold: float = 0,
    meanwhile: Callable[[float], None] = lambda _: None,
) -> Outcome:
    """Places the calls. `meanwhile` is called again and again with the seconds since the first."""
    folder = bench.folder("caller")
    (folder / "calls.csv").write_text("\n".join(["SEQUENTIAL", *calls.attributes, ""]))
    limit = round(len(calls) / rate + hold + PATIENCE)
    command = _sipp("caller.xml", free_port()) + [f"{HOST}:{proxy}", "-inf", "calls.csv"]
    command += ["-cid_str", f"%u-{calls.name}", "-m", len(calls), "-l", len(calls), "-r", rate]
    command += ["-d", round(hold * 1000), "-recv_timeout", "8s", "-timeout", f"{limit}s"]
    command += ["-trace_stat", "-stf", "stat.csv", "-fd", "1"]
    with start(command, folder / "caller.log") as sipp:
        began = time.monotonic()
        while sipp.child.poll() is None and (seconds := time.monotonic() - began) < limit:
            meanwhile(seconds)
            time.sleep(0.005)
    if sipp.child.returncode not in (0, 1):
        raise Failure(f"SIPp has failed:\n{sipp.output()[-2000:]}")
    rows = list(csv.DictReader((folder / "stat.csv").read_text().splitlines(), delimiter=";"))
    lost = len(calls) - int(rows[-1]["SuccessfulCall(C)"])
    return Outcome(lost, max(int(it["CurrentCall"]) for it in rows), seconds)


@contextmanager
def answering(bench: Bench, proxy: int, addresses: Sequence[str] = (CALLEE,)) -> Iterator[None]:
    """A stock phone that is registered for these addresses, and answers every call."""
    port = free_port()
    # A phone is called where it registered from, so this uses the port that SIPp then takes.
    with Phone(proxy, port) as phone:
        for address in addresses:
            phone.register(address)
    command = _sipp("callee.xml", port) + ["-aa"]
    with start(command, bench.folder("callee") / "callee.log") as sipp:
        sipp.wait_until("socket", lambda: has_udp_listener(port))
        yield


class Phone(socket.socket):
    """Repeats nothing, so it is for a proxy that loses nothing."""

    def __init__(self, proxy: int, port: int = 0) -> None:
        super().__init__(type=socket.SOCK_DGRAM)
        self.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        self.bind((HOST, port))
        self.connect((HOST, proxy))
        self.settimeout(PATIENCE)
        self.port: int = self.getsockname()[1]

    def register(self, address: str) -> None:
        (user, domain), port = address.split("@"), self.port
        uri = f"sip:{domain}"
        headers = [
            f"From: <sip:{address}>;tag=r",
            f"To: <sip:{address}>",
            f"Call-ID: {user}-{port}",
        ]
        headers += [f"Contact: <sip:{user}@{HOST}:{port}>", "Expires: 3600"]
        response = self._ask(self._request("REGISTER", uri, 1, headers))
        if nonce := re.search(r'nonce="(.*?)"', response):
            secret = _md5(user, domain, PASSWORD)
            proof = _md5(secret, nonce[1], "00000001", "c", "auth", _md5("REGISTER", uri))
            headers.append(
                f'Authorization: Digest username="{user}", realm="{domain}", {nonce[0]}, '
                f'uri="{uri}", qop=auth, nc=00000001, cnonce="c", response="{proof}"'
            )
            response = self._ask(self._request("REGISTER", uri, 2, headers))
        _expect_ok(response)

    def invite(
        self, call_id: str, attribute: str, callee: str = CALLEE, caller: str = CALLER
    ) -> bytes:
        headers = [f"From: <sip:{caller}>;tag={CALLER_TAG}", f"To: <sip:{callee}>"]
        headers += [f"Call-ID: {call_id}", f"Contact: <sip:phone@{HOST}:{self.port}>"]
        headers += ["Content-Type: application/sdp"]
        sdp = ["v=0", f"o=bob 1 1 IN IP4 {HOST}", "s=-", f"c=IN IP4 {HOST}", "t=0 0"]
        sdp += [f"a={attribute}", f"m=audio {self.port} RTP/AVP 0", ""]
        return self._request("INVITE", f"sip:{callee}", 1, headers, "\r\n".join(sdp))

    def call(self, call_id: str, attribute: str) -> float:
        """Places a call and ends it. Gives the seconds from the INVITE to its 200."""
        invite = self.invite(call_id, attribute)
        began = time.perf_counter()
        response = self._ask(invite)
        seconds = time.perf_counter() - began
        bye = self._acknowledge(response)
        self.send(bye)
        self.expect_ok(bye)
        return seconds

    def place(self, invite: bytes) -> bytes:
        """Gives the BYE that would end the call."""
        return self._acknowledge(self._ask(invite))

    def expect_ok(self, request: bytes) -> None:
        """Waits for the response to a request that has been sent."""
        _expect_ok(self._response(request))

    def _acknowledge(self, response: str) -> bytes:
        _expect_ok(response)
        target = _headers(response, "Contact")[0].strip("<>")
        headers = _copied(response, "From", "To", "Call-ID")
        headers += [f"Route: {it}" for it in reversed(_headers(response, "Record-Route"))]
        self.send(self._request("ACK", target, 1, headers))
        return self._request("BYE", target, 2, headers)

    def _request(
        self, method: str, uri: str, cseq: int, headers: list[str], body: str = ""
    ) -> bytes:
        via = f"Via: SIP/2.0/UDP {HOST}:{self.port};branch=z9hG4bK{uuid.uuid4().hex}"
        lines = [f"{method} {uri} SIP/2.0", via, "Max-Forwards: 70", f"CSeq: {cseq} {method}"]
        return "\r\n".join([*lines, *headers, f"Content-Length: {len(body)}", "", body]).encode()

    def _ask(self, request: bytes) -> str:
        self.send(request)
        return self._response(request)

    def _response(self, request: bytes) -> str:
        branch = _headers(request.decode(), "Via")[0].rpartition("=")[2]
        while True:
            response = self._receive()
            if branch in response and not response.startswith("SIP/2.0 1"):
                return response

    def _receive(self) -> str:
        return self.recv(65_535).decode()


class AttendedPhone(Phone):
    """Answers the probes of its calls, so that they can be held."""

    def __init__(self, proxy: int) -> None:
        super().__init__(proxy)
        self.probes = 0
        self._responses: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._attendant = threading.Thread(target=self._attend)
        self._attendant.start()

    def close(self) -> None:
        self.shutdown(socket.SHUT_RD)
        self._attendant.join()
        super().close()

    def _attend(self) -> None:
        self.settimeout(None)
        while message := super()._receive():
            if message.startswith("SIP/2.0"):
                self._responses.put(message)
                continue
            self.probes += 1
            is_control = _headers(message, "To")[0].endswith(".none")
            lines = ["SIP/2.0 481 No Such Call" if is_control else "SIP/2.0 200 OK"]
            lines += _copied(message, "Via", "From", "To", "Call-ID", "CSeq")
            self.send("\r\n".join([*lines, "Content-Length: 0", "", ""]).encode())

    def _receive(self) -> str:
        try:
            return self._responses.get(timeout=PATIENCE)
        except queue.Empty:
            raise Failure("a SIP request has had no response") from None


def _sipp(scenario: str, port: int) -> list[str | int | Path]:
    local = ["-i", HOST, "-mi", HOST, "-ci", HOST, "-bind_local", "-nostdin"]
    return ["sipp", "-sf", HERE / scenario, *local, "-p", port, "-buff_size", 4 << 20]


def _copied(message: str, *names: str) -> list[str]:
    return [f"{name}: {it}" for name in names for it in _headers(message, name)]


def _headers(message: str, name: str) -> list[str]:
    return re.findall(rf"^{name}: *(.*?)\r$", message, re.MULTILINE)


def _md5(*parts: str) -> str:
    return hashlib.md5(":".join(parts).encode()).hexdigest()


def _expect_ok(response: str) -> None:
    if not response.startswith("SIP/2.0 200"):
        raise Failure(f"a request was refused:\n{response}")
