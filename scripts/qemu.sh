# shellcheck shell=bash
# Fetches Debian's kernels into $work, and boots them under qemu. test-kernels.sh and test-systemd.sh source this.
: "${work:?}"
PATH=$PATH:/usr/sbin:/sbin

# Sets `release` to the newest release of a series that apt knows, such as 6.1.0-59-amd64 for 6.1, and `kernel` to the
# directory that it is unpacked in. Nothing is installed.
fetch_kernel() {
    release=$(apt-cache pkgnames "linux-image-$1." |
        sed -n 's/^linux-image-\([0-9.+a-z]*\(-[0-9]*\)\?-amd64\)$/\1/p' | sort -V | tail -n 1)
    if [ -z "$release" ]; then
        echo "apt knows no Linux $1 for amd64; run \`apt-get update\` on Debian 12, which has 6.1 and 6.12" >&2
        exit 1
    fi
    kernel=$work/$release
    [ ! -e "$kernel/unpacked" ] || return 0
    rm -rf "$kernel"
    mkdir "$kernel"
    (cd "$kernel" && apt-get download -qq "linux-image-$release")
    dpkg-deb -x "$kernel"/*.deb "$kernel"
    rm "$kernel"/*.deb
    [ -d "$kernel/lib" ] || ln -s usr/lib "$kernel/lib"
    depmod -b "$kernel" "$release"
    touch "$kernel/unpacked"
}

# Prints the files of some modules and of those that they need, in the order for loading them.
module_files() {
    modprobe -d "$kernel" -S "$release" --show-depends -a "$@" | awk '$1 == "insmod" && !seen[$2]++ { print $2 }'
}

# Usage: make_initramfs FILE MODULE... < SCRIPT
# The initramfs loads the modules and runs the script, which is to mount a root file system on /new.
make_initramfs() {
    local file=$1 root=$1.d number=10 module
    shift
    rm -rf "$root"
    mkdir -p "$root"/{bin,dev,modules,new}
    cp /bin/busybox "$root/bin"
    for module in $(module_files virtio_pci "$@"); do
        number=$((number + 1))
        xz -dcf "$module" > "$root/modules/$number.ko"
    done
    cat > "$root/init" << 'END'
#!/bin/busybox sh
/bin/busybox --install -s /bin
# A module for an instruction that the processor lacks fails, and another stands in for it.
for module in /modules/*; do insmod $module 2> /dev/null; done
END
    cat >> "$root/init"
    chmod +x "$root/init"
    (cd "$root" && find . | cpio --quiet -o -H newc) > "$file"
    rm -r "$root"
}

# Usage: boot INITRAMFS KERNEL-PARAMETERS QEMU-OPTION...
# Prints the guest's console until it powers off. The guest has no network, and CPUS processors.
boot() {
    # Emulated, since a /dev/kvm inside a virtual machine may open and yet never run the guest.
    timeout --foreground 7200 qemu-system-x86_64 -accel tcg -smp "${CPUS:-1}" -m 2G -nic none \
        -display none -monitor none -serial stdio -no-reboot -kernel "$kernel/boot/vmlinuz-$release" -initrd "$1" \
        -append "console=ttyS0 quiet panic=-1 mitigations=off $2" "${@:3}" < /dev/null || true
}
