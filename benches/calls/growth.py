"""The rows that show how cost grows: with a conference's parties, managers and held calls."""

import json
import time
from collections.abc import Iterator
from contextlib import ExitStack

from machine import HOST, PATIENCE, Failure, eventually, free_port, run, start
from phones import CALLEE, answering
from roster import Call, announced, leased
from servers import PASSWORD, Bench, Domain, Server, numbered, postgres
from table import Line
from visitors import Browser, fetch

# What an ended call leaves, in the order in which it falls due: the table, its column of the time,
# which rows, and how many.
REMAINS = (
    ("delegations", "prune_after", "prune_after IS NOT NULL", 3),
    ("records", "expires", "kind = 'room-ended'", 1),
    ("revocations", "prune_after", "prune_after IS NOT NULL", 1),
)


def parties(bench: Bench) -> Iterator[Line]:
    """CPU in the host's manager for each party that joins a conference and leaves"""
    sizes, legs = ((2, 5), 4) if bench.quick else ((2, 20, 200), 190)
    near, far = Domain(bench, "a", ["alice"]), Domain(bench, "b", numbered("user", sizes[-1] - 1))
    costs = {}
    with far.manager(), near.manager() as manager, leased(near) as roster:
        for size in sizes:
            pairs = [(it, "alice") for it in far.users[: size - 1]]
            rounds = range(max(1, legs // len(pairs)))
            conferences = [announced(far, near, pairs, hosted=True) for _ in rounds]
            with bench.measure(f"parties-{size}", manager) as spent:
                for calls in conferences:
                    for call in calls:
                        roster.report([call])
                    for call in calls:
                        roster.end([call])
            costs[size] = spent.cpu[0] / (len(rounds) * len(pairs)) * 1e3
        _check_members(near, sizes[-1] - 1)
    for size in sizes[1:]:
        work = f"CPU per leg in the host's manager, {size} parties"
        yield Line(work, "ms", costs[size], "2 parties", costs[2])


def conference(bench: Bench) -> Iterator[Line]:
    """CPU in both domains for each party of a conference over SIP, in which all answer at once"""
    few, many = (3, 5) if bench.quick else (20, 200)
    small, large = _conference(bench, few), _conference(bench, many)
    for name, figure, base in zip(("the host's domain", "the guests' domain"), large, small):
        work = f"CPU per leg in {name}, {many} who answer at once"
        yield Line(work, "ms", figure, f"{few} parties", base, at_most=3)
    yield Line("  in the host's `scaca call`", "ms", large[2], f"{few} parties", small[2])
    yield Line("  until all have their rights", "s", large[3], f"{few} parties", small[3])


def managers(bench: Bench) -> Iterator[Line]:
    """calls a second, and CPU for each: on SQLite, on PostgreSQL, and with two managers on it"""
    far = Domain(bench, "b", numbered("visitor", 5 if bench.quick else 500))
    with far.manager():
        sqlite = _managers(far, "sqlite", 1)
        one, two = (_managers(far, "postgres", count) for count in (1, 2))
    for work, figures, against, base, target in (
        ("one manager on PostgreSQL", one, "SQLite", sqlite, 0.5),
        ("two managers on PostgreSQL", two, "one manager", one, 1),
    ):
        yield Line(work, "calls/s", figures[0], against, base[0], at_least=target)
        yield Line("  CPU per call in the managers", "µs", figures[1], against, base[1])
        yield Line("  and in PostgreSQL", "µs", figures[2], against, base[2])


def held(bench: Bench) -> Iterator[Line]:
    """what calls cost a manager and its PostgreSQL while they last"""
    total, (users, seconds) = bench.held, (5, 1) if bench.quick else (1_000, 20)
    with ExitStack() as stack:
        database = stack.enter_context(postgres(bench))
        near = Domain(bench, "a", numbered("host", users), _url(database))
        far = Domain(bench, "b", numbered("visitor", users))
        (folder := bench.folder("files")).joinpath("file").write_text("shared")
        url = near.add_resource("files", "--folder", folder).rstrip("/") + "/file"
        _, manager = map(stack.enter_context, (far.manager(), near.manager()))
        roster, calls = stack.enter_context(leased(near)), _calls(far, near, total)
        # The first of them fill the caches that do not grow with the calls.
        roster.report(calls[: total // 5])
        memory = manager.process.memory()
        with bench.measure("held-placing", manager) as placing:
            roster.report(calls[total // 5 :])
        grown = (manager.process.memory() - memory) * 1024 / (total - total // 5)
        near.check_live(total)
        # Autovacuum would do this within a minute, as a cost of the placing.
        with bench.measure("held-vacuum", database) as vacuum:
            _sql(database, "VACUUM ANALYZE")
        with bench.measure("held", manager, database) as idle:
            time.sleep(seconds)
        near.check_live(total)
        near.check_records("share", total)
        with fetch(url, Browser(far, far.users[0], url).headers(url)) as answer:
            if answer.read() != b"shared":
                raise Failure(f"a visitor on a held call was answered {answer.status}")
        near.gateway_port = 0
        near.configure()
        with bench.measure("held-starting") as starting:
            stack.enter_context(near.manager(free_port()))
        near.check_live(total)
    ours, theirs = (it / idle.seconds * 100 for it in idle.cpu)
    work = f"idle CPU with {total:,} calls held on PostgreSQL, all live"
    yield Line(work, "% of a core", ours + theirs, at_most=5)
    yield Line("  of which the database", "% of a core", theirs)
    yield Line("  the manager's memory for each", "KiB", grown)
    yield Line("  the database's one vacuum after they were placed", "s", vacuum.cpu[0])
    yield Line("  they were placed at", "calls/s", (total - total // 5) / placing.seconds)
    yield Line("  a second manager starts in", "s", starting.seconds)


def pruning(bench: Bench) -> Iterator[Line]:
    """what it costs a manager and its PostgreSQL to drop a call that has long ended"""
    total, users = (40, 5) if bench.quick else (10_000, 500)
    with ExitStack() as stack:
        database = stack.enter_context(postgres(bench))
        near = Domain(bench, "a", numbered("host", users), _url(database))
        far = Domain(bench, "b", numbered("visitor", users))
        _, manager = map(stack.enter_context, (far.manager(), near.manager()))
        with leased(near) as roster:
            roster.report(_calls(far, near, total), end=True)
        manager.process.wait_until("revocations", lambda: near.metric("sessions") == 0)
        sizes = "SELECT sum(pg_total_relation_size(relid)) FROM pg_stat_user_tables"
        stored, audited = (
            int(_sql(database, sizes + it)) / total / 1024
            for it in ("", " WHERE relname = 'audit'")
        )
        costs = [0.0, 0.0]
        for table, due, rows, each in REMAINS:
            # This stands in for the time for which they would be kept.
            made_due = _sql(database, f"UPDATE {table} SET {due} = 1 WHERE {rows}").split()
            if made_due != ["UPDATE", str(each * total)]:
                raise Failure(f"{total} calls have left {made_due[-1]} {table}, not {each} each")
            with bench.measure(f"pruning-{table}", manager, database) as spent:
                deadline = time.monotonic() + PATIENCE
                while int(_sql(database, f"SELECT count(*) FROM {table} WHERE {rows}")):
                    if time.monotonic() > deadline:
                        raise Failure(f"the {table} of ended calls were not pruned")
                    time.sleep(2)
                _sql(database, f"VACUUM {table}")
            costs = [before + it / total * 1e6 for before, it in zip(costs, spent.cpu)]
    yield Line("CPU to prune an ended call, in the manager", "µs", costs[0])
    yield Line("  and in PostgreSQL, with its vacuum", "µs", costs[1])
    yield Line("disk for an ended call, until it is pruned", "KiB", stored)
    yield Line("  of which its audit records, which stay", "KiB", audited)


def _conference(bench: Bench, size: int) -> list[float]:
    """`scaca call` hosts stock phones of another domain. Everybody shares with everybody.

    Gives the ms for each leg in the two domains and in the host, and the seconds until all are in.
    """
    users = numbered("user", size - 1)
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
        starts = near.manager(), near.proxy(), far.manager(), far.proxy()
        servers = [stack.enter_context(it) for it in starts]
        stack.enter_context(answering(bench, far.proxy_port, addresses))
        with bench.measure(f"conference-{size}", *servers) as spent:
            began = time.monotonic()
            with start(command, near.home / "host.log") as host:
                host.wait_until("full house", lambda: host.output().count("joined") == len(users))
                seconds, hosting = time.monotonic() - began, host.cpu()
                host.child.communicate(b"hangup\n")
            # Of many ends at once, the revocations are signed a moment later.
            if not eventually(lambda: _has_revoked_all(near) and _has_revoked_all(far)):
                raise Failure("not all of the conference's delegations were revoked")
        _check_members(near, len(users))
        _check_members(far, size)
    costs = sum(spent.cpu[:2]), sum(spent.cpu[2:]), hosting
    return [*(it / len(users) * 1e3 for it in costs), seconds]


def _has_revoked_all(domain: Domain) -> bool:
    records = json.loads(domain.scaca("audit", "--json"))
    shared, revoked = (
        {it for record in records if record["kind"] == kind for it in record["proof"]}
        for kind in ("share", "revoke")
    )
    return shared <= revoked


def _check_members(domain: Domain, expected: int) -> None:
    """So many were given the session role, and the session is over."""
    records = json.loads(domain.scaca("audit", "--json", "--kind", "share"))
    grants = [it.split(" -> ") for record in records for it in record["delegations"]]
    members = {who for who, what in grants if "session:" in what.split("]")[0] and "']" not in what}
    if len(members) != expected:
        raise Failure(f"{domain.name} gave the session role to {len(members)}, not {expected}")
    if json.loads(domain.scaca("session", "list", "--json")):
        raise Failure(f"{domain.name} has not ended the conference's session")


def _managers(far: Domain, wallet: str, count: int) -> tuple[float, float, float]:
    """Calls a second, and the µs for each in the managers and in the database."""
    bench = far.bench
    total = 40 if bench.quick else 5_000
    with ExitStack() as stack:
        databases = [stack.enter_context(postgres(bench))] if wallet == "postgres" else []
        near = Domain(bench, "a", numbered("host", len(far.users)), "".join(map(_url, databases)))
        near.gateway_port = 0
        near.configure()
        ports = [near.manager_port, free_port()][:count]
        servers = [stack.enter_context(near.manager(it)) for it in ports]
        roster, calls = stack.enter_context(leased(near)), _calls(far, near, total)
        with bench.measure(f"managers-{wallet}-{count}", *servers, *databases) as spent:
            roster.report(calls, ports, end=True)
            # Of many ends at once, the revocations are signed afterwards.
            servers[0].process.wait_until("revocations", lambda: near.metric("sessions") == 0)
        near.check_sessions(total)
    ours, theirs = (sum(it) / total * 1e6 for it in (spent.cpu[:count], spent.cpu[count:]))
    return total / spent.seconds, ours, theirs


def _calls(far: Domain, near: Domain, count: int) -> list[Call]:
    """All users are in as many of them, and no two meet twice while others have not met."""
    size = len(far.users)
    pairs = [(far.users[it % size], near.users[(it + it // size) % size]) for it in range(count)]
    return announced(far, near, pairs)


def _sql(database: Server, statements: str) -> str:
    return run(["psql", "--no-psqlrc", "--tuples-only", "--command", statements, _url(database)])


def _url(database: Server) -> str:
    return f"postgres://scaca@{HOST}:{database.port}/postgres?sslmode=disable"
