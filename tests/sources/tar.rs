//! Tar archives as GNU tar, bsdtar and git write them, and compressed files.

use crate::server::{Server, reply};
use crate::suite::GIT;
use crate::support::Sandbox;

const FILES: &str = r#"
long=$(printf 'n%.0s' $(seq 90)); mkdir -p "files/$long/$long" files/d
echo a > files/a.xml; echo deep > "files/$long/$long/$long.xml"; echo odd > files/$'d/\xe9\n.xml'; : > files/empty
printf '#!/bin/sh\n' > files/run; chmod +x files/run; ln files/a.xml files/hard.xml; ln -s ../a.xml files/d/soft.xml; ln -s d files/e
for at in 0 1 2 3 4 5 6; do echo $at | dd of=files/sparse bs=1 seek=$((at * 100000 + 7)) conv=notrunc status=none; done
truncate -s 900000 files/sparse; touch -d @1000000000.25 files/a.xml
serves() { collectionfs mount "$1" mnt; diff -r -x .collection "${2:-files}" mnt; collectionfs unmount mnt; }
"#;

fn with_files(script: &str) {
    Sandbox::new().script(&format!("{GIT}{FILES}{script}"));
}

#[test]
fn every_format_gives_the_files_that_were_packed() {
    with_files(
        r#"for how in -Hgnu -Holdgnu '-Hgnu -S' '-Hgnu -g snar -V label' -Hpax '-Hpax -S --sparse-version='{0.0,0.1,1.0}; do
            tar $how -cf packed -C files .; serves packed
        done
        bsdtar --format pax -cf packed -C files . 2> /dev/null; serves packed
        tar -Hpax -cf packed -C files .; collectionfs mount packed mnt
        same "$(stat -c %.2Y mnt/a.xml)" 1000000000.25; test -x mnt/run; test ! -x mnt/a.xml; collectionfs unmount mnt
        touch -d @-5 files/run; for format in pax gnu; do
            tar -H$format -cf packed -C files run; same "$(collectionfs run packed -- stat -c %Y {}/run)" -5
        done
        touch -d @9 files/run; tar -Hpax --pax-option=mtime=77 -cf packed -C files run
        same "$(collectionfs run packed -- stat -c %Y {}/run)" 77
        rm -r files/$long/$long/*; rmdir files/$long/$long; echo b > files/$long/$long
        tar -Hustar -cf packed -C files .; serves packed
        rm -r files/$long; tar -Hv7 -cf packed -C files .; serves packed
        (cd files; find . ! -type d -print0 | tar --null -T - -cf ../packed); serves packed
        cp -a files repo; git init -q repo; commit repo; git -C repo archive HEAD > packed; serves packed"#,
    );
}

#[test]
fn every_stream_of_every_compression_is_read() {
    with_files(
        r#"tar -cf plain -C files .
        for tool in gzip zstd xz bzip2; do
            { head -c 3000 plain | $tool; : | $tool; tail -c +3001 plain | $tool; } > packed; serves packed
            bsdtar --$tool -cf - -C files . 2> /dev/null | cat > packed; serves packed
        done
        pzstd -q < plain > packed; serves packed
        cat plain | zstd --long=31 > packed; serves packed
        printf '[limits]\nprocess-memory = "64 MiB"\n' > c.toml
        refused '`process-memory`' collectionfs list --config c.toml packed
        xz --lzma2=dict=96MiB,mf=hc3 < plain > packed; refused '`process-memory`' collectionfs list --config c.toml packed
        { tar -cz -C files a.xml; tar -cz -C files run a.xml; } > packed
        same "$(collectionfs list packed | xargs)" 'a.xml run a~2.xml'
        same "$(collectionfs list --uris packed | tail -1)" "jar:file://$PWD/packed!/a.xml?occurrence=2""#,
    );
}

#[test]
fn a_truncated_or_damaged_archive_is_never_a_shorter_one() {
    with_files(
        r#"tar -b1 -cf plain -C files a.xml empty run
        for size in $(seq 512 256 $(($(stat -c %s plain) - 1))); do head -c $size plain > cut; refused 'cut short' collectionfs list cut; done
        cp plain bad; printf x | dd of=bad bs=1 seek=1030 conv=notrunc status=none; refused 'damaged at byte 1024' collectionfs list bad
        cp plain bad; dd if=/dev/zero of=bad bs=512 seek=2 count=1 conv=notrunc status=none; refused blank collectionfs list bad
        for tool in gzip zstd xz bzip2; do
            $tool < plain > whole
            for less in 1 5 40; do head -c -$less whole > cut; refused 'cut short' collectionfs list cut; done
            printf xx | dd of=whole bs=1 seek=70 conv=notrunc status=none; refused damaged collectionfs list whole
        done"#,
    );
}

#[test]
fn what_cannot_be_a_member_is_named() {
    with_files(
        r#"cd files; ln -s /etc/passwd out.xml; ln -s gone dangling.xml; ln -s .. d/up; mkfifo pipe; echo x > ._a.xml; cd ..
        tar -cf packed -C files .; has "$(collectionfs mount packed mnt 2>&1)" 'exclude=._*'
        for words in 'out.xml: skipped: it is a link that leaves' 'dangling link' 'up: skipped: it leads back' 'a pipe'; do
            has "$(cat mnt/.collection/errors)" "$words"
        done
        collectionfs unmount mnt
        (cd files/d; tar -Pcf ../../packed ../a.xml); refused 'would leave' collectionfs check packed
        tar -cf packed -C files a.xml hard.xml; tar --delete -f packed a.xml; refused 'hard link to `a.xml`' collectionfs check packed
        tar -cf packed -T /dev/null; same "$(collectionfs list packed)" ''
        gzip < files/a.xml > a.xml.gz; refused "$PWD/?select=a.xml.gz;decompress=yes" collectionfs list a.xml.gz
        printf '%%PDF\xe9' > a.pdf; refused 'neither a catalog nor' collectionfs list a.pdf"#,
    );
}

#[test]
fn a_bomb_is_refused_by_its_headers_in_little_memory() {
    Sandbox::new().script(
        r#"truncate -s 20G huge; tar -S -czf sparse huge; { tar -cf - huge || true; } | head -c 1M | gzip > start
        truncate -s 10G half; ln -s half link; tar -S -cf links half link
        for bomb in sparse start links; do refused '`archive-expansion`' prlimit --data=200000000 collectionfs list $bomb; done
        printf '[limits]\narchive-expansion = 1000\n' > c.toml; head -c 40M /dev/zero | zstd > zeros
        refused '`archive-expansion`' collectionfs list --config c.toml zeros"#,
    );
}

#[test]
fn a_catalog_may_name_a_file_in_a_tar_archive() {
    let include = "<a xmlns:xi='http://www.w3.org/2001/XInclude'><xi:include href='b.xml'/></a>";
    let sandbox = Sandbox::with(&[("d/a.xml", include), ("d/b.xml", "<b/>")]);
    sandbox.write("c.xml", crate::catalog_of(&["jar:t.tgz!/d/a.xml"]));
    sandbox.script(r#"tar -czf t.tgz d; collectionfs mount 'c.xml?xinclude=yes' mnt; has "$(cat mnt/a.xml)" '<b'"#);
}

#[test]
fn a_server_may_have_unpacked_it_already() {
    let sandbox = Sandbox::with(&[("a.xml", "<a/>")]);
    let packed = sandbox.sh("tar -cz a.xml").bytes;
    let server = Server::http(move |request| match request.path.as_str() {
        "/t.tar.gz" => reply(200, &["Content-Encoding: gzip"], &packed),
        "/c.xml" => reply(200, &[], crate::catalog_of(&["a.xml.gz"])),
        _ => reply(200, &[], "<a/>"),
    });
    assert_eq!(sandbox.members_of(&server.url("/t.tar.gz")), ["a.xml=<a/>"]);
    sandbox.run(&["mount", &server.url("/c.xml"), "-o", "decompress=yes", "mnt"]).ok();
    assert_eq!(sandbox.members("mnt"), ["a.xml=<a/>"]);
}

#[test]
fn a_file_beside_its_compressed_copy_is_a_repeated_name() {
    Sandbox::with(&[("d/a.xml", "<a/>"), ("d/b.xml.gz", "plain")]).script(
        r#"gzip -k d/a.xml; collectionfs mount 'd?decompress=yes;on-error=warning' mnt
        same "$(ls mnt | xargs)" 'a.xml a~2.xml'; has "$(cat mnt/.collection/errors)" 'not gzip'
        echo '<b/>' | gzip > d/b.xml.gz; rm d/a.xml; eventually '[ "$(ls mnt | xargs)" = "a.xml b.xml" ]'
        refused copy=no collectionfs list 'd?decompress=yes;copy=no'"#,
    );
}

#[test]
fn an_updated_file_is_a_warning_that_names_its_newest_copy() {
    let sandbox = Sandbox::with(&[("d/a.txt", "old"), ("b.txt", "b")]);
    sandbox.write("c.xml", crate::catalog_of(&["jar:t.tar!/d/a.txt"]));
    sandbox.script(
        r#"ln -s d/a.txt link; ln d/a.txt hard; tar -cf t.tar d/a.txt b.txt b.txt link hard
        same "$(collectionfs list t.tar 2>&1 > /dev/null)" ''; same "$(collectionfs run c.xml -- cat {}/a.txt 2>&1)" old
        for text in newer newest; do rm d/a.txt; echo $text > d/a.txt; tar -rf t.tar d/a.txt; done
        for _ in first again; do
            has "$(collectionfs run t.tar -- true 2>&1)" '`d/a.txt`, whose newest copy is `d/a~3.txt`'
            has "$(collectionfs run c.xml -- true 2>&1)" 't.tar!/d/a.txt?occurrence=3'
        done
        same "$(collectionfs run t.tar -- cat {}/d/a~3.txt {}/hard | xargs)" 'newest old'
        for query in layout=ordered select=link 'select=b.txt;xinclude=yes'; do
            has "$(collectionfs list "t.tar?$query" 2>&1)" 't.tar!/d/a.txt?occurrence=3'
        done
        same "$(collectionfs list 't.tar?select=b.txt' 2>&1 > /dev/null)" ''"#,
    );
}

#[test]
fn a_directory_that_replaced_a_link_keeps_its_own_bytes() {
    Sandbox::with(&[("v1/a", "old")]).script(
        r#"ln -s v1 now; tar -cf t.tar v1 now; rm now; mkdir now; echo new > now/a; tar -rf t.tar now
        has "$(collectionfs mount t.tar mnt 2>&1)" 'newer copy'; same "$(cat mnt/now/a) $(cat mnt/now/a~2)" 'old new'
        same "$(collectionfs list --uris t.tar | sort -u | wc -l)" 3"#,
    );
}

#[test]
fn signed_checksums_and_solaris_headers_are_read() {
    let sandbox = Sandbox::new();
    sandbox.python(
        r#"import tarfile
for file, format, kind in ('gnu', tarfile.GNU_FORMAT, b'L'), ('pax', tarfile.PAX_FORMAT, b'x'), ('sun', tarfile.PAX_FORMAT, b'X'):
    entry = bytearray(tarfile.TarInfo('é' + 'n' * 120).tobuf(format, 'utf-8'))
    entry[156:157] = kind
    for at in 0, len(entry) - 512:
        entry[at + 265:at + 267], entry[at + 148:at + 156] = 'é'.encode(), b' ' * 8
        entry[at + 148:at + 155] = b'%06o\0' % sum(memoryview(entry[at:at + 512]).cast('b'))
    open(file, 'wb').write(entry + bytes(1024))"#,
    );
    sandbox.script(
        r#"gzip -k gnu; for file in gnu gnu.gz pax sun; do same "$(collectionfs list $file)" "$(tar --quoting-style=literal -tf $file)"; done
        printf x | dd of=gnu bs=1 seek=1030 conv=notrunc status=none; refused damaged collectionfs list gnu"#,
    );
}
