#!/usr/bin/env bash
# A guest without scaca: Dave has only a phone and a browser, which curl plays here.
set -euo pipefail
# shellcheck source=demo/steps.sh
source "$(dirname "$0")/steps.sh"

step "Two companies start. Dave has a phone at CompanyB, and no key."
open_lab
(umask 077 && echo "dave$SRANDOM$SRANDOM" >"$work/password")
as "$B_HOME" proxy --set-password dave <"$work/password" >/dev/null
page=${A_DOC%/documents/*}/.scaca/

step "Alice calls Dave"
dial Dave "$work/dave" --answer --address sip:dave@b.example --proxy "$B_PROXY" --password-file "$work/password"
await Dave registered
dial Alice "$ALICE_HOME" sip:dave@b.example
await Alice connected
await Dave connected
expect 0 "announced no key" as "$ALICE_HOME" session list

step "Dave's browser is not let in"
expect 0 "status 401" read_page dave "$A_DOC"

step "Alice invites him, and his phone gets the link"
link=$(as "$ALICE_HOME" session invite --send)
await Dave "$link"

step "A preview of the link does not spend it"
expect 0 "You are invited" read_page preview "$link"

step "Dave confirms it, and sees the call"
expect 0 "documents/salary.txt" read_page dave --data '' "$link"
expect 0 "a guest" as "$ALICE_HOME" session list

step "He reads the salary document, and not what only an administrator may"
expect 0 "CompanyA salaries" browse dave "$A_DOC"
expect 0 "status 403" read_page dave "${A_DOC%/documents/*}/admin/notes.txt"

step "The link is no use to a second browser"
expect 0 "status 410" read_page eve --data '' "$link"

step "Alice hangs up, and Dave is denied"
hang_up Alice
await_end Dave
expect 0 "status 403" read_page dave "$A_DOC"
expect 0 "The call has ended" read_page dave "$page"
expect 1 "" session_delegations "$A_HOME"

printf '\nThe guest had access for the call, and no longer.\n'
