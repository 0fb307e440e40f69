//! ZIP archives, as `zip`, Python and `jar` write them.

use std::os::unix::fs::MetadataExt;

use crate::support::{Sandbox, assert_has};
use crate::{UNAVAILABLE, catalog_of};

impl Sandbox {
    /// Runs Python statements with `z` open as a new `z.zip`.
    pub fn zipfile(&self, statements: &str) {
        self.python(&format!("from zipfile import *\nz = ZipFile('z.zip', 'w')\n{statements}\nz.close()"));
    }

    /// Replaces every `old` in `z.zip`.
    pub fn patch_zip(&self, old: &str, new: &str) {
        self.python(&format!(
            "b = open('z.zip', 'rb').read(); assert {old} in b; open('z.zip', 'wb').write(b.replace({old}, {new}))"
        ));
    }
}

#[test]
fn every_tools_archive_mounts_as_the_tree_it_was_made_from() {
    let sandbox = Sandbox::with(&[("d/a b.xml", "<a/>"), ("d/s/t/c.xml", "<c/>"), ("d/empty", ""), ("d/.dot", "x")]);
    sandbox.sh("seq 200000 > d/s/long.txt").ok();
    for (archive, packing) in [
        ("plain.zip", "zip -qr ../plain.zip ."),
        ("stored.epub", "zip -qr0 ../stored.epub ."),
        ("zip64.zip", "zip -qr -fz ../zip64.zip ."),
        ("bzip2.zip", "zip -qr -Z bzip2 ../bzip2.zip ."),
        ("streamed", "zip -qr - . | cat > ../streamed"),
        ("prefixed.ZIP", "(echo '#!/bin/sh'; cat ../plain.zip) > ../prefixed.ZIP"),
        ("python.xml", "python3 -m zipfile -c ../python.xml .dot *"),
        ("prefixed", "(echo '#!/bin/sh'; cat ../plain.zip) > ../prefixed"),
        ("prefixed64", "cat /bin/true ../zip64.zip > ../prefixed64"),
        (
            "adjusted",
            "cat /bin/true ../plain.zip > ../adjusted.zip; zip -qA ../adjusted.zip; mv ../adjusted.zip ../adjusted",
        ),
        ("bsdtar.zip", "bsdtar -acf ../bsdtar.zip ."),
        ("lzma.zip", "7zz a -mm=LZMA ../lzma.zip ."),
        ("xz.zip", "7zz a -mm=xz ../xz.zip ."),
        ("ppmd.zip", "7zz a -mm=PPMd ../ppmd.zip ."),
        ("deflate64.zip", "7zz a -mm=Deflate64 ../deflate64.zip ."),
        ("java.jar", "jar cfM ../java.jar ."),
    ] {
        sandbox
            .sh(&format!(
                "(cd d; {packing}); collectionfs mount {archive} mnt; diff -r d mnt; collectionfs unmount mnt"
            ))
            .ok();
    }
}

#[test]
fn entries_keep_their_order_and_select_sees_their_whole_path() {
    let sandbox = Sandbox::new();
    sandbox.zipfile("for n in ['b.xml', 's/', 's/a b.xml', './a b.xml', '.git/x.xml']: z.writestr(n, '')");
    let list = |query: &str| sandbox.run(&["list", &format!("z.zip?{query}")]).ok();
    assert_eq!(list("exclude=.git"), "b.xml\ns/a b.xml\na b.xml\n");
    assert_eq!(list("select=a b.xml"), "a b.xml\n");
    let uri = format!("jar:file://{}/z.zip!/s/a%20b.xml\n", sandbox.root.display());
    assert_eq!(sandbox.run(&["list", "z.zip?select=s/*", "--uris"]).ok(), uri);
    sandbox.zipfile("");
    assert_eq!(list(""), "");
}

#[test]
fn more_entries_than_a_plain_zip_can_count_are_all_listed() {
    let sandbox = Sandbox::new();
    sandbox.zipfile("for n in range(66000): z.writestr(str(n), '')");
    assert!(sandbox.run(&["list", "z.zip"]).ok().lines().eq((0..66000).map(|n| n.to_string())));
}

#[test]
fn a_count_that_has_wrapped_around_loses_no_entry() {
    let sandbox = Sandbox::new();
    sandbox.zipfile("for n in range(65536): z.writestr(str(n), str(n))");
    sandbox.write("c.xml", catalog_of(&["jar:file:wrapped!/0", "jar:file:wrapped!/65535"]));
    for (prefix, count) in [("b''", 0), ("b'#!/bin/sh'", 65535)] {
        sandbox.python(&format!(
            r"b = open('z.zip', 'rb').read(); end = bytearray(b[-22:]); end[8:12] = ({count}).to_bytes(2, 'little') * 2
open('wrapped', 'wb').write({prefix} + b[:b.rindex(b'PK\6\6')] + end)"
        ));
        assert!(sandbox.run(&["list", "wrapped"]).ok().lines().eq((0..65536).map(|n| n.to_string())));
        assert_eq!(sandbox.members_of("c.xml"), ["0=0", "65535=65535"]);
    }
}

#[test]
fn a_tar_file_is_not_taken_for_the_zip_archive_at_its_end() {
    let sandbox = Sandbox::new();
    sandbox.zipfile("z.writestr('a', '1')");
    sandbox.sh("tar cf outer z.zip").ok();
    assert_eq!(sandbox.run(&["list", "outer"]).ok(), "z.zip\n");
}

#[test]
fn zstd_entries_and_pythons_lzma_entries_are_read() {
    let sandbox = Sandbox::new();
    sandbox.zipfile(
        "import subprocess, zlib
z.writestr('lzma', 'text', ZIP_LZMA); z.writestr('empty', '', ZIP_LZMA)
z.writestr('zstd', subprocess.check_output('printf text | zstd', shell=True))
info = z.getinfo('zstd'); info.compress_type = 93; info.file_size = 4; info.CRC = zlib.crc32(b'text')",
    );
    assert_eq!(sandbox.members_of("z.zip"), ["lzma=text", "empty=", "zstd=text"]);
}

#[test]
fn whoever_may_read_the_archive_may_run_its_programs() {
    let sandbox = Sandbox::with(&[("run", "#!/bin/sh\necho ran"), ("data", "")]);
    sandbox.write("c.xml", catalog_of(&["jar:file:z.zip!/run", "jar:file:z.zip!/data", "jar:file:z.zip!/link"]));
    sandbox.sh("chmod 4755 run; ln -s run link; zip -qy z.zip run data link; chmod 750 z.zip").ok();
    for uri in ["z.zip", "c.xml"] {
        sandbox.mount(uri);
        assert_eq!(sandbox.sh("stat -c %a mnt/run mnt/data mnt/link; mnt/run").ok(), "550\n440\n440\nran\n");
        sandbox.unmount();
    }
}

#[test]
fn a_repeated_name_keeps_each_entry_under_a_uri_of_its_own() {
    let sandbox = Sandbox::new();
    sandbox.zipfile("z.writestr('a.xml', '1'); z.writestr('a.xml', '2')");
    assert_eq!(sandbox.members_of("z.zip"), ["a.xml=1", "a~2.xml=2"]);
    crate::support::assert_has(&sandbox.run(&["list", "z.zip"]).stderr, &["newest copy is `a~2.xml`"]);
    let uris = sandbox.run(&["list", "z.zip", "--uris"]).ok();
    sandbox.write("c.xml", catalog_of(&uris.lines().rev().collect::<Vec<_>>()));
    assert_eq!(sandbox.members_of("c.xml"), ["a.xml=2", "a~2.xml=1"]);
}

#[test]
fn names_from_dos_and_windows_are_understood() {
    let sandbox = Sandbox::new();
    sandbox.zipfile(
        r"import struct, zlib
def add(name, system, extra=b''):
    info = ZipInfo(name); info.create_system = system; info.extra = extra; z.writestr(info, 'x')
add('caf@.xml', 0); add('я.xml', 0); add('d\\a.xml', 0); add('u\\a.xml', 3)
add('_.xml', 0, struct.pack('<HHBI', 0x7075, 11, 1, zlib.crc32(b'_.xml')) + 'ж.xml'.encode())",
    );
    sandbox.patch_zip("b'caf@'", r"b'caf\x82'");
    sandbox.mount("z.zip");
    assert_eq!(sandbox.ls("mnt"), ["café.xml", "я.xml", "d", r"u\a.xml", "ж.xml"]);
}

#[test]
fn a_member_has_its_entrys_time_and_its_archives_mode() {
    let sandbox = Sandbox::with(&[("exact", "a")]);
    sandbox.zipfile("z.writestr(ZipInfo('basic', (2001, 9, 9, 1, 46, 40)), 'a')");
    sandbox.sh("touch -d @1234567891 exact; TZ=XXX-9 zip -q z.zip exact; chmod 640 z.zip").ok();
    sandbox.mount("z.zip");
    let stat = |path: &str| sandbox.path(path).metadata().map(|found| (found.mtime(), found.mode() & 0o777)).unwrap();
    assert_eq!([stat("mnt/basic"), stat("mnt/exact")], [(1_000_000_000, 0o440), (1_234_567_891, 0o440)]);
}

#[test]
fn a_bad_entry_obeys_on_error() {
    let sandbox = Sandbox::with(&[("bad", "secret")]);
    let assert_bad = |cause: &str| {
        sandbox.run(&["check", "z.zip"]).finds(&["z.zip!/", cause]);
        sandbox.mount("z.zip?on-error=ignore");
        assert_eq!(sandbox.members("mnt"), ["good=g"]);
        assert_has(&sandbox.read("mnt/.collection/errors"), &[cause]);
        sandbox.unmount();
    };
    let pack = |bad: &str| sandbox.zipfile(&format!("z.writestr('good', 'g'); {bad}"));
    for name in ["'../bad'", "'/../bad'", "'d/../../bad'"] {
        pack(&format!("z.writestr({name}, 'x')"));
        assert_bad("would leave the collection");
    }
    pack("z.writestr('bad', 'x'); z.getinfo('bad').compress_type = 96");
    assert_bad("compression method");
    pack("");
    sandbox.sh("zip -q -P password z.zip bad").ok();
    assert_bad("encrypted");
    pack("z.writestr('bad', 'original')");
    sandbox.patch_zip("b'original'", "b'tampered'");
    assert_bad("checksum");
    for (size, cause) in [(999, "larger than its declared"), (1001, "shorter than its declared")] {
        pack(&format!("z.writestr('bad', 'x' * 1000, ZIP_DEFLATED); z.getinfo('bad').file_size = {size}"));
        assert_bad(cause);
    }
}

#[test]
fn a_corrupt_archive_fails_and_leaves_the_last_snapshot() {
    let sandbox = Sandbox::new();
    sandbox.zipfile("z.writestr('a', '1')");
    sandbox.mount("z.zip");
    for damage in ["truncate -s 60 z.zip", "echo '<collection/>' > z.zip", ": > z.zip"] {
        sandbox.sh(damage).ok();
        sandbox.run(&["refresh", "mnt"]).fails(UNAVAILABLE, &["FODC0002", "z.zip", "damaged"]);
        assert_eq!(sandbox.members("mnt"), ["a=1"]);
    }
    sandbox.zipfile("z.writestr('a', '2')");
    sandbox.run(&["refresh", "mnt"]).ok();
    assert_eq!(sandbox.members("mnt"), ["a=2"]);
}

#[test]
fn each_limit_is_reached_but_not_passed() {
    let sandbox = Sandbox::with(&[("c.xml", &catalog_of(&["jar:file:z.zip!/a"]))]);
    sandbox.zipfile("for n in ['a', 'd/e/b']: z.writestr(n, 'x' * 50000, ZIP_DEFLATED)");
    sandbox.needs_limit("", "z.zip", "archive-expansion", 100_000);
    sandbox.needs_limit("", "c.xml", "archive-expansion", 100_000);
    sandbox.needs_limit("", "z.zip", "members", 2);
    sandbox.needs_limit("", "z.zip", "directory-depth", 2);
}
