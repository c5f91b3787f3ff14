#!/usr/bin/env bash
# A video meeting, which no phone system reports: Alice holds a session open and admits people by code.
# It needs curl, which plays a browser.
set -euo pipefail
# shellcheck source=demo/steps.sh
source "$(dirname "$0")/steps.sh"

step "Two companies start. Alice opens a meeting, and pastes its address into the video call's chat."
open_lab
start Alice "$SCACA" --home "$ALICE_HOME" meet
await Alice http://
address=$said

step "Dave has only a browser. He opens the address, and is shown a code."
page=$(read_page dave "$address")
echo "   $page"
[[ $page =~ [0-9]{3}-[0-9]{3}-[0-9]{3} ]] || fail "the page shows no code"
code=${BASH_REMATCH[0]}
expect 0 "status 401" read_page dave "$A_DOC"

step "Alice mishears the last digit, and no one is let in"
expect 2 "misheard" as "$ALICE_HOME" session admit "${code%?}$(((${code: -1} + 1) % 10))"

step "She sees who has the code, and admits him"
expect 0 "a guest" as "$ALICE_HOME" session admit "$code" --dry-run
expect 0 "admitted" as "$ALICE_HOME" session admit "$code" --yes
expect 0 "documents/salary.txt" read_page dave "$address"
expect 0 "CompanyA salaries" browse dave "$A_DOC"

step "The code works once, and gave nothing to Eve, who overheard it"
expect 2 "no one is waiting" as "$ALICE_HOME" session admit "$code" --yes
expect 0 "status 401" read_page eve "$A_DOC"

step "Bob's company runs scaca, so his code shows his address, and opens both directions"
start Bob "$SCACA" --home "$BOB_HOME" join "$address"
await Bob -
expect 0 "bob@b.example" as "$ALICE_HOME" session admit "$said" --yes
await Bob "admitted by"
expect 0 "CompanyA salaries" as "$BOB_HOME" request documents/salary.txt
expect 0 "CompanyB salaries" as "$ALICE_HOME" request documents/salary.txt
expect 0 "is in a meeting" as "$ALICE_HOME" session list

step "Alice closes the meeting, and everyone is denied"
kill -INT "${pid_of[Alice]}"
wait "${pid_of[Alice]}"
unset "pid_of[Alice]"
await_end Bob
expect 0 "status 403" read_page dave "$A_DOC"
expect 1 "denied" as "$BOB_HOME" request "$A_DOC"
expect 1 "denied" as "$ALICE_HOME" request "$B_DOC"

printf '\nEach visitor had access while Alice held the meeting open, and no longer.\n'
