"""The rows that show how cost grows: with a conference's parties, managers and held calls."""

import json
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from machine import HOST, Failure, free_port, start
from phones import CALLEE, CALLER, CALLER_TAG, Calls, answering
from servers import PASSWORD, Bench, Domain, Server, postgres
from table import Line

CONNECTIONS = 16


def parties(bench: Bench) -> Iterator[Line]:
    """CPU in the host's manager for each party that joins a conference and leaves"""
    sizes, legs = ((2, 5), 4) if bench.quick else ((2, 20, 200), 190)
    near, far = Domain(bench, "a", ["alice"]), Domain(bench, "b", _guests(sizes[-1]))
    costs = {}
    with far.manager(), near.manager() as manager:
        receipt = _lease(near)
        for size in sizes:
            rounds, before = max(1, legs // (size - 1)), manager.process.cpu()
            for _ in range(rounds):
                _report_conference(near, far, size, receipt)
            costs[size] = (manager.process.cpu() - before) / (rounds * (size - 1)) * 1e3
        _check_members(near, sizes[-1] - 1)
    for size in sizes[1:]:
        work = f"CPU per leg in the host's manager, {size} parties"
        yield Line(work, "ms", costs[size], "2 parties", costs[2])


def conference(bench: Bench) -> Iterator[Line]:
    """CPU in both domains for each party of a conference over SIP"""
    size = 3 if bench.quick else 20
    small, large = _conference(bench, 2), _conference(bench, size)
    for name, many, two in zip(("host's", "guests'"), large, small):
        yield Line(
            f"CPU per leg in the {name} domain, {size} parties", "ms", many, "2 parties", two
        )


def managers(bench: Bench) -> Iterator[Line]:
    """calls a second, and CPU for each, with one manager and with two on PostgreSQL"""
    one, two = _managers(bench, 1), _managers(bench, 2)
    works = ("2 managers on PostgreSQL", "  CPU per call in the managers", "  and in PostgreSQL")
    for work, unit, figure, base in zip(works, ("calls/s", "µs", "µs"), two, one):
        yield Line(work, unit, figure, "1 manager", base)


def held(bench: Bench) -> Iterator[Line]:
    """what a call costs its manager while it lasts, on SQLite and on PostgreSQL"""
    works = (
        "renewing all calls' lease on PostgreSQL",
        "  its CPU",
        "a manager's memory per held call",
    )
    figures = zip(works, ("µs", "µs", "KiB"), _held(bench, True), _held(bench, False))
    for work, unit, figure, base in figures:
        yield Line(work, unit, figure, "SQLite", base)


def _lease(domain: Domain) -> str:
    with domain.api() as api:
        return api.renew()


def _guests(size: int) -> list[str]:
    return [f"user{n}" for n in range(1, size)]


def _report_conference(near: Domain, far: Domain, size: int, receipt: str) -> None:
    """Reports each join and then each leave, as the host's proxy would."""
    calls = Calls.plain(size - 1)
    dialogs = [{"call_id": it, "from_tag": "host", "to_tag": "guest"} for it, _ in calls]
    announcement = f"1 manager={HOST}:{near.manager_port} conference={calls.name}"
    host = {"address": f"sip:{CALLEE}", "local": True, "announcement": announcement}
    with near.api() as ours, far.api() as theirs:
        for dialog, user in zip(dialogs, far.users):
            address = f"sip:{user}@{far.name}"
            signed = theirs.announce(**dialog, caller=f"sip:{CALLEE}", callee=address)
            guest = {"address": address, "announcement": signed}
            ours.call(receipt, dialog, caller=host, callee=guest)
        for dialog in dialogs:
            ours.end(dialog["call_id"])


def _conference(bench: Bench, size: int) -> list[float]:
    """`scaca call` hosts stock phones of another domain. Everybody shares with everybody."""
    users = _guests(size)
    addresses = [f"{it}@b.example" for it in users]
    near, far = Domain(bench, "a", ["alice"]), Domain(bench, "b", users)
    near.configure([far])
    far.configure([near])
    password = near.home / "password"
    password.touch(0o600)
    password.write_text(PASSWORD)
    command = [str(bench.scaca), "--home", str(near.home), "call", "--conference", "--as", "alice"]
    command += ["--address", f"sip:{CALLEE}", "--password-file", str(password)]
    command += ["--proxy", f"{HOST}:{near.proxy_port}", "--manager", f"{HOST}:{near.manager_port}"]
    command += [f"sip:{it}" for it in addresses]
    with ExitStack() as stack:
        sides = [[stack.enter_context(s) for s in (it.manager(), it.proxy())] for it in (near, far)]
        stack.enter_context(answering(bench, far.proxy_port, addresses))

        def spent() -> list[float]:
            return [sum(it.process.cpu() for it in side) for side in sides]

        before = spent()
        with start(command, near.home / "host.log") as host:
            host.wait_until("full house", lambda: host.output().count("joined") == len(users))
            host.child.communicate(b"hangup\n")
        after = spent()
        _check_members(near, len(users))
        _check_members(far, size if len(users) > 1 else 1)
    return [(end - begin) / len(users) * 1e3 for begin, end in zip(before, after)]


def _check_members(domain: Domain, expected: int) -> None:
    """So many were given the session role, and the session is over."""
    records = json.loads(domain.scaca("audit", "--json", "--kind", "share"))
    grants = [it.split(" -> ") for record in records for it in record["delegations"]]
    members = {who for who, what in grants if "session:" in what.split("]")[0] and "']" not in what}
    if len(members) != expected:
        raise Failure(f"{domain.name} gave the session role to {len(members)}, not {expected}")
    if json.loads(domain.scaca("session", "list", "--json")):
        raise Failure(f"{domain.name} has not ended the conference's session")


def _managers(bench: Bench, count: int) -> tuple[float, float, float]:
    """Reports calls as proxies would, as fast as the managers take them."""
    total = 64 if bench.quick else 3_200
    with ExitStack() as stack:
        database = stack.enter_context(postgres(bench))
        near, far = Domain(bench, "a", ["alice"], _url(database)), Domain(bench, "b", ["bob"])
        near.gateway_port = 0
        near.configure()
        stack.enter_context(far.manager())
        ports = [near.manager_port, free_port()][:count]
        servers = [stack.enter_context(near.manager(it)) for it in ports]
        calls = list(Calls.announced(total, far))

        def spent() -> tuple[float, float, float]:
            return time.monotonic(), sum(it.process.cpu() for it in servers), database.process.cpu()

        receipt, before = _lease(near), spent()
        _report(near, ports, calls, receipt, end=True)
        seconds, ours, theirs = (end - begin for begin, end in zip(before, spent()))
        near.check_sessions(total)
    return total / seconds, ours / total * 1e6, theirs / total * 1e6


def _held(bench: Bench, on_postgres: bool) -> tuple[float, float, float]:
    """The time and the CPU of one renewal, and the KiB that the manager grows by for each call."""
    total, rounds = (32, 1) if bench.quick else (4_000, 200)
    with ExitStack() as stack:
        servers = [stack.enter_context(postgres(bench))] if on_postgres else []
        near = Domain(bench, "a", ["alice"], _url(servers[0]) if servers else "", lease="10m")
        far = Domain(bench, "b", ["bob"])
        stack.enter_context(far.manager())
        servers.append(manager := stack.enter_context(near.manager()))
        calls = list(Calls.announced(total, far))
        receipt = _lease(near)
        # The first half fills the caches that do not grow with the calls.
        _report(near, [near.manager_port], calls[::2], receipt, end=False)
        memory = manager.process.memory()
        _report(near, [near.manager_port], calls[1::2], receipt, end=False)
        grown = (manager.process.memory() - memory) * 1024 / (total / 2)

        def spent() -> tuple[float, float]:
            return time.monotonic(), sum(it.process.cpu() for it in servers)

        before = spent()
        with near.api() as api:
            for _ in range(rounds):
                receipt = api.renew(receipt)
        seconds, cpu = ((end - begin) / rounds for begin, end in zip(before, spent()))
    return seconds * 1e6, cpu * 1e6, grown


def _url(database: Server) -> str:
    return f"postgres://scaca@{HOST}:{database.port}/postgres?sslmode=disable"


def _dialog(call_id: str) -> dict[str, str]:
    return {"call_id": call_id, "from_tag": CALLER_TAG, "to_tag": "callee"}


def _report(
    domain: Domain, ports: Sequence[int], calls: Sequence[tuple[str, str]], receipt: str, end: bool
) -> None:
    """Reports each call's answer, and perhaps its end, over several connections."""
    callee = {"address": f"sip:{CALLEE}", "local": True}

    def report(turn: int) -> None:
        with domain.api(ports[turn % len(ports)]) as api:
            for call_id, attribute in calls[turn::CONNECTIONS]:
                announcement = attribute.removeprefix("drbac:")
                caller = {"address": f"sip:{CALLER}", "announcement": announcement}
                api.call(receipt, _dialog(call_id), caller=caller, callee=callee)
                if end:
                    api.end(call_id)

    with ThreadPoolExecutor(CONNECTIONS) as pool:
        list(pool.map(report, range(CONNECTIONS)))
