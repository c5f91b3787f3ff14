"""The servers that are measured: Kamailio, scaca's proxy and manager, and PostgreSQL."""

import http.client
import json
import os
import shutil
import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from machine import HOST, PATIENCE, Failure, Process, free_port, has_udp_listener, run, start

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
PASSWORD = "benchmark"


@dataclass(frozen=True)
class Bench:
    scaca: Path
    work: Path
    quick: bool
    rate: int

    def folder(self, name: str) -> Path:
        return Path(tempfile.mkdtemp(prefix=f"{name}-", dir=self.work))


@dataclass(frozen=True)
class Server:
    process: Process
    port: int


class Domain:
    """A company whose users each share its `member` role, under the createRole policy."""

    def __init__(
        self, bench: Bench, letter: str, users: Sequence[str], wallet: str = "", lease: str = ""
    ) -> None:
        self.bench, self.name, self.wallet, self.lease = bench, f"{letter}.example", wallet, lease
        self.company = company = f"Company{letter.upper()}"
        self.users, self.home = users, bench.folder(self.name)
        self.proxy_port, self.manager_port = free_port(), free_port()
        self.configure()
        self.scaca("keygen", company, *users)
        grants = (
            f"[{user} -> {company}.{role}] {company}\n"
            for user in users
            for role in (f'"user:{user}@{self.name}"', "member", "member'")
        )
        self.scaca("delegate", "--store", "--file", "-", text="".join(grants))
        policy = self.home / "create-role.xml"
        template = (ROOT / "demo/policies" / policy.name).read_text()
        policy.write_text(template.replace("@COMPANY@", company))
        self.scaca("policy", "add", policy)

    def configure(self, peers: Sequence["Domain"] = ()) -> None:
        routes = ", ".join(f'"{it.name}" = "{HOST}:{it.proxy_port}"' for it in peers)
        sections = [
            "version = 1",
            f'[domain]\nname = "{self.name}"\nentity = "{self.company}"',
            f'[manager]\nlisten = "{HOST}:{self.manager_port}"\nreach = ["loopback"]',
            f'lease = "{self.lease}"' if self.lease else "",
            f'[gateway]\nlisten = "{HOST}:0"',
            f'[proxy]\nlisten = "{HOST}:{self.proxy_port}"\nroutes = {{ {routes} }}',
            f'[wallet]\nurl = "{self.wallet}"' if self.wallet else "",
        ]
        sections += (
            f'[[share]]\nuser = "{user}@{self.name}"\nroles = ["{self.company}.member"]\n'
            'with = ["*"]\ntrust_first_contact = true'
            for user in self.users
        )
        (self.home / "scaca.toml").write_text("\n".join(sections) + "\n")

    def scaca(self, *arguments: str | Path, text: str = "") -> str:
        return run([self.bench.scaca, "--home", self.home, *arguments], text)

    @contextmanager
    def manager(self, port: int | None = None) -> Iterator[Server]:
        port = port or self.manager_port
        with _serve(self.bench, self.home, "manager", port) as server:
            yield server

    @contextmanager
    def proxy(self) -> Iterator[Server]:
        for user in self.users:
            self.scaca("proxy", "--set-password", user, text=PASSWORD)
        with _serve(self.bench, self.home, "proxy", self.proxy_port) as server:
            yield server

    @contextmanager
    def api(self, port: int | None = None) -> Iterator["Api"]:
        token = (self.home / "tokens/proxy").read_text().strip()
        link = http.client.HTTPConnection(HOST, port or self.manager_port, timeout=PATIENCE)
        with closing(link):
            yield Api(link, token)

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
    """One connection to a manager, with its proxy's token."""

    link: http.client.HTTPConnection
    token: str

    def renew(self, receipt: str | None = None) -> str:
        """Renews the lease, or without a receipt starts one with no rooms. Gives the next receipt."""
        first = receipt is None
        if first:
            receipt = json.loads(self._ask("/v1/roster", {}))["receipt"]
        answer = json.loads(self._ask("/v1/roster", {"receipt": receipt, "whole": first}))
        if not answer["renewed"]:
            raise Failure("the lease was not renewed")
        return str(answer["receipt"])

    def call(self, receipt: str, dialog: dict[str, str], **parties: Any) -> None:
        """The room is named by the Call-ID."""
        call = {"receipt": receipt, "room": dialog["call_id"], "dialog": dialog, **parties}
        outcome = json.loads(self._ask("/v1/roster/calls", call))["outcome"]
        if outcome != "taken":
            raise Failure(f"a call was not taken, but {outcome}")

    def end(self, room: str) -> None:
        self._ask("/v1/roster/ends", {"ended": [room]})

    def announce(self, **call: str) -> str:
        return str(json.loads(self._ask("/v1/announcements", call))["announcement"])

    def credential(self, address: str) -> bytes:
        return self._ask(f"/v1/credentials/{quote(address)}")

    def _ask(self, path: str, body: object = None) -> bytes:
        if body is None:
            self.link.request("GET", path)
        else:
            headers = {"Authorization": f"Bearer {self.token}", "Content-Type": "application/json"}
            self.link.request("POST", path, json.dumps(body).encode(), headers)
        response = self.link.getresponse()
        answer = response.read()
        if response.status != 200:
            raise Failure(f"{path} answered {response.status}: {answer.decode()}")
        return answer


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
    initdb = Path(shutil.which("initdb") or (installed or ["initdb"])[-1]).resolve()
    folder, port = bench.folder("postgres"), free_port()
    user = "postgres" if os.geteuid() == 0 else None
    if user:
        bench.work.chmod(0o711)
        shutil.chown(folder, user)
    data = folder / "data"
    run([initdb, "--no-sync", "--auth=trust", "--username=scaca", "-E", "UTF8", data], user=user)
    command = [str(initdb.with_name("postgres")), "-D", str(data), "-h", HOST, "-p", str(port)]
    # Its workers come and go, and would take their CPU time with them.
    command += ["-k", "", "-c", "autovacuum=off", "-c", "lc_messages=C"]
    with start(command, folder / "postgres.log", user) as process:
        process.wait_until("start", lambda: "ready to accept" in process.output())
        yield Server(process, port)


@contextmanager
def _serve(bench: Bench, home: Path, part: str, port: int, *flags: str) -> Iterator[Server]:
    command = [str(bench.scaca), "--home", str(home), part, "--listen", f"{HOST}:{port}", *flags]
    with start(command, home / f"{part}-{port}.log") as process:
        process.wait_until("start", lambda: "ready" in process.output().splitlines())
        yield Server(process, port)
