//! How a mount begins and ends.

use std::fs;

use rustix::process::Signal;

use crate::support::{BINARY, Sandbox, assert_has, eventually, signal};

fn sandbox() -> Sandbox {
    Sandbox::with(&[("d/a.xml", "<a/>")])
}

#[test]
fn unmount_returns_when_nothing_is_left() {
    let sandbox = sandbox();
    sandbox.run(&["mount", "d", "new/mount point"]).ok();
    assert_eq!(sandbox.read("new/mount point/a.xml"), "<a/>");
    sandbox.run(&["unmount", "new/mount point/"]).ok();
    assert!(sandbox.mounts().is_empty() && sandbox.processes().is_empty());
    sandbox.run(&["unmount", "new/mount point"]).fails(1, &["is not the mount point"]);
}

#[test]
fn unmount_ends_the_daemon_though_another_namespace_has_a_copy() {
    sandbox().isolated(
        "collectionfs mount d mnt; pid=$(daemon)
        unshare --mount collectionfs unmount mnt; cat mnt/a.xml
        unshare --mount sh -c 'touch copied; sleep 100' &
        eventually 'test -e copied'; collectionfs unmount mnt
        test ! -e /proc/$pid/exe",
    );
}

#[test]
fn a_background_mount_lets_go_of_its_output() {
    sandbox().script(r#"same "$(collectionfs mount d mnt 2>&1 7>&1)" ""; cat mnt/a.xml"#);
}

#[test]
fn signals_unmount_cleanly_even_when_busy() {
    for (sent, busy) in [(Signal::INT, false), (Signal::TERM, false), (Signal::TERM, true)] {
        let sandbox = sandbox();
        let mut daemon = sandbox.command(BINARY).args(["mount", "--foreground", "d", "mnt"]).spawn().unwrap();
        sandbox.becomes("mnt/a.xml", "<a/>");
        let _open = busy.then(|| fs::File::open(sandbox.path("mnt/a.xml")).unwrap());
        signal(daemon.id() as i32, sent);
        assert_eq!(daemon.wait().unwrap().code(), Some(0));
        assert!(sandbox.mounts().is_empty());
        eventually("every process ends", || sandbox.processes().is_empty());
    }
}

#[test]
fn a_busy_mount_needs_lazy() {
    let sandbox = sandbox();
    sandbox.mount("d");
    let open = fs::File::open(sandbox.path("mnt/a.xml")).unwrap();
    sandbox.run(&["unmount", "mnt"]).fails(1, &["is busy", "--lazy"]);
    sandbox.run(&["unmount", "--lazy", "mnt"]).ok();
    assert!(sandbox.mounts().is_empty());
    assert_eq!(std::io::read_to_string(open).unwrap(), "<a/>");
    eventually("the daemon ends with its last reader", || sandbox.processes().is_empty());
}

#[test]
fn a_dead_mount_is_cleared_and_a_living_one_is_left() {
    let sandbox = sandbox();
    let kill = || {
        signal(sandbox.daemon(), Signal::KILL);
        eventually("the daemon dies", || sandbox.processes().is_empty());
    };
    sandbox.mount("d");
    sandbox.run(&["mount", "d", "mnt"]).fails(1, &["mounted already"]);
    kill();
    sandbox.run(&["status", "mnt"]).fails(1, &["its daemon has died"]);
    sandbox.mount("d");
    assert_eq!((sandbox.mounts().len(), sandbox.read("mnt/a.xml").as_str()), (1, "<a/>"));
    kill();
    sandbox.unmount();
    assert!(sandbox.mounts().is_empty());
}

#[test]
fn a_panic_fails_the_reader_and_not_the_mount() {
    sandbox().script(
        r#"COLLECTIONFS_FAILPOINT=panic:read collectionfs mount d mnt --store store
        for _ in $(seq 20); do refused 'Input/output error' cat mnt/a.xml; done
        same "$(ls mnt)" a.xml; grep -q 'this is a bug' store/log
        collectionfs unmount mnt
        printf '[collections.d]\nuri = "d"' > c.toml
        COLLECTIONFS_FAILPOINT=panic:capture collectionfs mount --config c.toml mnt
        refused 'Input/output error' ls mnt/d
        has "$(cat mnt/d/.collection/errors)" panic"#,
    );
}

#[test]
fn bad_input_is_explained_and_leaves_nothing() {
    let missing = r#"<collection><doc href="d/a.xml"/><doc href="gone.xml"/></collection>"#;
    let sandbox = Sandbox::with(&[
        ("d/a.xml", "<a/>"),
        ("missing.xml", missing),
        ("bad.xml", "<collection>\n<dog/></collection>"),
    ]);
    let cases: [(&str, i32, &[&str]); 9] = [
        ("nope", 12, &["FODC0002", "/nope: No such file"]),
        ("d/*.xml", 12, &["/d?select=*.xml"]),
        ("gopher://host/x", 12, &["FODC0002", "`gopher:`"]),
        ("missing.xml", 12, &["missing.xml", "/gone.xml: No such file", "on-error"]),
        (r"C:\data", 14, &["FODC0004", "Windows path"]),
        ("d?recurse=maybe", 14, &["`recurse=maybe`", "yes, no"]),
        ("d?select=*.{xml,xsd}", 14, &["*.(xml|xsd)"]),
        ("d?copy=no;xinclude=yes", 14, &["copy=no"]),
        ("bad.xml", 14, &["/bad.xml:2:", "dog"]),
    ];
    for (uri, code, words) in cases {
        sandbox.run(&["mount", uri, "new/mnt", "--store", "store"]).fails(code, words);
        assert!(sandbox.mounts().is_empty() && sandbox.processes().is_empty(), "{uri}");
        assert!(!sandbox.path("new").exists() && !sandbox.path("store").exists(), "{uri}");
    }
    sandbox.run(&["mount", "d"]).fails(2, &["MOUNTPOINT"]);
    sandbox.run(&["mount", "d", "bad.xml"]).fails(2, &["not a directory"]);
    sandbox.run(&["mount", "--config", "none.toml"]).fails(2, &["none.toml"]);
    sandbox.run(&["list"]).fails(12, &["FODC0002", "no default collection"]);
    assert_has(&sandbox.run(&["list", "d?recursive=yes"]).stderr, &["warning", "did you mean `recurse`?"]);
}

#[test]
fn an_interrupted_first_capture_leaves_nothing() {
    let sandbox = Sandbox::with(&[("c.toml", "[resolvers.slow]\ncommand = ['sh', '-c', 'touch started; sleep 3']")]);
    let mut command = sandbox
        .command(BINARY)
        .args(["mount", "--config", "c.toml", "slow:", "mnt", "--store", "store"])
        .spawn()
        .unwrap();
    eventually("the capture starts", || sandbox.path("started").exists());
    signal(command.id() as i32, Signal::TERM);
    command.wait().unwrap();
    eventually("every process ends", || sandbox.processes().is_empty());
    assert!(sandbox.mounts().is_empty() && !sandbox.path("mnt").exists() && !sandbox.path("store").exists());
}
