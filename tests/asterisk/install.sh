#!/usr/bin/env bash
# Installs Debian's Asterisk in a folder of its own, for the tests and demo/pbx.sh to chroot into.
# Debian 12 has none, so it is sid's. It needs root and debootstrap.
#
#   tests/asterisk/install.sh DIR     and then: export SCACA_ASTERISK=DIR
set -euo pipefail
root=${1:?usage: $0 DIR}
[[ ! -x $root/usr/sbin/asterisk ]] || exit 0

debootstrap --variant=minbase sid "$root" >/dev/null
# Status 101 tells the package not to start its service.
install -m 755 /dev/stdin "$root/usr/sbin/policy-rc.d" <<<$'#!/bin/sh\nexit 101'
DEBIAN_FRONTEND=noninteractive chroot "$root" apt-get -qq install --no-install-recommends \
  -o Dpkg::Options::=--force-unsafe-io asterisk asterisk-config asterisk-modules >/dev/null
