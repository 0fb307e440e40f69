#!/usr/bin/env bash
# Boots Debian's kernels under qemu, and runs tests of tests/mount in each.
# Usage: test-kernels.sh WORK-DIRECTORY SERIES...    (a series is 6.1 or 6.12)
# TESTS chooses other tests. OPTIMISED names a release build to test, which is faster but has no failpoints.
# The guest sees this machine's files read-only, and has no network.
set -euo pipefail

mkdir -p "$1"
work=$(realpath "$1")
shift
# The test that is skipped starts too many processes for an emulated processor.
tests=${TESTS:-manual::semantics race:: snapshots:: supervised:: waiting:: --skip is_not_shown_in_part}
built=$("${CARGO:-cargo}" test --locked --test mount --no-run --message-format json)
executable() { jq -r --arg name "$1" 'select(.target.name == $name and .executable).executable' <<< "$built"; }
program=$(executable mount) binary=$(executable collectionfs)
# shellcheck source=scripts/qemu.sh
source "$(dirname "$0")/qemu.sh"

failed=()
for series in "$@"; do
    fetch_kernel "$series"
    make_initramfs "$work/$series.cpio" 9pnet_virtio 9p fuse overlay << END
mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /new
mount --bind "/new$(realpath "${OPTIMISED:-$binary}")" "/new$binary"
mount -t proc proc /new/proc
mount -t sysfs sysfs /new/sys
mount -t devtmpfs devtmpfs /new/dev
ln -s /proc/self/fd /new/dev/fd
mkdir /new/dev/shm
# Larger than memory, since a store wants 1 GiB to stay free.
mount -t tmpfs -o size=8G tmpfs /new/run
exec switch_root /new /bin/bash -c 'export PATH=/usr/sbin:/usr/bin:/sbin:/bin TMPDIR=/run
    export RACE_SECONDS=${RACE_SECONDS:-20} KILLS=${KILLS:-20}
    cd "$PWD"; "$program" --color never --nocapture --test-threads 1 $tests
    echo "the tests exit with \$? on \$(uname -r)"; /bin/busybox poweroff -f'
END
    boot "$work/$series.cpio" '' -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap |
        tee "$work/$series.log"
    grep -q "^the tests exit with 0 on $release" "$work/$series.log" || failed+=("$release")
done
if [ ${#failed[@]} -gt 0 ]; then
    echo "The tests failed on ${failed[*]}; the logs are in $work" >&2
    exit 1
fi
