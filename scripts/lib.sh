# shellcheck shell=bash
# What the other scripts share.

# Debian keeps ip and nft off an ordinary user's path.
PATH=$PATH:/usr/sbin:/sbin:$HOME/.cargo/bin

# need COMMAND:PACKAGE... installs the package of each command, or absolute path, that is missing.
need() {
    local pair missing=() as_root=()
    for pair in "$@"; do
        command -v "${pair%%:*}" >/dev/null || [[ ${pair} == /* && -e ${pair%%:*} ]] || missing+=("${pair#*:}")
    done
    ((${#missing[@]} > 0)) || return 0
    if ! command -v apt-get >/dev/null; then
        echo "Install what these Debian packages provide, then try again: ${missing[*]}" >&2
        return 1
    fi
    [[ $EUID == 0 ]] || as_root=(sudo)
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq --no-install-recommends "${missing[@]}"
}
