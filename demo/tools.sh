#!/usr/bin/env bash
# Real tools on a call: a web application, a TCP service, a shell and a file of Alice's own.
# It needs curl, python3, and OpenSSH's client and server.
set -euo pipefail
# shellcheck source=demo/steps.sh
source "$(dirname "$0")/steps.sh"

sshd=$(PATH=$PATH:/usr/sbin command -v sshd) || fail "there is no sshd; install OpenSSH's server"

free_port() { python3 -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])'; }

# fetch NAME PATH: curl, through a local port to one of CompanyA's resources.
fetch() {
  # shellcheck disable=SC2016
  as "$BOB_HOME" connect "$1" --listen 0 -- sh -c 'curl -fsS --noproxy "*" "http://$SCACA_HOST:$SCACA_PORT$0"' "$2"
}

step "Two companies start. CompanyA has a web server and an SSH server."
open_lab
gateway=${A_DOC%/documents/*} web=$(free_port) shell=$(free_port)
mkdir "$work/site"
echo "All pumps are running." >"$work/site/status.txt"
start Web python3 -u -m http.server --bind 127.0.0.1 --directory "$work/site" "$web"
await Web Serving >/dev/null
expect 0 "status.localhost" as "$A_HOME" resource add status --role access --upstream "http://127.0.0.1:$web"
expect 0 "tcp" as "$A_HOME" resource add raw --role access --tcp "127.0.0.1:$web"
expect 0 "TrustedUserCAKeys" as "$A_HOME" resource add shell --role access --ssh "$(id -un)@127.0.0.1:$shell"
as "$A_HOME" resource ssh-ca shell >"$work/ca.pub"
ssh-keygen -q -N '' -t ed25519 -f "$work/host"
# Debian's sshd needs this folder when it runs as root, and only its service makes it.
((EUID != 0)) || mkdir -p /run/sshd
start Sshd "$sshd" -De -f /dev/null -h "$work/host" -o "ListenAddress 127.0.0.1:$shell" -o "PidFile none" \
  -o "AuthorizedKeysFile none" -o "AuthenticationMethods publickey" -o "TrustedUserCAKeys $work/ca.pub"
await Sshd listening >/dev/null

step "Before the call Bob has no shell"
expect 1 "denied" as "$BOB_HOME" ssh "$gateway/shell" -- true

step "Alice calls Bob, and offers a file from her own machine"
dial Bob "$BOB_HOME" --answer
await Bob registered
dial Alice "$ALICE_HOME" "$BOB_URI"
await Alice connected
await Bob connected
echo "Pump 3 needs a new seal." >"$work/report.txt"
start Offer "$SCACA" --home "$ALICE_HOME" share "$work/report.txt"
await Offer "http://"
expect 0 "report.txt" as "$BOB_HOME" request --list
expect 0 "a new seal" as "$BOB_HOME" request report.txt

step "Bob uses curl on the web application, and on the same server as a TCP service"
expect 0 "All pumps" fetch status /status.txt
expect 0 "All pumps" fetch raw /status.txt

step "He logs in with no account, and stays"
start Shell "$SCACA" --home "$BOB_HOME" ssh shell -- 'while echo still here; do sleep 1; done'
await Shell "still here"
await Sshd "user=bob@b.example"

step "Alice hangs up. The shell dies, and her offer ends."
hang_up Alice
await_end Bob
await Shell "the call has ended"
await Offer "ended"

step "Bob is refused"
expect 1 "denied" as "$BOB_HOME" ssh "$gateway/shell" -- true
expect 1 "denied" as "$BOB_HOME" connect "$gateway/raw" </dev/null
expect 1 "denied" as "$BOB_HOME" request "${gateway/127.0.0.1/status.localhost}/status.txt"

step "The audit log has each connection"
expect 0 "the call has ended" as "$A_HOME" audit --kind close --who bob@b.example

printf '\nEach tool worked for the call, and no longer.\n'
