#!/usr/bin/env bash
# Boots Debian 12 with systemd under qemu, twice, and has it run scripts/systemd-guest.sh on a .deb.
# Usage: test-systemd.sh WORK-DIRECTORY PACKAGE SERIES...    (a series is 6.1 or 6.12)
# It needs root, to make the guest's files. The guest has no network, and sees nothing of this machine.
set -euo pipefail
[ "$EUID" = 0 ] || { echo 'Run this as root, which mmdebstrap and mke2fs need to make the files of the guest.' >&2; exit 1; }

mkdir -p "$1"
work=$(realpath "$1") package=$2 scripts=$(dirname "$0")
shift 2
root=$work/debian disk=$work/debian.ext4 log=$work/systemd.log
# shellcheck source=scripts/qemu.sh
source "$scripts/qemu.sh"

if [ ! -e "$root.made" ]; then
    rm -rf "$root"
    mmdebstrap --quiet --variant=apt \
        --include=systemd-sysv,libpam-systemd,dbus-user-session,udev,kmod,mount,fuse3,libxml2,jq,python3,procps bookworm "$root"
    touch "$root.made"
fi
mkdir -p "$root/opt/test"
cp "$package" "$root/opt/test/collectionfs.deb"
cp "$scripts"/{systemd-guest.sh,reader.py} "$root/opt/test"
# An emulated processor on a busy machine can take longer than the usual 90 s to start a unit.
for manager in system user; do
    printf '[Manager]\nDefaultTimeoutStartSec=1h\n' > "$root/etc/systemd/$manager.conf"
done
cat > "$root/etc/systemd/system/test.service" << 'END'
[Unit]
Wants=multi-user.target
After=multi-user.target
SuccessAction=poweroff
FailureAction=poweroff
[Service]
ExecStart=/opt/test/systemd-guest.sh
User=root
StandardOutput=tty
TTYPath=/dev/console
END

for series in "$@"; do
    fetch_kernel "$series"
    # The guest's systemd loads these modules itself.
    rm -rf "$root/usr/lib/modules"
    (cd "$kernel" && { module_files fuse autofs4 binfmt_misc; ls "$kernel/lib/modules/$release"/modules.*; } |
        sed "s|^$kernel/*||" | cpio --quiet -pdu "$root/usr")
    rm -f "$disk"
    mke2fs -q -t ext4 -d "$root" "$disk" 8G
    make_initramfs "$work/debian.cpio" virtio_blk crc32c_generic ext4 << 'END'
mount -t devtmpfs devtmpfs /dev
mount -t ext4 /dev/vda /new
exec switch_root /new /sbin/init
END
    for number in 1 2; do
        boot "$work/debian.cpio" "systemd.unit=test.service systemd.mask=getty.target systemd.show_status=no" \
            -drive "file=$disk,format=raw,if=virtio,cache=unsafe" | tee "$log"
        grep -q "^all steps of boot $number passed" "$log" || { echo "The test failed on $release; see $log" >&2; exit 1; }
    done
    rm "$disk"
done
