# shellcheck shell=bash
# For the scripts in this folder.

step() { printf '[%4ds] %s\n' "$SECONDS" "$*"; }

fail() {
  echo "FAILED: $*" >&2
  exit 1
}

# expect PATTERN COMMAND...: the command's output, on either stream, must match.
expect() {
  local pattern=$1 output
  shift
  output=$("$@" 2>&1) || true
  grep -qE -- "$pattern" <<<"$output" || fail "$* did not print /$pattern/, but:"$'\n'"$output"
}

# await COMMAND...: until it succeeds.
await() {
  local end=$((SECONDS + 90))
  until "$@" >/dev/null 2>&1; do
    ((SECONDS < end)) || fail "still waiting for: $*"
    sleep 0.1
  done
}

# Ansible refuses to start with any other encoding.
export LC_ALL=C.UTF-8
