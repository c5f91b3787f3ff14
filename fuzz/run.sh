#!/usr/bin/env bash
# Fuzzes the parsers that scaca has of its own. It needs `cargo install cargo-fuzz`.
#
#   fuzz/run.sh [SECONDS [TARGET...]]   each target for that long; the default is all, 600 s each
#
# A finding is left in fuzz/artifacts/. Files that are put in fuzz/corpus/TARGET/ are seeds too.
set -euo pipefail
cd "$(dirname "$0")"
seconds=${1:-600}
targets=("${@:2}")
((${#targets[@]})) || targets=(notation document sip sdp xacml slp ami)

mkdir -p corpus/{notation,document,sip,sdp,xacml,slp,ami}
cp ../fixtures/documents/*.xml corpus/document/
cp ../fixtures/sip/*.sip corpus/sip/
cp ../fixtures/sip/*.{sdp,xml} corpus/sdp/
cp ../fixtures/ami/*.ami corpus/ami/
cp ../demo/policies/*.xml corpus/xacml/
printf -- '--b\r\nContent-Type: application/sdp\r\n\r\nv=0\r\nt=0 0\r\n\r\n--b--\r\n' >corpus/sdp/multipart
printf '(room=1,2),(name=a\\2cb),colour\n(&(room>=1)(!(name=a*b))(colour=*))' >corpus/slp/predicate
printf '\2\11\0\0\35\0\0\0\0\0\0\1\0\2en\0\0\377\377\0\7DEFAULT' >corpus/slp/types
echo "[bob -> CompanyA.member' with CompanyB.speed <= 5] (Location == Office && (Time < 17:00 || N != \"x\")) \"a.example\";" >corpus/notation/delegation

# The code has no unsafe, so a sanitizer would only slow it, and stable Rust is enough.
for target in "${targets[@]}"; do
  cargo fuzz run --fuzz-dir . --sanitizer none --codegen-units 16 "$target" -- \
    -max_total_time="$seconds" -timeout=10 -rss_limit_mb=1024 -max_len=16384
done
