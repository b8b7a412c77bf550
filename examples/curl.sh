#!/bin/sh
# Publishes, reads the message back, and spreads a file, with curl.
#
#   REDY_SOCKET=/run/redy/redy.sock examples/curl.sh
#   REDY_URL=http://127.0.0.1:7475 REDY_TOKEN_FILE=api.token examples/curl.sh
set -eu

api() {
    route=$1
    shift
    if [ -n "${REDY_URL:-}" ]; then
        # From stdin, the token stays out of the list of processes.
        printf 'Authorization: Bearer %s' "$(cat "$REDY_TOKEN_FILE")" |
            curl -sSN --fail-with-body -H @- "$REDY_URL/v1/$route" "$@"
    else
        curl -sSN --fail-with-body --unix-socket "${REDY_SOCKET:-/run/redy/redy.sock}" \
            "http://localhost/v1/$route" "$@"
    fi
}

api 'status?wait=30s' -o /dev/null

receipt=$(api 'publish?topic=door/front' --data-binary open)
seq=$(printf %s "$receipt" | jq .seq)
echo "published at $seq"

# A subscription has no end, so this one is given two seconds. In a URL, + is written %2B.
api "subscribe?filter=door/%2B&from=$seq" --max-time 2 2>/dev/null |
    jq -rn 'first(inputs | select(.event == "message")) | "\(.seq) \(.topic) \(.payload)"'

api artifacts/greeting -X PUT --data-binary hello | jq -r '"\(.name) is at version \(.version)"'
api artifacts/greeting
echo
