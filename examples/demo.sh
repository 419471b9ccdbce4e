#!/usr/bin/env bash
# Runs CoolDB on a private daemon. FILE names a document to use in place of the
# generated one, and SEARCH_PATH and SEARCH_VALUE say what to look for.
set -euo pipefail
bin=$(dirname "$0")/../bin
dir=$(mktemp -d /tmp/rpcool-demo.XXXXXX)
export RPCOOL_SOCKET=$dir/sock
pids=()

cleanup() {
  for pid in "${pids[@]}"; do
    kill "$pid" 2>/dev/null || true
    wait "$pid" || true
  done
  rm -rf "$dir"
}
trap cleanup EXIT

# start WORD COMMAND...: runs the command until cleanup, and waits for WORD in its log.
start() {
  local word=$1 log=$dir/${#pids[@]}.log
  shift
  "$@" >"$log" 2>&1 &
  pids=("$!" "${pids[@]}")
  for _ in {1..600}; do
    grep -qsw "$word" "$log" && return
    kill -0 "${pids[0]}" 2>/dev/null || break
    sleep 0.05
  done
  cat "$log" >&2
  return 1
}

show() {
  printf '\n$ %s\n' "$*"
  "$bin/$1" "${@:2}"
}

file=${FILE:-$dir/orders.json}
if [ -z "${FILE:-}" ]; then
  awk 'BEGIN {
    split("Oslo Lima Pune Kyoto Accra", city)
    printf "{\"orders\": ["
    for (i = 0; i < 30000; i++)
      printf "%s\n{\"id\": %d, \"customer\": {\"number\": %d, \"city\": \"%s\"}, \"total\": %d.%02d, \"items\": [\"sku-%d\", \"sku-%d\"]}",
        i ? "," : "", i, i % 7919, city[i % 5 + 1], i % 900, i % 100, i % 1013, i % 211
    print "]}"
  }' >"$file"
fi

printf 'Starting a private daemon and CoolDB, a JSON store in a pool. Their files are removed at the end.\n'
start ready "$bin/rpcool" daemon --data "$dir/data"
start serving "$bin/cooldb" serve
show cooldb load demo "$file"

path=${SEARCH_PATH:-orders.customer.number} value=${SEARCH_VALUE:-4242}
if [ -n "${FILE:-}" ] && [ -z "${SEARCH_PATH:-}" ]; then
  # Look for the document's first member that is a scalar, at whatever depth it is.
  member=$("$bin/cooldb" get demo | grep -aoE '"[^"\\]*":("[^"\\]*"|[-0-9tfn][^],}]*)' | sed -n 1p || true)
  path=${member%%\":*} value=${member#*\":}
  path=${path#\"} path=${path//./\\.}
  for _ in {1..16}; do
    [ -n "$("$bin/cooldb" search "$path" "$value")" ] && break
    path="*.$path"
  done
fi
show cooldb search "$path" "$value" | sed -n '1,12p'
show cooldb stat demo
show rpcool status

printf '\nKilling the server and the daemon with SIGKILL, and starting them again.\n'
kill -KILL "${pids[@]}"
wait "${pids[@]}" 2>/dev/null || true
pids=()
rm "$dir"/*.log
start ready "$bin/rpcool" daemon --data "$dir/data"
start serving "$bin/cooldb" serve
show cooldb search "$path" "$value" | sed -n '1,12p'
show rpcool pool check cooldb
