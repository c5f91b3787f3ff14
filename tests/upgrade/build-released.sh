#!/usr/bin/env bash
# Builds the released version from git, as the binary FILE. The tests take it from $SCACA_RELEASED.
#
#   build-released.sh FILE
set -euo pipefail

released=ce1f27d
binary=$(realpath -m "${1:?name the file to make}")
cd "$(dirname "$0")/../.."
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
build=$(mkdir -p "$target" && mktemp -d "$target/released.XXXXXX")
trap 'rm -rf "$build"' EXIT

# The dependencies are hard links, and scaca's own artifacts are left out, so that the checkout's
# binary is neither used nor replaced.
mkdir "$build/debug" "$build/source"
for part in deps build .fingerprint; do
  [[ -d $target/debug/$part ]] || continue
  if [[ $part == deps ]]; then how=-al; else how=-a; fi
  cp "$how" "$target/debug/$part" "$build/debug/"
  rm -rf "$build/debug/$part"/{lib,}scaca-*
done

git archive "$released" | tar -x -C "$build/source"
CARGO_INCREMENTAL=0 cargo build --locked --manifest-path "$build/source/Cargo.toml" --target-dir "$build"
cp "$build/debug/scaca" "$binary"
