#!/usr/bin/env bash
# Makes sqlite.tar.gz or postgres.tar.gz: CompanyA as a released binary left it, killed in mid-call.
# README.md says what is in them. It runs as root, in namespaces of its own, so that the ports are
# the same each time and the wallet does not hold this machine's name.
#
#   SCACA_RELEASED=BINARY make-home.sh sqlite|postgres
set -euo pipefail

database=${1:?give sqlite or postgres}
released=$(realpath "${SCACA_RELEASED:?name the released binary}")
here=$(cd "$(dirname "$0")" && pwd)
if [[ ${2:-} != inside ]]; then
  exec unshare --uts --net --pid --fork --kill-child "$0" "$database" inside
fi
hostname server
ip link set lo up
umask 077
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
chmod 711 "$work"
cd "$work"
mkdir logs said
url=postgres://scaca@127.0.0.1:5432/postgres
file=http://127.0.0.1:8901/shared/welcome.txt
declare -A pid

at() { "$released" --home "$1" "${@:2}"; }
as() { at "a-users/$1" "${@:2}"; }
sign() { at a-domain delegate --store "$@" | at a wallet add -; }
set_in() { sed -i "s|^\[$2\]\$|&\n$3|" "$1/scaca.toml"; }
browse() { curl --silent --show-error --fail --noproxy '*' --location --cookie said/jar --cookie-jar said/jar "$@"; }

# start NAME HOME ARGUMENT...
start() {
  "$released" --home "$2" "${@:3}" </dev/null >"logs/$1" 2>&1 &
  pid[$1]=$!
}

await() {
  for _ in {1..600}; do
    if grep -qs "$2" "logs/$1"; then return; fi
    sleep 0.1
  done
  cat "logs/$1" >&2
  return 1
}

denied() {
  local status=0
  at "$1" request "$file" || status=$?
  ((status == 1))
}

start_postgres() {
  local tools
  tools=$(printf '%s\n' /usr/lib/postgresql/*/bin | tail -1)
  install -d -o postgres pg
  runuser -u postgres -- "$tools/initdb" -D pg/data -U scaca -A trust -E UTF8 --no-locale --no-sync
  runuser -u postgres -- "$tools/pg_ctl" -D pg/data -l pg/log -w -o "-c unix_socket_directories=''" start
  at a wallet names >all.id
  at a wallet export >all.xml
  set_in a wallet "url = \"$url\""
  at a wallet trust all.id
  at a wallet add all.xml
  rm a/wallet.db*
}

make_companies() {
  at a init a.example --entity CompanyA
  at b init b.example --entity CompanyB --manager 127.0.0.1:8910 --gateway 127.0.0.1:8911 --proxy 127.0.0.1:5070
  if [[ $database == postgres ]]; then start_postgres; fi
  set_in a proxy 'routes = { "b.example" = "127.0.0.1:5070" }'
  set_in b proxy 'routes = { "a.example" = "127.0.0.1:5060" }'
  set_in a manager 'reach = ["loopback"]'
  set_in b manager 'reach = ["loopback"]'
  printf '\n[[context.source]]\nname = "badges"\nkeys = ["Location"]\n' >>a/scaca.toml
  at a user add alice --share member --share lab --with '*'
  at a user add bob
  at a user add carol erin frank --role member
  at a user add mallory --role member --role suspended
  at b user add victor --share member --with '*' --trust-first-contact
  echo a-password-for-dave >dave.password
  at b proxy --set-password dave <dave.password
}

fill_wallet() {
  sed 's/@COMPANY@/CompanyA/g; s/CompanyA.member</CompanyA.staff</' "$here/../../../demo/policies/create-role.xml" >create-role.xml
  cp "$here/suspended.xml" .
  at a policy add create-role.xml suspended.xml
  at a wallet names | at a-domain wallet trust -
  sign '[alice -> CompanyA.staff] CompanyA' '[bob -> CompanyA.staff] CompanyA'
  sign --expires 1s '[bob -> CompanyA.member] CompanyA'
  sign --expires 36500d '[carol -> CompanyA.lab] CompanyA'
  at partner keygen Partner | at a wallet trust -
  at a peer pin partner.example Partner
  at a context set alice:Location=MeetingRoom.SITE4004 carol:Clearance=3
  at a context set carol:Location=Office.12 --for 36500d
  at a context limit carol --only badges
  at a team create standards --role member,chair
  at a team grant standards CompanyA.printer
  at a team add standards bob --role chair
  # `team activate` lasts a week at most, and the listings must not change with the date.
  at a wallet names | as bob wallet trust -
  as bob delegate '[bob -> CompanyA."team:standards:chair"] bob' | at a wallet add -
  at a-domain wallet revoke '[frank -> CompanyA.member] CompanyA' | at a wallet add -
  sign '[carol -> CompanyA.intern] CompanyA'
  at a-domain wallet revoke --role CompanyA.intern | at a wallet add -
  at a-domain wallet revoke --key erin --as CompanyA | at a wallet add -
}

use_servers() {
  local company server
  for company in a b; do
    for server in manager proxy; do
      start "$company-$server" "$company" "$server"
      await "$company-$server" '^ready$'
    done
  done
  at a directory register printer ipp://printer.a.example/ --role CompanyA.printer -a colour=true
  at a directory register wiki https://wiki.a.example/ --role CompanyA.access
  as carol request "$file"
  for user in bob erin frank mallory; do denied "a-users/$user"; done
  browse --data '' "$(as carol request --browser "$file")"
  awk '/scaca/ { print $6 "=" $7 }' said/jar >said/cookie
  rm said/jar

  start ended b-users/victor call --answer -- "$released" --home b-users/victor request "$file"
  await ended registered
  as alice call sip:victor@b.example
  wait "${pid[ended]}"

  start bob a-users/bob call --answer --listen 127.0.0.1:5081
  start dave dave call --answer --address sip:dave@b.example --proxy 127.0.0.1:5070 --password-file dave.password
  await bob registered
  await dave registered
  start alice a-users/alice call --no-register sip:bob@a.example
  start host a-users/alice call --no-register sip:dave@b.example
  await alice connected
  await host connected
  as alice session unshare CompanyA.lab --with bob
  as bob request "$file"
  as alice session invite --with dave >said/invitation
  at a --json directory list >said/directory-list.json
  at a --json session list >said/session-list.json
  kill -KILL "${pid[a-manager]}" "${pid[a-proxy]}"
  wait "${pid[a-manager]}" "${pid[a-proxy]}" || true
}

# From a copy, since opening a SQLite wallet would fold its write-ahead log away.
list() {
  local listing
  cp -a a copy
  for listing in 'wallet names' 'wallet list --all' 'wallet export' 'policy list' 'policy show suspended' \
    'peer list' 'context list' 'team list' 'user list' 'audit' 'audit verify'; do
    # shellcheck disable=SC2086
    at copy --json $listing >"said/${listing// /-}.json"
  done
  at copy audit verify >said/head
}

{
  make_companies
  fill_wallet
  use_servers
  list
} >logs/steps
if [[ $database == postgres ]]; then pg_dump --no-owner "$url" >a/wallet.sql; fi
rm -f a/*-shm
if grep -rlF "$work" a a-domain a-users said; then exit 1; fi
umask 022
tar --owner=0 --group=0 --numeric-owner --sort=name -czf "$here/$database.tar.gz" a a-domain a-users said
