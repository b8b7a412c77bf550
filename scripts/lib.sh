# shellcheck shell=bash
# What the other scripts share.

# Debian keeps ip and nft off an ordinary user's path.
PATH=$PATH:/usr/sbin:/sbin:$HOME/.cargo/bin
repository=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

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
    # A script in the background may be installing too, and apt would fail rather than wait.
    as_root=(flock "$repository/scripts/lib.sh" "${as_root[@]}")
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq --no-install-recommends "${missing[@]}"
}

fail() {
    echo "$*" >&2
    exit 1
}

need_for_system_tests() {
    need ip:iproute2 nft:nftables ping:iputils-ping unshare:util-linux nsenter:util-linux \
        mosquitto:mosquitto mosquitto_pub:mosquitto-clients openssl:openssl \
        curl:curl jq:jq python3:python3 chromium:chromium chromedriver:chromium-driver \
        /usr/share/fonts/truetype/dejavu/DejaVuSans.ttf:fonts-dejavu-core z3:z3 faketime:faketime mount:mount
}

need_for_deployment_tests() {
    need docker:docker.io ip:iproute2 curl:curl cpio:cpio qemu-system-aarch64:qemu-system-arm \
        promtool:prometheus prometheus:prometheus mosquitto:mosquitto mosquitto_pub:mosquitto-clients \
        systemd-analyze:systemd adduser:adduser /etc/ssl/certs/ca-certificates.crt:ca-certificates
    docker compose version >/dev/null 2>&1 || need docker-compose:docker-compose
    need_compiler_for arm64
}

# gnu_triplet ARCHITECTURE prints what the names of its compiler and binutils start with.
gnu_triplet() {
    case $1 in
        amd64) echo x86_64-linux-gnu ;;
        arm64) echo aarch64-linux-gnu ;;
        armhf) echo arm-linux-gnueabihf ;;
        *) fail "The architecture must be amd64, arm64 or armhf, not '$1'." ;;
    esac
}

need_compiler_for() {
    local gnu
    gnu=$(gnu_triplet "$1")
    if [[ $1 == "$(dpkg --print-architecture)" ]]; then
        need "$gnu-gcc:build-essential"
    else
        need "$gnu-gcc:gcc-${gnu/_/-}" "/usr/$gnu/lib/libc.so:libc6-dev-$1-cross"
    fi >&2
}

# private_apt apt-get|apt-cache ARGUMENT... sees the packages of every architecture that redy is
# built for. Its lists are in target/apt, so it needs no root and leaves the machine as it is.
private_apt() {
    local state=$repository/target/apt
    local options=(
        -o "Dir::State::Lists=$state/lists" -o "Dir::Cache=$state" -o Dir::State::Status=/dev/null
        -o "APT::Architectures=amd64,arm64,armhf" -o "APT::Sandbox::User=$(id -un)"
        -o Acquire::Languages=none
    )
    # Old lists name versions that the mirrors have dropped.
    if [[ -z $(find "$state/updated" -mtime -1 2>/dev/null) ]]; then
        mkdir -p "$state/lists/partial"
        apt-get "${options[@]}" update -qq >&2
        touch "$state/updated"
    fi
    "$1" "${options[@]}" "${@:2}"
}

# dependency_of PACKAGE PREFIX prints the dependency whose name has a version in it.
dependency_of() {
    private_apt apt-cache depends "$1" | sed -n "s/^ *Depends: \($2.*\)/\1/p" | grep .
}

# unpack DIRECTORY PACKAGE:ARCHITECTURE... downloads Debian packages and extracts their files.
unpack() {
    local downloads deb
    mkdir -p "$1"
    downloads=$(mktemp -d "$1/downloads.XXXXXX")
    (cd "$downloads" && private_apt apt-get download -qq "${@:2}" >&2)
    for deb in "$downloads"/*.deb; do
        dpkg-deb --extract "$deb" "$1"
    done
    rm -r "$downloads"
}
