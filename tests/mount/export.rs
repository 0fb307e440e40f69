//! Exporting through the library, checked with the tools that users have.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use collectionfs::{Context, Snapshot};

use crate::support::{Sandbox, assert_has};

/// `facts DIRECTORY` prints each file's path, time and whether its owner can write and run it.
pub const FACTS: &str = r#"facts() { (cd "$1"; find . ! -type d -printf '%p %T@ %.4M\0' | sort -z | cat -v); }
"#;

fn snapshot(sandbox: &Sandbox, uri: &str) -> Snapshot {
    let builder = Context::builder().base_uri(sandbox.root.to_str().unwrap()).store(sandbox.path("store"));
    builder.build().unwrap().snapshot(Some(uri)).unwrap()
}

/// A source `d` with names, times and sizes that archive formats find hard.
fn awkward() -> Sandbox {
    let sandbox = Sandbox::with(&[("d/a.xml", "<a/>"), ("d/empty", ""), ("d/s/t/run", "true"), ("d/é \\\n.txt", "x")]);
    sandbox.write("d/large", "large".repeat(1 << 20));
    sandbox.write(format!("d/{0}/{0}", "long".repeat(60)), "long");
    sandbox.write(OsStr::from_bytes(b"d/latin\xe9"), "short");
    sandbox.write(OsStr::from_bytes(&[b"d/", &[0xe9; 120][..]].concat()), "long");
    (0..1100).for_each(|number| sandbox.write(format!("d/many/{number}"), number.to_string()));
    sandbox.script("chmod +x d/s/t/run; touch -d @-1.25 d/empty; touch -d @1000000000 d/a.xml d/$'\\351'*");
    sandbox
}

#[test]
fn a_directory_has_the_bytes_times_and_execute_bits_from_any_snapshot() {
    let sandbox = awkward();
    let remote = format!("snapshot+file://{}/v1", sandbox.path("remote").display());
    snapshot(&sandbox, "d?recurse=yes").push(&remote).unwrap();
    for (uri, target) in [("d?recurse=yes", "new/one"), ("d?recurse=yes;copy=no", "two"), (&remote, "empty")] {
        sandbox.script("mkdir -p empty");
        snapshot(&sandbox, uri).export(sandbox.path(target)).unwrap();
        sandbox.script(&format!(r#"{FACTS}diff -r d {target}; same "$(facts {target})" "$(facts d)""#));
    }
    sandbox.script(r#"same "$(find . -name '.collectionfs*')" """#);
}

#[test]
fn archives_unpack_to_the_source_and_are_equal_for_equal_snapshots() {
    let sandbox = awkward();
    let remote = format!("snapshot+file://{}/v1", sandbox.path("remote").display());
    let local = snapshot(&sandbox, "d?recurse=yes");
    local.push(&remote).unwrap();
    let pushed = Context::builder().build().unwrap().snapshot(Some(&remote)).unwrap();
    for name in ["a.tar", "a.tar.gz", "a.tar.zst", "a.zip"] {
        local.export(sandbox.path(name)).unwrap();
        pushed.export(sandbox.path("again").join(name)).unwrap();
        sandbox.script(&format!("cmp {name} again/{name}"));
    }
    sandbox.script(&format!(
        r#"{FACTS}gzip -dc a.tar.gz | cmp - a.tar; zstd -dc a.tar.zst | cmp - a.tar
        mkdir tar; tar xf a.tar -C tar 2> /dev/null; diff -r d tar; same "$(facts tar)" "$(facts d)"
        python3 -m zipfile -t a.zip; mkdir out; LC_ALL=C.UTF-8 TZ=Asia/Tokyo bsdtar xf a.zip -C out a.xml large s; cmp d/large out/large
        same "$(stat -c %Y out/a.xml)" 1000000000; test -x out/s/t/run; test ! -x out/a.xml"#
    ));
    let read_back = Context::builder().build().unwrap().snapshot(sandbox.path("a.tar.zst").to_str()).unwrap();
    assert_eq!(read_back.id().unwrap(), local.id().unwrap());
    sandbox.script(
        r#"refused '`--replace` overwrites it' collectionfs export d a.zip
        has "$(collectionfs export d a.tgz 2>&1)" 'a.tgz is made as a directory'"#,
    );
}

#[test]
fn replacing_writes_only_what_differs_and_follows_no_link() {
    let names = ["same", "edited", "mode", "time", "linked", "hard", "pipe", "was-dir", "was-link/a", "was-file/a"];
    let sandbox = Sandbox::with(&[("outside/a", "secret"), ("outside/linked", "new")]);
    names.iter().for_each(|name| sandbox.write(format!("d/{name}"), "new"));
    sandbox.script("chmod +x d/mode; chmod 600 d/same");
    let snapshot = snapshot(&sandbox, "d?recurse=yes");
    snapshot.export(sandbox.path("out")).unwrap();
    sandbox.script(&format!(
        r#"{FACTS}cd out; same $(stat -c %a same) 600; printf old > edited; touch -r ../d/edited edited; chmod -x mode
        touch -d @5 time hard; ln hard ../outside/hard; ln -sf ../outside/linked linked; rm -r pipe was-*; mkfifo pipe
        mkdir -p was-dir/deep extra/deep; ln -s ../../../outside extra/deep/link; ln -s ../outside was-link; touch was-file more
        stat -c %i same mode time > ../inodes; stat -c %z same > ../ctime; facts ../outside > ../before"#
    ));
    assert_has(snapshot.export(sandbox.path("out")).unwrap_err().message(), &["not empty", "--replace"]);
    snapshot.export_replacing(sandbox.path("out")).unwrap();
    sandbox.script(&format!(
        r#"{FACTS}diff -r --no-dereference d out; same "$(facts out)" "$(facts d)"; facts outside | cmp - before
        cd out; stat -c %i same mode time | cmp - ../inodes; stat -c %z same | cmp - ../ctime"#
    ));
}

#[test]
fn a_target_that_overlaps_the_source_or_a_store_is_refused_and_left_alone() {
    let catalog = r#"<collection><doc href="../texts/a.xml"/></collection>"#;
    let sandbox = Sandbox::with(&[("top/d/a", "a"), ("texts/a.xml", "<a/>"), ("lists/c.xml", catalog), ("file", "x")]);
    sandbox.write("behind/b", "b");
    let remote = format!("snapshot+file://{}/v1", sandbox.path("remote").display());
    snapshot(&sandbox, "top/d").push(&remote).unwrap();
    sandbox.script(
        "ln -s ../../behind/b top/d/b; mkdir way dir.tar; ln -s ../top/d way/d; ln -s texts link; ln -s file link.tar
        tar cf top.tar top/d/a; mkdir -p keeps/deep; collectionfs run top/d --store keeps/deep/store -- true
        cp -a keeps damaged; : > damaged/deep/store/format",
    );
    let list = "find . -path ./store -prune -o ! -type d -printf '%p %C@\\n' | sort";
    let before = sandbox.script(list);
    for (uri, target, words) in [
        ("top/d", "top/d", "is the snapshot's own source"),
        ("top/d", "top", "holds the snapshot's own source"),
        ("top/d", "way/d/new/deep", "lies in the snapshot's own source"),
        ("top/d", "top/d/a.zip", "lies in the snapshot's own source"),
        ("top/d", "behind", "holds the snapshot's own source"),
        ("way/d", "way", "holds the snapshot's own source"),
        ("lists/c.xml", "texts", "holds the snapshot's own source"),
        ("top.tar", "top.tar", "is the snapshot's own source"),
        (&remote, "remote/packs", "lies in the snapshot's own source"),
        ("top/d", "store", "is the store"),
        ("top/d", "store/x.tar", "lies in the store"),
        ("top/d", "keeps", "holds the store"),
        ("top/d", "damaged", "holds the store"),
        ("top/d", "link", "symbolic link"),
        ("top/d", "link/", "symbolic link"),
        ("top/d", "link.tar", "symbolic link"),
        ("top/d", "file", "no directory"),
        ("top/d", "dir.tar", "no file"),
    ] {
        assert_has(snapshot(&sandbox, uri).export_replacing(sandbox.path(target)).unwrap_err().message(), &[words]);
    }
    assert_eq!(sandbox.script(list), before);
}

#[test]
fn a_member_that_cannot_be_read_leaves_no_new_target_and_spoils_no_old_one() {
    let sandbox = Sandbox::with(&[("d/a", "new"), ("old/a", "old"), ("old/extra", "x"), ("old.zip", "old")]);
    let snapshot = snapshot(&sandbox, "d?copy=no");
    sandbox.write("d/a", "changed");
    for target in ["new", "new.tar.gz", "old", "old.zip"] {
        assert_eq!(snapshot.export_replacing(sandbox.path(target)).unwrap_err().kind().code(), Some("FODC0003"));
    }
    sandbox
        .script(r#"same "$(ls -A . old | xargs) $(cat old/a old.zip)" '.: d old old.zip store old: a extra oldold'"#);
}
