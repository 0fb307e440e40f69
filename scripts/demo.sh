#!/usr/bin/env bash
# Mounts the sample configuration, and looks around in it.
# Usage: demo.sh BINARY MOUNTPOINT
set -euo pipefail
binary=$1 mountpoint=$2

show() {
    printf '\n$ %s\n' "$*"
    "$@"
}

# An earlier demo may still be there.
"$binary" unmount --lazy "$mountpoint" 2> /dev/null || true

show "$binary" mount --config config/collections.toml "$mountpoint"
show ls -R "$mountpoint"
show cat "$mountpoint/plays/hamlet.xml"
show cat "$mountpoint/manual/01-welcome.xml"
show "$binary" status "$mountpoint"
printf '\nEdit a file in config/plays, and the mount follows. To unmount:\n\n    %s unmount %s\n' "$binary" "$mountpoint"
