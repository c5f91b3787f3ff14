#!/usr/bin/env bash
# The thesis's companies on free loopback ports, each with a proxy, a manager and a gateway.
#
#   lab.sh up DIR                 starts them, and writes DIR/env
#   lab.sh down DIR               stops them
#   lab.sh user DIR LETTER NAME   adds a user to a running company, with the home DIR/NAME
#
# LAB_COMPANIES=3 adds CompanyC. SCACA names the binary.
set -euo pipefail

letters=(A B C)
letters=("${letters[@]:0:${LAB_COMPANIES:-2}}")
declare -A first_user=([A]=alice [B]=bob [C]=carol)
declare -A proxy websocket manager gateway

die() {
  echo "error: $*" >&2
  exit 2
}

setting() { sed -n "s/^$1=//p" "$dir/env"; }

# Ports below the kernel's own range, so that no outgoing connection takes one first. They
# begin above 10080, which browsers refuse.
pick_ports() {
  local letter port=$((10100 + SRANDOM % 800 * 12))
  for letter in "${letters[@]}"; do
    proxy[$letter]=127.0.0.1:$((port++))
    manager[$letter]=127.0.0.1:$((port++))
    gateway[$letter]=127.0.0.1:$((port++))
    websocket[$letter]=127.0.0.1:$((port++))
  done
}

make_company() {
  local letter=$1 company=Company$1 home=$dir/${1,} other
  "$SCACA" --home "$home" keygen "$company" >/dev/null
  "$SCACA" --home "$home" delegate --store >/dev/null \
    "[$company.member -> $company.access] $company" \
    "[$company.admin -> $company.access] $company"
  mkdir "$home/documents" "$home/admin"
  printf '%s salaries (confidential)\nengineer  90000\nmanager  110000\n' "$company" >"$home/documents/salary.txt"
  echo "Only $company.admin may read this." >"$home/admin/notes.txt"
  cat >"$home/scaca.toml" <<EOF
version = 1

[domain]
name = "${letter,}.example"
entity = "$company"

[manager]
listen = "${manager[$letter]}"
reach = ["loopback"]

[gateway]
listen = "${gateway[$letter]}"
hosts = "*.localhost"
share = "$company.member"

[proxy]
listen = "${proxy[$letter]}"
websocket = "${websocket[$letter]}"

[proxy.routes]
$(for other in "${letters[@]}"; do [[ $other == "$letter" ]] || echo "\"${other,}.example\" = \"${proxy[$other]}\""; done)

[[resource]]
name = "documents"
folder = "documents"
roles = { read = "$company.access" }

[[resource]]
name = "admin"
folder = "admin"
roles = { read = "$company.admin" }
EOF
  sed "s/@COMPANY@/$company/g" "$demo/policies/create-role.xml" >"$home/create-role.xml"
  "$SCACA" --home "$home" policy add "$home/create-role.xml" >/dev/null
  cat >>"$dir/env" <<EOF
${letter}_HOME=$home
${letter}_PROXY=${proxy[$letter]}
${letter}_WEBSOCKET=ws://${websocket[$letter]}
${letter}_MANAGER=http://${manager[$letter]}
${letter}_DOC=http://${gateway[$letter]}/documents/salary.txt
EOF
  make_user "$letter" "${first_user[$letter]}"
}

# The user's key is in the company's home too, so that she signs Table 4 as the thesis prints it.
make_user() {
  local letter=$1 name=$2 company=Company$1 home=$dir/${1,} address=$2@${1,}.example
  local password=lab$SRANDOM$SRANDOM
  "$SCACA" --home "$dir/$name" keygen "$name" >/dev/null
  "$SCACA" --home "$home" keygen "$name" --from "$dir/$name/keys/$name.pem" >/dev/null
  "$SCACA" --home "$home" delegate --store >/dev/null \
    "[$name -> $company.\"user:$address\"] $company" \
    "[$name -> $company.member] $company" \
    "[$name -> $company.member'] $company"
  "$SCACA" --home "$home" proxy --set-password "$name" <<<"$password" >/dev/null 2>&1
  cat >>"$home/scaca.toml" <<EOF

[[share]]
user = "$address"
roles = ["$company.member"]
with = ["*"]
trust_first_contact = true
EOF
  cat >"$dir/$name/scaca.toml" <<EOF
version = 1

[user]
name = "$name"
address = "sip:$address"
password = "$password"
proxy = "$(setting "${letter}_PROXY")"
manager = "$(setting "${letter}_MANAGER")"
directory = "$(setting "${letter}_MANAGER")"
EOF
  cat >>"$dir/env" <<EOF
${name^^}_HOME=$dir/$name
${name^^}_URI=sip:$address
${name^^}_PASSWORD=$password
EOF
}

# A process id may have been given out again, so the command line has to be the lab's too.
is_running() {
  local arguments
  if [[ -d /proc/self ]]; then
    arguments=$(tr '\0' ' ' 2>/dev/null <"/proc/$1/cmdline") || return 1
  else
    arguments=$(ps -ww -o args= -p "$1") || return 1
  fi
  [[ $arguments == *"--home $dir/"* ]]
}

start_servers() {
  local letter server log tries
  local -A started
  for letter in "${letters[@]}"; do
    for server in manager proxy; do
      log=$dir/${letter,}-$server.log
      : >"$log"
      "$SCACA" --home "$dir/${letter,}" "$server" </dev/null >>"$log" 2>&1 &
      started[$log]=$!
      echo "${letter}_${server^^}_PID=$!" >>"$dir/env"
    done
  done
  for log in "${!started[@]}"; do
    for ((tries = 0; ; tries++)); do
      ! grep -qx ready "$log" || break
      if ((tries > 3000)) || ! kill -0 "${started[$log]}" 2>/dev/null; then
        failure=$(cat "$log")
        return 1
      fi
      sleep 0.02
    done
  done
}

running_servers() {
  local pid
  for pid in $(setting '[A-C]_\(MANAGER\|PROXY\)_PID'); do
    if is_running "$pid"; then echo "$pid"; fi
  done
}

down() {
  local pid tries
  for pid in $(running_servers); do
    { kill -TERM "$pid" && kill -CONT "$pid"; } 2>/dev/null || true
  done
  for ((tries = 0; tries < 500; tries++)); do
    [[ -n $(running_servers) ]] || return 0
    sleep 0.02
  done
  running_servers | xargs kill -KILL
}

up() {
  local letter attempt failure
  [[ ! -f $dir/env || -z $(running_servers) ]] || die "a lab is running in $dir; stop it with: $0 down $dir"
  for attempt in 1 2 3 4 5; do
    if [[ -f $dir/.lab ]]; then
      setting '[A-Z0-9]*_HOME' | while IFS= read -r home; do rm -rf "${dir:?}/${home##*/}"; done
    fi
    for letter in "${letters[@]}"; do
      for home in "$dir/${letter,}" "$dir/${first_user[$letter]}"; do
        [[ ! -e $home ]] || die "$home is not a lab's; give an empty folder"
      done
    done
    touch "$dir/.lab"
    : >"$dir/env"
    pick_ports
    for letter in "${letters[@]}"; do make_company "$letter"; done
    start_servers && return 0
    down
    [[ $failure == *"in use"* ]] || break
  done
  die "the lab did not start (attempt $attempt): $failure"
}

case "${1:-}:$#" in
  up:2 | down:2 | user:4) ;;
  *) die "usage: $0 up DIR | down DIR | user DIR LETTER NAME" ;;
esac
if [[ $1 == up ]]; then
  mkdir -p "$2"
else
  [[ -f $2/env ]] || die "there is no lab in $2"
fi
dir=$(cd "$2" && pwd)
umask 077
# shellcheck source=demo/binary.sh
[[ $1 == down ]] || source "$(dirname "$0")/binary.sh"
case $1 in
  up) up ;;
  down) down ;;
  user) make_user "${3^^}" "$4" ;;
esac
