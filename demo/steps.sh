# shellcheck shell=bash
# What the demos share: a lab that is gone at the end, and steps that fail the demo if they differ.

# shellcheck source=demo/binary.sh
source "$(dirname "${BASH_SOURCE[0]}")/binary.sh"

work=$(mktemp -d)
declare -A pid_of stream_of

finish() {
  local pid
  for pid in "${pid_of[@]}"; do
    kill "$pid" 2>/dev/null || true
    wait "$pid" || true
  done
  [[ ! -f $work/lab/env ]] || "$demo/lab.sh" down "$work/lab"
  rm -rf "$work"
}
trap finish EXIT
trap 'exit 130' INT TERM

# Starts the lab, and sets the variables of its env file.
open_lab() {
  local line
  "$demo/lab.sh" up "$work/lab"
  while IFS= read -r line; do export "${line?}"; done <"$work/lab/env"
}

step() { printf '\n== %s\n' "$*"; }

fail() {
  echo "FAILED: $*" >&2
  exit 1
}

# as HOME ARGUMENT...: runs scaca in that home.
as() { "$SCACA" --home "$@"; }

# expect STATUS TEXT COMMAND...: shows the command's output, and checks it and its exit status.
expect() {
  local status=0 output
  output=$("${@:3}" 2>&1) || status=$?
  [[ -z $output ]] || echo "   ${output//$'\n'/$'\n'   }"
  ((status == $1)) || fail "expected exit status $1, not $status, from: ${*:3}"
  [[ $output == *"$2"* ]] || fail "expected \"$2\" from: ${*:3}"
}

# start NAME COMMAND...: runs it in the background, for await.
start() {
  local stream fifo
  fifo=$(mktemp -u "$work/$1.XXXXXX")
  mkfifo "$fifo"
  "${@:2}" </dev/null >"$fifo" 2>&1 &
  pid_of[$1]=$!
  exec {stream}<"$fifo"
  stream_of[$1]=$stream
}

# dial NAME HOME ARGUMENT...: starts `scaca call`, for await and hang_up.
dial() { start "$1" "$SCACA" --home "$2" call "${@:3}"; }

# await NAME TEXT: reads its lines up to one that holds the text, which is then in $said.
await() {
  while IFS= read -r -t 90 -u "${stream_of[$1]}" said; do
    echo "   $1: $said"
    [[ $said != *"$2"* ]] || return 0
  done
  fail "$1 never said \"$2\""
}

# hang_up NAME: Ctrl-C. The phone ends once its BYE is answered.
hang_up() {
  kill -INT "${pid_of[$1]}"
  await_end "$1"
}

await_end() {
  await "$1" ended
  wait "${pid_of[$1]}" || fail "$1's phone ended with status $?"
  unset "pid_of[$1]"
}

# session_delegations HOME: those in force that name a session role.
session_delegations() {
  local listed
  listed=$(as "$1" wallet list) || return 2
  grep -F 'session:' <<<"$listed" | cut -d' ' -f2- | sed 's/^ *//'
}

# browse NAME ARGUMENT...: one browser, with its own cookies. It prints the status last.
browse() {
  curl --silent --show-error --noproxy '*' --max-time 60 --location --write-out '\nstatus %{http_code}' \
    --cookie "$work/$1.cookies" --cookie-jar "$work/$1.cookies" "${@:2}"
}

# read_page NAME ARGUMENT...: the same, with only the words of the page.
read_page() {
  browse "$1" --header 'Accept: text/html' "${@:2}" | tr '\n' ' ' |
    sed -E 's|<head>.*</head>||; s|<script>.*</script>||; s|<[^>]*>| |g; s| +| |g; s|^ ||'
}
