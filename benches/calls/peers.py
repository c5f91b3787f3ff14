"""What the gateway is compared with, nginx and OpenSSH, and the certificate for its TLS."""

import getpass
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from machine import HOST, Command, free_port, has_tcp_listener, run, start
from servers import Bench, Server


@contextmanager
def nginx(bench: Bench, source: Path | Server, workers: str = "auto") -> Iterator[Server]:
    """Serves a folder, or passes requests on. It has Debian's `sendfile`, and keeps no log."""
    folder, port = bench.folder("nginx"), free_port()
    if isinstance(source, Path):
        upstream, location = "", f'root "{source}";'
    else:
        upstream = f"upstream app {{ server {HOST}:{source.port}; keepalive 64; "
        upstream += "keepalive_requests 100000000; }"
        location = 'proxy_pass http://app; proxy_http_version 1.1; proxy_set_header Connection "";'
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    settings = [
        f"daemon off; pid nginx.pid; worker_processes {workers}; events {{}}",
        "user root;" if os.geteuid() == 0 else "",
        "http { sendfile on; tcp_nopush on; access_log off; keepalive_requests 100000000;",
        *(f"{it}_temp_path {it};" for it in kinds),
        f"{upstream} server {{ listen {HOST}:{port}; location / {{ {location} }} }} }}",
    ]
    (folder / "nginx.conf").write_text("\n".join(settings))
    command: Command = ["nginx", "-p", folder, "-c", "nginx.conf", "-e", "stderr"]
    with start(command, folder / "nginx.log") as process:
        process.wait_until("socket", lambda: has_tcp_listener(port))
        yield Server(process, port)


@contextmanager
def ssh_forward(bench: Bench, service: int) -> Iterator[Server]:
    """`ssh -L` to an sshd of its own, with the ciphers that the two choose."""
    folder, sshd_port, port = bench.folder("ssh"), free_port(), free_port()
    for key in ("host", "user"):
        run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / key])
    (folder / "known").write_text(f"[{HOST}]:{sshd_port} {(folder / 'host.pub').read_text()}")
    if os.geteuid() == 0:
        # sshd will not start as root without this empty folder.
        Path("/run/sshd").mkdir(0o755, exist_ok=True)
    server: Command = [
        *(shutil.which("sshd") or "sshd", "-D", "-e", "-f", os.devnull, "-h", folder / "host"),
        *(f"-oListenAddress={HOST}:{sshd_port}", f"-oAuthorizedKeysFile={folder / 'user.pub'}"),
        *("-oPidFile=none", "-oStrictModes=no", "-oAuthenticationMethods=publickey"),
    ]
    client: Command = [
        *("ssh", "-N", "-F", "none", "-i", folder / "user", "-l", getpass.getuser()),
        *(f"-oUserKnownHostsFile={folder / 'known'}", "-oBatchMode=yes", "-oIdentityAgent=none"),
        *("-L", f"{HOST}:{port}:{HOST}:{service}", "-p", sshd_port, HOST),
    ]
    with start(server, folder / "sshd.log") as sshd:
        sshd.wait_until("socket", lambda: has_tcp_listener(sshd_port))
        with start(client, folder / "ssh.log") as ssh:
            ssh.wait_until("socket", lambda: has_tcp_listener(port))
            yield Server(ssh, port)


def certify(folder: Path) -> None:
    """Makes ca.pem there, and under it server.pem and server.key for loopback."""

    def issue(name: str, *more: str | Path) -> None:
        files: Command = ["-keyout", folder / f"{name}.key", "-out", folder / f"{name}.pem"]
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-noenc"]
        run(["openssl", "req", "-x509", "-subj", f"/CN={name}", *key, *files, *more])

    issue("ca")
    issue(
        "server",
        *("-CA", folder / "ca.pem", "-CAkey", folder / "ca.key"),
        *("-addext", f"subjectAltName=IP:{HOST}", "-addext", "basicConstraints=CA:FALSE"),
    )
