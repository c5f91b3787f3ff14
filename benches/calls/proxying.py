"""The rows in which scaca and Kamailio carry the same calls."""

import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache

from machine import Failure
from phones import CALLEE, Calls, Outcome, Phone, answering, dial
from servers import Bench, Domain, Server, kamailio, plain_proxy
from table import Line

Start = Callable[[Bench], AbstractContextManager[Server]]

RATES = (1_000, 2_000, 3_000, 4_000, 5_000, 6_000, 8_000, 10_000, 12_000)


def cpu(bench: Bench) -> Iterator[Line]:
    """CPU for each call, with access control off"""
    work = f"CPU per call at {bench.rate:,} calls/s, access control off"
    ours = plain_cpu(bench, plain_proxy)
    yield Line(work, "µs", ours, "Kamailio", plain_cpu(bench, kamailio), at_most=0.5)


def access(bench: Bench) -> Iterator[Line]:
    """CPU for each call in one domain's proxy and manager, with access control on"""
    rate = bench.rate
    proxy, manager = _guarded_cpu(bench, "access", bench.hold)
    work = f"CPU per call at {rate:,} calls/s, access control on"
    yield Line(work, "µs", proxy + manager, "Kamailio", plain_cpu(bench, kamailio), at_most=1.25)
    yield Line("  of which the proxy", "µs", proxy)
    yield Line("  of which the manager", "µs", manager)


def busy(bench: Bench) -> Iterator[Line]:
    """the same, as one user's calls at once grow"""
    # At the full rate, two cores have no room left for the renewals.
    slower, longer = replace(bench, rate=(bench.rate + 1) // 2), 4 * bench.hold
    few = sum(_guarded_cpu(slower, "busy-few", 0))
    many = sum(_guarded_cpu(slower, "busy", longer))
    work = f"CPU per call, one user in {longer * slower.rate:,.0f} calls at once"
    yield Line(work, "µs", many, "calls that end at once", few)


def memory(bench: Bench) -> Iterator[Line]:
    """memory with calls held, with access control off"""
    count, rate = 20 if bench.quick else 20_000, bench.rate

    def peak(start: Start) -> float:
        samples: list[float] = []
        with start(bench) as server, answering(bench, server.port):

            def sample(seconds: float) -> None:
                if seconds > len(samples) / 2:
                    samples.append(server.process.memory())

            outcome = dial(bench, server.port, Calls.plain(count), rate, count / rate + 2, sample)
        if _lossless(server, outcome).most_at_once < count:
            raise Failure(f"only {outcome.most_at_once} of {count} calls were held at once")
        return max(samples)

    work = f"memory with {count:,} calls held, access control off"
    yield Line(work, "MiB", peak(plain_proxy), "Kamailio", peak(kamailio), at_most=0.5)


def top_rate(bench: Bench) -> Iterator[Line]:
    """the highest rate at which no call is lost"""
    rates, seconds = ((100,), 1) if bench.quick else (RATES, 4)

    def highest(start: Start) -> float:
        best = 0.0
        for rate in rates:
            with start(bench) as server, answering(bench, server.port):
                outcome = dial(bench, server.port, Calls.plain(rate * seconds), rate)
            # SIPp shares the cores, and at some rate falls behind without losing a call.
            if outcome.lost or (outcome.seconds > seconds + 1 and not bench.quick):
                break
            best = rate
        if not best:
            raise Failure(f"not even {rates[0]} calls a second were carried")
        return best

    work = "highest rate with no call lost"
    yield Line(work, "calls/s", highest(plain_proxy), "Kamailio", highest(kamailio), at_least=1)


def overload(bench: Bench) -> Iterator[Line]:
    """more INVITEs than the proxy can read, and then ordinary calls"""
    rate = bench.rate
    with (
        plain_proxy(bench) as server,
        answering(bench, server.port),
        Phone(server.port) as phone,
        Phone(server.port) as silent,
    ):
        silent.register("silent@a.example")
        with bench.measure("overload", server):
            offered, refused = _flood(phone, "silent@a.example")
        seconds = _recovery(server.port)
        _lossless(server, dial(bench, server.port, Calls.plain(2 * rate), rate))
    yield Line(f"overload, at {offered:,.0f} INVITEs/s: answered 503", "INVITEs", refused)
    yield Line("  from its end to the next call, and none lost after", "ms", seconds * 1e3)


def delay(bench: Bench) -> Iterator[Line]:
    """the time from an INVITE to its 200, one call at a time"""
    count = 30 if bench.quick else 2_000

    def percentiles(calls: Calls, server: Server, *more: Server) -> list[float]:
        with Phone(server.port) as phone, bench.measure("delay", server, *more):
            return statistics.quantiles([phone.call(*it) * 1e3 for it in calls], n=100)

    with plain_proxy(bench) as server, answering(bench, server.port):
        off = percentiles(Calls.plain(count), server)
    with _guarded(bench, count) as it:
        on = percentiles(it.calls, it.proxy, it.manager)
    for rank in (50, 99):
        slow, fast = on[rank - 1], off[rank - 1]
        yield Line(f"call set-up, p{rank}", "ms", slow, "access control off", fast)
        yield Line("  added by one domain's access control", "ms", slow - fast)


@dataclass(frozen=True)
class Guarded:
    """The callee's domain, and calls for it from another."""

    domain: Domain
    proxy: Server
    manager: Server
    calls: Calls

    def cpu(self, name: str, rate: int, hold: float) -> list[float]:
        """Places the calls. Gives the µs that the proxy and the manager spend on each."""
        bench, count, served = self.domain.bench, len(self.calls), 0

        # The far domain would fetch the callee's credential for each call.
        def fetch(seconds: float) -> None:
            nonlocal served
            while served < min(count, seconds * rate):
                api.credential(CALLEE)
                served += 1

        with self.domain.api() as api, bench.measure(name, self.proxy, self.manager) as spent:
            _lossless(self.proxy, dial(bench, self.proxy.port, self.calls, rate, hold, fetch))
            fetch(count / rate)
        return [seconds / count * 1e6 for seconds in spent.cpu]


@contextmanager
def _guarded(bench: Bench, count: int) -> Iterator[Guarded]:
    """Each call must leave its records in the audit log."""
    near, far = Domain(bench, "a", ["alice"]), Domain(bench, "b", ["bob"])
    with far.manager(), near.manager() as manager, near.proxy() as proxy:
        with answering(bench, proxy.port):
            yield Guarded(near, proxy, manager, Calls.announced(count, far))
        near.check_sessions(count)


def _guarded_cpu(bench: Bench, name: str, hold: float) -> list[float]:
    with _guarded(bench, _count(bench)) as it:
        return it.cpu(name, bench.rate, hold)


@cache
def plain_cpu(bench: Bench, start: Start) -> float:
    rate, count = bench.rate, _count(bench)
    with (
        start(bench) as server,
        answering(bench, server.port),
        bench.measure("cpu", server) as spent,
    ):
        _lossless(server, dial(bench, server.port, Calls.plain(count), rate, bench.hold))
    return spent.cpu[0] / count * 1e6


def _count(bench: Bench) -> int:
    return bench.rate * (1 if bench.quick else 10)


def _flood(phone: Phone, callee: str) -> tuple[float, int]:
    """Gives the INVITEs that were sent each second, and how many were answered 503."""
    invites = [phone.invite(*it, callee) for it in Calls.plain(200_000)]
    phone.setblocking(False)
    refused, began = 0, time.monotonic()
    for sent, invite in enumerate(invites):
        phone.send(invite)
        with suppress(BlockingIOError):
            while sent % 100 == 0:
                refused += phone.recv(12) == b"SIP/2.0 503 "
    return len(invites) / (time.monotonic() - began), refused


def _recovery(proxy: int) -> float:
    """The seconds until a call goes through."""
    began = time.monotonic()
    for call in Calls.plain(500):
        with Phone(proxy) as phone, suppress(Failure, TimeoutError):
            phone.settimeout(0.1)
            phone.call(*call)
            return time.monotonic() - began
        time.sleep(0.01)
    raise Failure("the proxy has not recovered from the overload")


def _lossless(server: Server, outcome: Outcome) -> Outcome:
    if outcome.lost:
        who = server.process.log.stem
        hint = f"if the machine is busy, lower --rate. SIPp says:\n{outcome.errors}"
        raise Failure(f"{who} lost {outcome.lost} calls; {hint}")
    return outcome
