"""The rows in which another server carries the calls: Kamailio with scaca's agent, or Asterisk."""

import os
import random
import shutil
import statistics
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from machine import HOST, PATIENCE, Command, Failure, has_udp_listener, isolated, start
from phones import CALLEE, AttendedPhone, Calls, answering, digest
from proxying import Guarded, plain_cpu
from servers import PASSWORD, ROOT, Bench, Domain, Server, kamailio
from table import Line
from visitors import Browser, fetch

PROBE_EVERY = 10
ASTERISK_PORT = 5060
CONNECTOR = f"""
[[share]]
user = "alice@a.example"
roles = ["CompanyA.support"]
with = ["*"]

[asterisk]
ami = "{HOST}:5038"
username = "scaca"
secret_file = "ami.secret"
endpoints = {{ "1001" = "alice@a.example", "1002" = "dave@a.example" }}
"""


def agent(bench: Bench) -> Iterator[Line]:
    """CPU for each call in Kamailio with scaca's agent and in its manager, and for a held call"""
    slower = replace(bench, rate=(bench.rate + 9) // 10)
    rate, (seconds, held) = slower.rate, (1, 5) if bench.quick else (10, 1_000)
    near, far = Domain(bench, "a", ["alice"]), Domain(bench, "b", ["bob"])
    with (
        far.manager(),
        near.manager() as manager,
        _agent(near) as server,
        answering(bench, server.port),
        AttendedPhone(server.port) as phone,
    ):
        calls = Calls.announced(rate * seconds, far)
        costs = Guarded(near, server, manager, calls).cpu("agent", rate, bench.hold)
        near.check_sessions(len(calls))
        phone.hold(far, [("bob", CALLEE)] * held)
        # A call's first probes come with controls, so the rounds that are measured are later.
        time.sleep(0 if bench.quick else PROBE_EVERY + 3)
        before = phone.requests
        with bench.measure("agent-held", server) as spent:
            time.sleep(0.1 if bench.quick else 2 * PROBE_EVERY)
        if not bench.quick and phone.requests - before < held:
            raise Failure(f"{held} held calls were sent only {phone.requests - before} probes")
        near.check_live(held)
    work = f"CPU per call at {rate:,} calls/s, Kamailio with the agent and a manager"
    yield Line(work, "µs", sum(costs), "Kamailio's plain call", plain_cpu(slower, kamailio))
    yield Line("  of which Kamailio", "µs", costs[0])
    each = spent.cpu[0] / spent.seconds / held * 1e6
    yield Line(f"  Kamailio's CPU for each of {held:,} held calls", "µs a second", each)


def asterisk(bench: Bench) -> Iterator[Line]:
    """the time from an answer to the first permit, and from a BYE to the first denial"""
    if "SCACA_ASTERISK" not in os.environ:
        raise Failure("set SCACA_ASTERISK to a folder made by tests/asterisk/install.sh")
    delays = isolated(lambda: _through_asterisk(bench, 3 if bench.quick else 100))
    works = ("the answer to the first permit", "a BYE to the first denial")
    for work, seconds in zip(works, zip(*delays)):
        ranks = statistics.quantiles(seconds, n=100, method="inclusive")
        yield Line(f"through Asterisk, from {work}: p50", "ms", ranks[49] * 1e3)
        yield Line("  p99", "ms", ranks[98] * 1e3)


@contextmanager
def _agent(domain: Domain) -> Iterator[Server]:
    """Kamailio with the files in deploy/, as the domain's proxy."""
    folder, port = domain.bench.folder("agent"), domain.proxy_port
    (folder / "users").mkdir()
    rows = ["username(string) domain(string) ha1(string) ha1b(string)"]
    for user in domain.users:
        digests = (digest(it, domain.name, PASSWORD) for it in (user, f"{user}@{domain.name}"))
        rows.append(":".join([user, domain.name, *digests]))
    (folder / "users/subscriber").write_text("\n".join([*rows, ""]))
    settings = {
        "LISTEN": f"{HOST}:{port}",
        "DOMAIN": f'"{domain.name}"',
        "MANAGERS": f'"http://{HOST}:{domain.manager_port}"',
        "TOKEN_FILE": f'"{domain.home}/tokens/proxy"',
        "SCRIPT": f'"{ROOT}/deploy/kamailio.js"',
        "DB_URL": f'"text://{folder}/users"',
    }
    lines = (f"#!define SCACA_{name} {value}\n" for name, value in settings.items())
    (folder / "scaca-local.cfg").write_text("".join(lines))
    # Without an environment, no `http_proxy` can lead its reports elsewhere.
    command: Command = [
        *("env", "-i", shutil.which("kamailio") or "kamailio", "-DD", "-E", "-m", 512),
        *("-f", shutil.copy(ROOT / "deploy/kamailio.cfg", folder), "-Y", folder, "-w", folder),
    ]
    with start(command, folder / "kamailio.log") as process:
        process.wait_until("socket", lambda: has_udp_listener(port))
        # Its first report takes the lease, before which a call would be given nothing.
        time.sleep(1)
        yield Server(process, port)


def _through_asterisk(bench: Bench, count: int) -> list[tuple[float, float]]:
    """Alice calls Dave again and again, and his browser asks for a file that only she can share."""
    near = Domain(bench, "a", ["alice", "dave"])
    near.scaca("delegate", "--store", "[alice -> CompanyA.support'] CompanyA")
    with (near.home / "scaca.toml").open("a") as settings:
        settings.write(CONNECTOR)
    (near.home / "ami.secret").touch(0o600)
    (near.home / "ami.secret").write_text("ami-secret\n")
    (folder := bench.folder("files")).joinpath("file").write_text("shared")
    url = near.add_resource("files", "--folder", folder, role="support").rstrip("/") + "/file"
    with ExitStack() as stack:
        stack.enter_context(_pbx(bench))
        manager = stack.enter_context(near.manager())
        command: Command = [bench.scaca, "--home", near.home, "asterisk"]
        connector = stack.enter_context(start(command, near.home / "connector.log"))
        connector.wait_until("link", lambda: "connected: ami" in connector.output())
        alice, dave = (stack.enter_context(AttendedPhone(ASTERISK_PORT)) for _ in range(2))
        dave.register(f"1002@{HOST}")
        headers = Browser(near, "dave", url).headers(url)

        def status() -> int:
            with fetch(url, headers) as answer:
                return answer.status

        def timed(phone: AttendedPhone, message: bytes, before: int, after: int) -> float:
            # An uneven pause keeps the calls out of step with the connector's timers.
            time.sleep(random.uniform(0.02, 0.06))
            if status() != before:
                raise Failure(f"the gateway did not answer {before} before a call changed")
            began = time.perf_counter()
            phone.send(message)
            while (now := status()) != after:
                if now != before or time.perf_counter() > began + PATIENCE:
                    raise Failure(f"the gateway answered {now}, and not {after}")
                time.sleep(0.001)
            return time.perf_counter() - began

        def call(call_id: str, attribute: str) -> tuple[float, float]:
            first = alice.invite(call_id, attribute, f"1002@{HOST}", f"1001@{HOST}")
            alice.send(invite := alice.authorized(first, "1001"))
            opening = timed(dave, dave.ring(), 403, 200)
            return opening, timed(alice, alice.await_answer(invite), 200, 403)

        with bench.measure("asterisk", manager, Server(connector, 0)):
            return [call(*it) for it in Calls.plain(count)]


@contextmanager
def _pbx(bench: Bench) -> Iterator[None]:
    """Asterisk with the settings of the tests."""
    root = Path(os.environ["SCACA_ASTERISK"]).resolve()
    with tempfile.TemporaryDirectory(dir=root / "tmp") as name:
        folder, inside = Path(name), f"/{Path(name).relative_to(root)}"
        for part in ("etc", "run"):
            (folder / part).mkdir()
        for file in (ROOT / "tests/asterisk/pbx").iterdir():
            text = file.read_text().replace("@DIR@", inside).replace("phone-secret", PASSWORD)
            (folder / "etc" / file.name).write_text(text)
        command: Command = ["chroot", root, "asterisk", "-fn", "-C", f"{inside}/etc/asterisk.conf"]
        with start(command, bench.folder("asterisk") / "asterisk.log") as process:
            process.wait_until("start", lambda: "Asterisk Ready" in process.output())
            yield
