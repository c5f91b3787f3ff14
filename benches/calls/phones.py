"""The phones: SIPp for load, and a bare socket where single messages are timed or counted."""

import csv
import hashlib
import queue
import re
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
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
    errors: str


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
    command += ["-trace_stat", "-stf", "stat.csv", "-fd", "1", "-trace_err"]
    with start(command, folder / "caller.log") as sipp:
        began = time.monotonic()
        while sipp.child.poll() is None and (seconds := time.monotonic() - began) < limit:
            meanwhile(seconds)
            time.sleep(0.005)
    if sipp.child.returncode not in (0, 1):
        raise Failure(f"SIPp has failed:\n{sipp.output()[-2000:]}")
    rows = list(csv.DictReader((folder / "stat.csv").read_text().splitlines(), delimiter=";"))
    lost = len(calls) - int(rows[-1]["SuccessfulCall(C)"])
    errors = "".join(it.read_text(errors="replace")[:500] for it in folder.glob("*_errors.log"))
    return Outcome(lost, max(int(it["CurrentCall"]) for it in rows), seconds, errors)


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
        if 'nonce="' in response:
            headers.append(_authorization(response, user, "REGISTER", uri))
            response = self._ask(self._request("REGISTER", uri, 2, headers))
        _expect_ok(response)

    def invite(
        self, call_id: str, attribute: str, callee: str = CALLEE, caller: str = CALLER
    ) -> bytes:
        headers = [f"From: <sip:{caller}>;tag={CALLER_TAG}", f"To: <sip:{callee}>"]
        headers += [f"Call-ID: {call_id}", *self._offer_headers()]
        return self._request("INVITE", f"sip:{callee}", 1, headers, self._sdp(attribute))

    def authorized(self, invite: bytes, user: str) -> bytes:
        """Sends an INVITE that is challenged. Gives the one that answers the challenge."""
        challenge, (head, _, sdp) = self._ask(invite), invite.decode().partition("\r\n\r\n")
        uri = head.split()[1]
        ack = [f"ACK {uri} SIP/2.0", *_copied(head, "Via", "Max-Forwards", "From", "Call-ID")]
        ack += [*_copied(challenge, "To"), "CSeq: 1 ACK", "Content-Length: 0", "", ""]
        self.send("\r\n".join(ack).encode())
        headers = [*_copied(head, "From", "To", "Call-ID"), *self._offer_headers()]
        headers.append(_authorization(challenge, user, "INVITE", uri))
        return self._request("INVITE", uri, 2, headers, sdp)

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
        self.send(invite)
        return self.await_answer(invite)

    def await_answer(self, invite: bytes) -> bytes:
        """The same, for an INVITE that has been sent."""
        return self._acknowledge(self._response(invite))

    def expect_ok(self, request: bytes) -> None:
        """Waits for the response to a request that has been sent."""
        _expect_ok(self._response(request))

    def _acknowledge(self, response: str) -> bytes:
        _expect_ok(response)
        target = _headers(response, "Contact")[0].strip("<>")
        headers = _copied(response, "From", "To", "Call-ID")
        headers += [f"Route: {it}" for it in reversed(_headers(response, "Record-Route"))]
        cseq = int(_headers(response, "CSeq")[0].split()[0])
        self.send(self._request("ACK", target, cseq, headers))
        return self._request("BYE", target, cseq + 1, headers)

    def _offer_headers(self) -> list[str]:
        return [f"Contact: <sip:phone@{HOST}:{self.port}>", "Content-Type: application/sdp"]

    def _sdp(self, attribute: str) -> str:
        sdp = ["v=0", f"o=bob 1 1 IN IP4 {HOST}", "s=-", f"c=IN IP4 {HOST}", "t=0 0"]
        return "\r\n".join([*sdp, f"a={attribute}", f"m=audio {self.port} RTP/AVP 0", ""])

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
    """Answers probes and BYEs by itself, so that its calls can be held."""

    def __init__(self, proxy: int) -> None:
        super().__init__(proxy)
        self.requests = 0
        self._messages: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._attendant = threading.Thread(target=self._attend)
        self._attendant.start()

    def hold(self, far: Domain, pairs: Iterable[tuple[str, str]]) -> list[bytes]:
        """Places a call from each such user of `far` to each such address. Gives the BYEs."""
        byes = []
        with far.api() as api:
            for user, callee in pairs:
                caller, call_id = f"{user}@{far.name}", uuid.uuid4().hex
                parties = {"caller": f"sip:{caller}", "callee": f"sip:{callee}"}
                signed = api.announce(call_id=call_id, from_tag=CALLER_TAG, **parties)
                byes.append(self.place(self.invite(call_id, f"drbac:{signed}", callee, caller)))
        return byes

    def ring(self) -> bytes:
        """Waits for a call, and gives the 200 that would answer it."""
        while not (invite := self._receive()).startswith("INVITE"):
            pass
        self.send(_reply(invite, "180 Ringing"))
        return _reply(invite, "200 OK", self._offer_headers(), self._sdp("sendrecv"))

    def close(self) -> None:
        self.shutdown(socket.SHUT_RD)
        self._attendant.join()
        super().close()

    def _attend(self) -> None:
        self.settimeout(None)
        while message := super()._receive():
            if message.startswith(("SIP/2.0", "INVITE")):
                self._messages.put(message)
            elif not message.startswith("ACK"):
                self.requests += 1
                is_control = _headers(message, "To")[0].endswith(".none")
                self.send(_reply(message, "481 No Such Call" if is_control else "200 OK"))

    def _receive(self) -> str:
        try:
            return self._messages.get(timeout=PATIENCE)
        except queue.Empty:
            raise Failure("a phone has waited in vain for a SIP message") from None


def digest(*parts: str) -> str:
    return hashlib.md5(":".join(parts).encode()).hexdigest()


def _sipp(scenario: str, port: int) -> list[str | int | Path]:
    local = ["-i", HOST, "-mi", HOST, "-ci", HOST, "-bind_local", "-nostdin"]
    return ["sipp", "-sf", HERE / scenario, *local, "-p", port, "-buff_size", 4 << 20]


def _copied(message: str, *names: str) -> list[str]:
    return [f"{name}: {it}" for name in names for it in _headers(message, name)]


def _headers(message: str, name: str) -> list[str]:
    return re.findall(rf"^{name}: *(.*?)\r$", message, re.MULTILINE)


def _reply(request: str, status: str, more: Sequence[str] = (), body: str = "") -> bytes:
    to = _headers(request, "To")[0]
    lines = [f"SIP/2.0 {status}", f"To: {to}" if ";tag=" in to else f"To: {to};tag=callee"]
    lines += [*_copied(request, "Via", "From", "Call-ID", "CSeq"), *more]
    return "\r\n".join([*lines, f"Content-Length: {len(body)}", "", body]).encode()


def _authorization(challenge: str, user: str, method: str, uri: str) -> str:
    given = dict(re.findall(r'(realm|nonce|opaque)="(.*?)"', challenge))
    if "nonce" not in given:
        raise Failure(f"a request was not challenged:\n{challenge}")
    secret = digest(user, given["realm"], PASSWORD)
    proof = digest(secret, given["nonce"], "00000001", "c", "auth", digest(method, uri))
    given |= {"username": user, "uri": uri, "cnonce": "c", "response": proof}
    quoted = ", ".join(f'{name}="{it}"' for name, it in given.items())
    return f"Authorization: Digest {quoted}, qop=auth, nc=00000001"


def _expect_ok(response: str) -> None:
    if not response.startswith("SIP/2.0 200"):
        raise Failure(f"a request was refused:\n{response}")
