#!/usr/bin/env bash
# Installs the Debian or Ubuntu packages that some jobs need and this machine lacks.
# Usage: packages.sh build|test|servers|kernels|systemd|lint|bench|deb...
set -euo pipefail

# Each need is PACKAGE:PROOF, where the proof of having it is a command or an absolute path.
declare -A needs=(
    [build]='gcc:cc libc6-dev:/usr/include/stdio.h pkg-config:pkg-config fuse3:fusermount3
        libxml2-dev:/usr/include/libxml2/libxml/parser.h'
    [test]='7zip:7zz libarchive-tools:bsdtar bzip2:bzip2 xz-utils:xz zstd:zstd
        acl:setfacl attr:getfattr b3sum:b3sum bsdutils:script default-jdk-headless:jar dpkg-dev:dpkg-shlibdeps
        docbook-xml:/usr/share/xml/docbook/schema/dtd/4.5 git:git git-lfs:git-lfs groff-base:groff jq:jq libxml2-utils:xmllint
        libsaxonhe-java:/usr/share/java/Saxon-HE.jar openssl:openssl
        ca-certificates:/usr/sbin/update-ca-certificates perl:perl procps:pgrep python3:python3 rsync:rsync
        bindfs:bindfs e2fsprogs:/sbin/mkfs.ext4 squashfs-tools:mksquashfs squashfuse:squashfuse
        strace:strace systemd:systemd-analyze util-linux-extra:fincore trang:trang
        xfsprogs:/sbin/mkfs.xfs xsltproc:xsltproc zip:zip'
    [servers]='python3:python3 python3-venv:/usr/share/doc/python3-venv'
    [kernels]='busybox-static:/usr/share/doc/busybox-static cpio:cpio kmod:/sbin/depmod
        qemu-system-x86:qemu-system-x86_64 xz-utils:xz'
    [systemd]='e2fsprogs:/sbin/mke2fs mmdebstrap:mmdebstrap'
    [lint]='g++:c++ python3-venv:/usr/share/doc/python3-venv shellcheck:shellcheck'
    [bench]='archivemount:archivemount bindfs:bindfs default-jre-headless:java git:git jing:jing
        libsaxonhe-java:/usr/share/java/Saxon-HE.jar libxml2-utils:xmllint mergerfs:mergerfs python3:python3
        restic:restic squashfs-tools:mksquashfs squashfuse:squashfuse_ll xsltproc:xsltproc'
    [deb]='binutils:strip dpkg-dev:dpkg-shlibdeps'
)

missing=()
for job in "$@"; do
    for need in ${needs[$job]}; do
        proof=${need#*:}
        if [[ $proof == /* ]]; then [ -e "$proof" ]; else command -v "$proof" > /dev/null; fi || missing+=("${need%%:*}")
    done
done
[ ${#missing[@]} -gt 0 ] || exit 0

if ! command -v apt-get > /dev/null; then
    echo "These Debian packages seem to be missing; if the build fails, install their equivalents: ${missing[*]}" >&2
    exit 0
fi
echo "Installing missing system packages: ${missing[*]}" >&2
as_root=(env DEBIAN_FRONTEND=noninteractive)
[ "$(id -u)" = 0 ] || as_root=(sudo "${as_root[@]}")
"${as_root[@]}" apt-get update -qq
"${as_root[@]}" apt-get install -y -qq --no-install-recommends "${missing[@]}"
