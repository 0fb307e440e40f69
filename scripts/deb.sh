#!/usr/bin/env bash
# Packs what `make install` installs into a .deb, and prints its path.
# Usage: deb.sh BINARY OUTPUT-DIRECTORY
set -euo pipefail
binary=$(realpath "$1") output=$(realpath "$2")
cd "$(dirname "$0")/.."
umask 022

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
tree=$work/tree
doc=$tree/usr/share/doc/collectionfs
version=$("$binary" --version | cut -d ' ' -f 2)
architecture=$(dpkg --print-architecture)
maintainer=${DEB_MAINTAINER:-$(git log -1 --format='%an <%ae>' 2> /dev/null || echo "$(id -un) <$(id -un)@localhost>")}

make --silent install BINARY="$binary" DESTDIR="$tree" PREFIX=/usr HELPERDIR=/usr/sbin ZSHDIR=zsh/vendor-completions
strip "$tree/usr/bin/collectionfs"
find "$tree/usr/share/man" -type f -exec gzip -9n {} +
rm "$tree/usr/share/man/man8/mount.fuse.collectionfs.8"
ln -s mount.collectionfs.8.gz "$tree/usr/share/man/man8/mount.fuse.collectionfs.8.gz"
# The XSD validator embeds two schemas of the W3C, whose licence must go with them.
validator=$("${CARGO:-cargo}" metadata --locked --format-version 1 --filter-platform "$(rustc --print host-tuple)" |
    grep -oP '"manifest_path":"\K[^"]*/xsd-schema-[^"/]*')
{
    echo 'collectionfs is under the MIT licence below or, at your option, under /usr/share/common-licenses/Apache-2.0.'
    echo
    cat LICENSE-MIT
    printf '\nIt includes xml.xsd and xlink.xsd, Copyright © World Wide Web Consortium, under this licence.\n\n'
    cat "$validator"/assets/W3C-SOFTWARE-DOC-LICENSE-*.txt
} > "$doc/copyright"
printf 'collectionfs (%s) unstable; urgency=medium\n\n  * Version %s.\n\n -- %s  %s\n' \
    "$version" "$version" "$maintainer" "$(date -R -r "$binary")" | gzip -9n > "$doc/changelog.gz"

# dpkg-shlibdeps works only in what looks like a source package.
mkdir "$work/debian" "$tree/DEBIAN"
touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O "$tree/usr/bin/collectionfs" 2> /dev/null)

cat > "$tree/DEBIAN/control" << END
Package: collectionfs
Version: $version
Architecture: $architecture
Maintainer: $maintainer
Installed-Size: $(du -sk "$tree/usr" | cut -f 1)
Depends: ${libraries#shlibs:Depends=}, fuse3
Recommends: ca-certificates
Suggests: docbook-xml, python3
Section: utils
Priority: optional
Description: mount XPath and Saxon collections as snapshotted directories
 A FUSE daemon that mounts a directory with options, a catalog, an archive or
 a resolver's output as a read-only directory. Opening a collection freezes
 its names and bytes, so that any tool gets a stable view while the sources
 change.
END

# An upgrade hands each running system unit's mount to the new program. A unit that cannot be handed over goes on as it was.
cat > "$tree/DEBIAN/postinst" << 'END'
#!/bin/sh
set -e
if [ "$1" = configure ] && [ -d /run/systemd/system ]; then
    systemctl daemon-reload || true
    systemctl list-units --state=running --plain --no-legend 'collectionfs@*.service' | while read -r unit _; do
        name=${unit#collectionfs@}
        collectionfs restart --config "/etc/collectionfs/${name%.service}.toml" < /dev/null ||
            echo "$unit still runs the old program; \`systemctl restart $unit\` mounts it again" >&2
    done
fi
END
# A unit must not go on without its program. The stores hold users' pins, so even a purge leaves them.
cat > "$tree/DEBIAN/prerm" << 'END'
#!/bin/sh
set -e
if [ "$1" = remove ] && [ -d /run/systemd/system ]; then
    systemctl stop 'collectionfs@*.service' || true
fi
END
cat > "$tree/DEBIAN/postrm" << 'END'
#!/bin/sh
set -e
if [ "$1" = purge ]; then
    rm -f "$DPKG_ROOT"/etc/systemd/system/multi-user.target.wants/collectionfs@*.service
fi
if [ "$1" != upgrade ] && [ -d /run/systemd/system ]; then
    systemctl daemon-reload || true
fi
END
chmod 755 "$tree"/DEBIAN/{postinst,prerm,postrm}

package=$output/collectionfs_${version}_$architecture.deb
dpkg-deb --root-owner-group -Zgzip --build "$tree" "$package" > /dev/null
echo "$package"
