"""The servers that are measured: Kamailio, scaca's proxy and manager, and PostgreSQL."""

import http.client
import json
import os
import shutil
import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from machine import (
    HOST,
    PATIENCE,
    Failure,
    Process,
    eventually,
    free_port,
    has_udp_listener,
    profiled,
    run,
    start,
)

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
PASSWORD = "benchmark"


@dataclass(frozen=True)
class Server:
    process: Process
    port: int


@dataclass
class Spent:
    """The time that some work took, and the CPU seconds of each server in it."""

    seconds: float = 0
    cpu: Sequence[float] = ()


@dataclass(frozen=True)
class Bench:
    scaca: Path
    work: Path
    quick: bool
    rate: int
    held: int
    profiles: Path | None

    @property
    def hold(self) -> float:
        """The seconds for which a measured call lasts."""
        return 0.1 if self.quick else 1

    def folder(self, name: str) -> Path:
        return Path(tempfile.mkdtemp(prefix=f"{name}-", dir=self.work))

    @contextmanager
    def measure(self, name: str, *servers: Server) -> Iterator[Spent]:
        """What it gives is filled in at the end. Those that are scaca may be profiled as `name`."""
        processes, spent = [it.process for it in servers], Spent()
        ours = [it for it in processes if Path(f"/proc/{it.child.pid}/exe").resolve() == self.scaca]
        with ExitStack() as stack:
            if self.profiles and ours:
                stack.enter_context(profiled(self.profiles / f"{name}.data", ours))
            before, began = [it.cpu() for it in processes], time.perf_counter()
            yield spent
            spent.seconds = time.perf_counter() - began
            spent.cpu = [it.cpu() - earlier for it, earlier in zip(processes, before)]


class Domain:
    """A company whose users each share its `member` role, under the createRole policy."""

    def __init__(self, bench: Bench, letter: str, users: Sequence[str], wallet: str = "") -> None:
        self.bench, self.name, self.wallet = bench, f"{letter}.example", wallet
        self.company = company = f"Company{letter.upper()}"
        self.users, self.home = users, bench.folder(self.name)
        self.proxy_port, self.manager_port, self.gateway_port = (free_port() for _ in range(3))
        self.configure()
        self.scaca("keygen", company, *users)
        grants = (
            f"[{user} -> {company}.{role}] {company}\n"
            for user in users
            for role in (f'"user:{user}@{self.name}"', "member", "member'")
        )
        access = f"[{company}.member -> {company}.access] {company}\n"
        self.scaca("delegate", "--store", "--file", "-", text="".join([*grants, access]))
        policy = self.home / "create-role.xml"
        template = (ROOT / "demo/policies" / policy.name).read_text()
        policy.write_text(template.replace("@COMPANY@", company))
        self.scaca("policy", "add", policy)

    def configure(self, peers: Sequence["Domain"] = (), gateway: str = "") -> None:
        """Writes the settings anew, with no resource. `gateway` is more lines of that section."""
        routes = ", ".join(f'"{it.name}" = "{HOST}:{it.proxy_port}"' for it in peers)
        sections = [
            "version = 1",
            f'[domain]\nname = "{self.name}"\nentity = "{self.company}"',
            f'[manager]\nlisten = "{HOST}:{self.manager_port}"\nreach = ["loopback"]',
            f'[gateway]\nlisten = "{HOST}:{self.gateway_port}"\nhosts = "*.localhost"\n{gateway}',
            f'[proxy]\nlisten = "{HOST}:{self.proxy_port}"\nroutes = {{ {routes} }}',
            f'[wallet]\nurl = "{self.wallet}"' if self.wallet else "",
        ]
        sections += (
            f'[[share]]\nuser = "{user}@{self.name}"\nroles = ["{self.company}.member"]\n'
            'with = ["*"]\ntrust_first_contact = true'
            for user in self.users
        )
        (self.home / "scaca.toml").write_text("\n".join(sections) + "\n")

    def add_resource(self, name: str, *flags: str | Path, role: str = "access") -> str:
        """Gives its URL. Members hold the role `access`."""
        added = self.scaca("resource", "add", name, "--role", role, "--json", *flags)
        return str(json.loads(added)["url"]).removeprefix("service:tcp:")

    def scaca(self, *arguments: str | Path, text: str = "") -> str:
        return run([self.bench.scaca, "--home", self.home, *arguments], text)

    @contextmanager
    def manager(self, port: int | None = None) -> Iterator[Server]:
        port = port or self.manager_port
        with _serve(self.bench, self.home, "manager", port) as server:
            yield server

    @contextmanager
    def proxy(self, phones: Sequence[str] = ()) -> Iterator[Server]:
        self.set_passwords(phones or self.users)
        with _serve(self.bench, self.home, "proxy", self.proxy_port) as server:
            yield server

    @contextmanager
    def api(self, token: str = "proxy") -> Iterator["Api"]:
        link = http.client.HTTPConnection(HOST, self.manager_port, timeout=PATIENCE)
        with closing(link):
            yield Api(link, self.token(token))

    def set_passwords(self, users: Sequence[str]) -> None:
        for user in users:
            self.scaca("proxy", "--set-password", user, text=PASSWORD)

    def metric(self, name: str) -> int:
        """One of the manager's, by the end of its name."""
        with self.api(token="metrics") as api:
            lines = (it.split() for it in api.metrics().splitlines())
        return next(int(it[1]) for it in lines if it[0] == f"scaca_manager_{name}")

    def check_live(self, calls: int) -> None:
        live = self.metric("sessions") - self.metric("suspended_sessions")
        if live != calls:
            raise Failure(f"{self.name} has {live} live sessions, and not {calls}")

    def token(self, name: str) -> str:
        return (self.home / "tokens" / name).read_text().strip()

    def check_records(self, kind: str, least: int) -> None:
        if not eventually(lambda: self.scaca("audit", "--kind", kind).count("\n") >= least, 10):
            raise Failure(f"{self.name} has fewer than {least} audit records of the kind {kind}")

    def check_sessions(self, calls: int) -> None:
        """Each of so many calls had Table 4 issued, and revoked by its end."""
        # Of many ends at once, the revocations are signed a moment later.
        for _ in range(5):
            records = json.loads(self.scaca("audit", "--json"))
            whole = Counter(
                it["kind"] for it in records if len(it["proof"]) == 3 and it["who"] == "proxy"
            )
            if (whole["share"], whole["revoke"]) == (calls, calls):
                break
            time.sleep(1)
        else:
            raise Failure(
                f"{self.name}: of {calls} calls, {whole['share']} were given their delegations "
                f"and {whole['revoke']} had them revoked"
            )


@dataclass(frozen=True)
class Api:
    """One connection to a manager, with one of its tokens."""

    link: http.client.HTTPConnection
    token: str

    def announce(self, **call: str) -> str:
        return str(self.post("/v1/announcements", call)["announcement"])

    def credential(self, address: str) -> bytes:
        self.link.request("GET", f"/v1/credentials/{quote(address)}")
        return self._answer()

    def metrics(self) -> str:
        self.link.request("GET", "/metrics", headers={"Authorization": f"Bearer {self.token}"})
        return self._answer().decode()

    def post(self, path: str, body: object) -> Any:
        headers = {"Authorization": f"Bearer {self.token}", "Content-Type": "application/json"}
        self.link.request("POST", path, json.dumps(body).encode(), headers)
        return json.loads(self._answer())

    def _answer(self) -> bytes:
        response = self.link.getresponse()
        answer = response.read()
        if response.status != 200:
            raise Failure(f"a manager answered {response.status}: {answer.decode()}")
        return answer


def numbered(name: str, count: int) -> list[str]:
    return [f"{name}{number}" for number in range(count)]


@contextmanager
def kamailio(bench: Bench) -> Iterator[Server]:
    folder, port = bench.folder("kamailio"), free_port()
    command = ["kamailio", "-f", str(HERE / "kamailio.cfg"), "-l", f"udp:{HOST}:{port}"]
    command += ["-DD", "-E", "-m", "2048", "-M", "8", "-Y", str(folder), "-w", str(folder)]
    with start(command, folder / "kamailio.log") as process:
        process.wait_until("socket", lambda: has_udp_listener(port))
        yield Server(process, port)


@contextmanager
def plain_proxy(bench: Bench) -> Iterator[Server]:
    flags = ("--open", "--no-access-control")
    with _serve(bench, bench.folder("plain"), "proxy", free_port(), *flags) as server:
        yield server


@contextmanager
def postgres(bench: Bench) -> Iterator[Server]:
    """A new cluster with the default settings, under which every commit is synced."""
    installed = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    initdb = Path(shutil.which("initdb") or (installed or [Path("initdb")])[-1]).resolve()
    folder, port = bench.folder("postgres"), free_port()
    user = "postgres" if os.geteuid() == 0 else None
    if user:
        bench.work.chmod(0o711)
        shutil.chown(folder, user)
    data = folder / "data"
    run([initdb, "--no-sync", "--auth=trust", "--username=scaca", "-E", "UTF8", data], user=user)
    command = [str(initdb.with_name("postgres")), "-D", str(data), "-h", HOST, "-p", str(port)]
    command += ["-k", "", "-c", "lc_messages=C"]
    with start(command, folder / "postgres.log", user) as process:
        process.wait_until("start", lambda: "ready to accept" in process.output())
        yield Server(process, port)


@contextmanager
def _serve(bench: Bench, home: Path, part: str, port: int, *flags: str) -> Iterator[Server]:
    command = [str(bench.scaca), "--home", str(home), part, "--listen", f"{HOST}:{port}", *flags]
    with start(command, home / f"{part}-{port}.log") as process:
        process.wait_until("start", lambda: "ready" in process.output().splitlines())
        yield Server(process, port)
