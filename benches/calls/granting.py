"""The rows with thousands of tunnels and pages open."""

import random
import statistics
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import chain, cycle, repeat

from machine import HOST, Failure, eventually
from phones import AttendedPhone, Calls, answering
from proxying import Guarded
from roster import announced, leased
from servers import Bench, Domain, numbered
from table import Line
from visitors import Pages, Tunnels, signed_in

TUNNELS_EACH = 20


def cut(bench: Bench) -> Iterator[Line]:
    """the time from a BYE to its call's last closed socket, with thousands of tunnels open"""
    stay, go = (2, 3) if bench.quick else (250, 100)
    visitors, hosts = numbered("visitor", stay + go), numbered("host", stay // 5 + 1)
    near, far = Domain(bench, "a", hosts), Domain(bench, "b", visitors)
    grants = stay * TUNNELS_EACH
    near.configure(gateway=f"max_connections = {grants}")
    with ExitStack() as stack:
        tunnels = stack.enter_context(closing(Tunnels(near)))
        _, manager, proxy = map(stack.enter_context, (far.manager(), near.manager(), near.proxy()))
        addresses = [f"{it}@{near.name}" for it in hosts]
        stack.enter_context(answering(bench, proxy.port, addresses))
        phone = stack.enter_context(AttendedPhone(proxy.port))
        byes = phone.hold(far, zip(visitors, cycle(addresses)))
        calls = list(zip(byes, signed_in(far, visitors, _page(near))))
        for _, browser in calls:
            tunnels.open(browser, TUNNELS_EACH)

        def hang_up(number: int) -> float:
            bye, browser = calls[number]
            # An uneven pause keeps the BYEs out of step with the manager's timers.
            time.sleep(random.uniform(0.02, 0.06))
            began = time.perf_counter()
            phone.send(bye)
            seconds = tunnels.await_cut(browser) - began
            phone.expect_ok(bye)
            return seconds * 1e3

        with bench.measure("cut", proxy, manager):
            delays = [hang_up(it) for it in range(stay, stay + go)]
        tunnels.check_open()
        near.check_live(stay)
        for bye, browser in calls[1:stay]:
            phone.send(bye)
            tunnels.await_cut(browser)
            tunnels.open(calls[0][1], TUNNELS_EACH)
        with bench.measure("cut-all", proxy, manager):
            whole = hang_up(0)
        near.check_records("close", (go + 2 * stay - 1) * TUNNELS_EACH)
    ranks = statistics.quantiles(delays, n=100, method="inclusive")
    yield Line(
        f"from a BYE to the last socket closed, {grants:,} grants open: p50", "ms", ranks[49]
    )
    yield Line("  p99", "ms", ranks[98], at_most=50)
    yield Line("  for one call that holds them all", "ms", whole)


def pages(bench: Bench) -> Iterator[Line]:
    """CPU for each call while pages and tunnels are open, and the memory of each of those"""
    rate = (bench.rate + 1) // 2
    # The longer run spans a whole long poll of every page, and a ping of every tunnel.
    count, seconds = (20, 1) if bench.quick else (1_000, 20)
    hosts = numbered("host", count * 19 // 40)
    visitors = numbered("visitor", count - len(hosts))
    near, far = Domain(bench, "a", ["alice", *hosts]), Domain(bench, "b", ["bob", *visitors])
    with ExitStack() as stack:
        tunnels = stack.enter_context(closing(Tunnels(near)))
        servers = far.manager(), near.manager(), near.proxy(["alice"])
        _, manager, proxy = map(stack.enter_context, servers)
        stack.enter_context(answering(bench, proxy.port))
        roster = stack.enter_context(leased(near))
        held = announced(far, near, list(zip(visitors, chain(hosts, repeat("alice")))))
        roster.report(held)
        beside, alone = (
            Guarded(near, proxy, manager, Calls.announced(it, far))
            for it in (rate * seconds, rate * seconds // 2)
        )
        visiting = signed_in(far, visitors, _page(near))
        live = Pages(_page(near), visiting + signed_in(near, hosts, _page(near)))
        memory = [manager.process.memory()]
        with live.live():
            memory.append(manager.process.memory())
            for browser in visiting[: count // 2]:
                tunnels.open(browser, 2, 64 << 10)
            time.sleep(1)
            memory.append(manager.process.memory())
            with_them = sum(beside.cpu("pages", rate, bench.hold))
            tunnels.check_open()
            if live.showing(b"What is shared with you closes") != len(visitors):
                raise Failure("not every visitor's page shows his call")
            roster.end(held[-1:])
            if not eventually(lambda: live.showing(b"No call is sharing anything") == 1):
                raise Failure("a visitor's page does not show that his call has ended")
        tunnels.close()
        near.check_records("close", count)
        without = sum(alone.cpu("pages-none", rate, bench.hold))
        roster.end(held[:-1])
        near.check_sessions(len(held) + len(beside.calls) + len(alone.calls))
    work = f"CPU per call at {rate:,} calls/s, {2 * count:,} pages and tunnels open"
    yield Line(work, "µs", with_them, "none open", without, at_most=1.2)
    for kind, before, after in zip(("page", "tunnel"), memory, memory[1:]):
        yield Line(
            f"  memory for each idle {kind}", "KiB", (after - before) * 1024 / count, at_most=64
        )


def _page(domain: Domain) -> str:
    return f"http://{HOST}:{domain.gateway_port}/.scaca/"
