#!/usr/bin/env python3
"""Measures the running scaca, beside Kamailio, nginx and OpenSSH. README.md says how."""

import argparse
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

sys.dont_write_bytecode = True

import granting
import growth
import proxying
import serving
import switches
from machine import Failure, file_system, hardware, run
from servers import ROOT, Bench
from table import Line, markdown

ROWS = {
    "cpu": proxying.cpu,
    "access": proxying.access,
    "busy": proxying.busy,
    "memory": proxying.memory,
    "rate": proxying.top_rate,
    "overload": proxying.overload,
    "delay": proxying.delay,
    "parties": growth.parties,
    "conference": growth.conference,
    "managers": growth.managers,
    "held": growth.held,
    "pruning": growth.pruning,
    "browser": serving.browser,
    "download": serving.download,
    "connect": serving.connect,
    "cut": granting.cut,
    "pages": granting.pages,
    "agent": switches.agent,
    "asterisk": switches.asterisk,
}


def main() -> int:
    arguments = _arguments()
    # An exit, unlike the signal's default, stops the servers on its way out.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(2))
    os.environ["PATH"] += ":/usr/sbin"
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    try:
        if profiles := arguments.profile and arguments.profile.resolve():
            profiles.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix="scaca-bench-", dir=arguments.dir) as work:
            rate = arguments.rate or (50 if arguments.quick else 500)
            held = arguments.held or (40 if arguments.quick else 50_000)
            bench = Bench(_binary(), Path(work).resolve(), arguments.quick, rate, held, profiles)
            return _measure(bench, arguments.rows or _default_rows())
    except (Failure, OSError, subprocess.CalledProcessError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2


def _default_rows() -> list[str]:
    if "SCACA_ASTERISK" in os.environ:
        return list(ROWS)
    print("asterisk: left out, since SCACA_ASTERISK is not set", file=sys.stderr)
    return [it for it in ROWS if it != "asterisk"]


def _measure(bench: Bench, rows: list[str]) -> int:
    disk = file_system(bench.work)
    if disk in ("tmpfs", "ramfs") and not bench.quick:
        raise Failure(f"{bench.work.parent} is in memory; give a folder on a disk with --dir")
    versions = [run([bench.scaca, "--version"]).strip(), run(["kamailio", "-v"]).split("(")[0]]
    heading = f"{hardware()}, {disk}; load {os.getloadavg()[0]:.1f} at the start\n"
    heading += ", ".join(it.removeprefix("version:").strip() for it in versions)
    lines: list[Line] = []
    status = 0
    for row in rows:
        print(f"{row}: {ROWS[row].__doc__}", file=sys.stderr)
        began = time.monotonic()
        try:
            lines += ROWS[row](bench)
        except (Failure, OSError) as error:
            print(f"error: {row}: {error}", file=sys.stderr)
            status = 1
        print(f"  {time.monotonic() - began:.0f} s", file=sys.stderr)
    print(f"{heading}\n\n{markdown(lines)}")
    if bench.quick:
        print("\nA quick run shows that the benchmark works. Its figures mean nothing.")
    return status


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="rows:\n" + "\n".join(f"  {name:12}{it.__doc__}" for name, it in ROWS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("rows", nargs="*", metavar="ROW", help="the default is all of them")
    parser.add_argument("--quick", action="store_true", help="a few calls, to see that it works")
    parser.add_argument("--rate", type=int, help="calls a second, in place of 500")
    parser.add_argument("--held", type=int, help="calls to hold, in place of 50,000")
    parser.add_argument("--dir", default="/var/tmp", help="a folder on a disk (%(default)s)")
    parser.add_argument("--profile", type=Path, metavar="DIR", help="keep perf's records of scaca")
    arguments = parser.parse_args()
    for row in set(arguments.rows) - set(ROWS):
        parser.error(f"there is no row {row}; choose from {', '.join(ROWS)}")
    for name in ("rate", "held"):
        if (count := getattr(arguments, name)) is not None and count < 1:
            parser.error(f"--{name} must be at least 1")
    return arguments


def _binary() -> Path:
    if given := os.environ.get("SCACA"):
        return Path(given).resolve()
    subprocess.run(["cargo", "build", "--release", "--locked"], cwd=ROOT, check=True)
    return ROOT / os.environ.get("CARGO_TARGET_DIR", "target") / "release/scaca"


if __name__ == "__main__":
    sys.exit(main())
