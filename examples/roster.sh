#!/usr/bin/env bash
# A source for any system that can list its calls. docs/roster.md has the rules. It needs curl and jq.
#
#   roster.sh MANAGER_URL TOKEN_FILE RECEIPT_FILE COMMAND...
#   roster.sh http://127.0.0.1:8900 a/tokens/source-meetings receipt.json cat rooms.json
#
# COMMAND prints every room that is up, and is run each second, so rights outlast a call by about that:
#
#   [{"id": "standup-0302", "members": [{"id": "1", "address": "alice@a.example", "local": true}]}]
#
# A room's id is for one meeting only. Where rooms have fixed names, add the time at which each began.
# While COMMAND fails nothing is reported, and the rooms are suspended when the lease runs out.
set -euo pipefail

if (($# < 4)); then
  echo "usage: $0 MANAGER_URL TOKEN_FILE RECEIPT_FILE COMMAND..." >&2
  exit 2
fi
manager=${1%/} token=$(<"$2") receipt_file=$3
shift 3

# Sends standard input as a report, with the latest receipt, and keeps the answer's for the next.
report() {
  local receipt=null body answer
  if [[ -s $receipt_file ]]; then receipt=$(<"$receipt_file"); fi
  body=$(jq --compact-output --argjson receipt "$receipt" '.receipt = $receipt') || return
  # The token is kept off the command line, which other users can read.
  if ! answer=$(curl --silent --show-error --fail-with-body --max-time 3 --noproxy '*' \
    --header @<(echo "Authorization: Bearer $token") --header 'Content-Type: application/json' \
    --data-binary @- "$manager/v1/roster" <<<"$body"); then
    echo "$answer" >&2
    return 1
  fi
  jq .receipt <<<"$answer" >"$receipt_file.new" && mv "$receipt_file.new" "$receipt_file"
  jq --raw-output '.warnings[]' <<<"$answer" >&2
  # An answer that has not renewed the lease asks for the roster again at once.
  jq 'if .renewed then [.renew_ms / 1000, 1] | min else 0.05 end' <<<"$answer"
}

trap 'report <<<"{\"stopping\": true}" >/dev/null; exit' INT TERM

as_report='if map(type) == ["array"] then {whole: true, rooms: .[0]} else error("expected one list of rooms") end'
while true; do
  # The rooms are read anew after each answer, so a receipt never vouches for an older list.
  rooms=$("$@" | jq --slurp "$as_report") && pause=$(report <<<"$rooms") || pause=1
  sleep "$pause"
done
