#!/bin/bash
# Usage: abort.sh DIRECTORY [PID...]
#
# Aborts the FUSE connections of one test: those mounted below its directory, and those that its processes serve.
# A killed daemon may have a thread that stays in the kernel until then, and with it every reader.
# Root must run this in a mount namespace of its own.

directory=$1
shift
control=/sys/fs/fuse/connections

connections() {
    for pid in self "$@"; do
        # Only the other threads show these files once the main one has ended.
        cat /proc/"$pid"/task/*/mountinfo |
            awk -v top="$directory/" 'index($5, top) == 1 && / - fuse/ { sub(/.*:/, "", $3); print $3 }'
        # Newer kernels name the connection here, which also finds a mount that was detached.
        grep -hs '^fuse_connection:' /proc/"$pid"/task/*/fdinfo/* | cut -f 2
    done 2> /dev/null | sort -u
}

for number in $(connections "$@"); do
    [ "$EUID" != 0 ] || mountpoint -q $control || mount -t fusectl none $control
    # Numbers are reused. An open file stays with its connection, so the number is checked again after opening.
    { connections "$@" | grep -qx "$number" && echo 1 >&3; } 2> /dev/null 3> "$control/$number/abort"
done
exit 0
