//! Errors that may pass are tried again, and are never taken for damage or for a verdict on a member.

use crate::support::{Sandbox, assert_has};

/// `starved COMMAND...` runs a command while the daemon can open no file.
const STARVED: &str = r#"starved() {
    local pid=$(daemon) usual; usual=$(prlimit --pid $pid --nofile --noheadings --output SOFT)
    prlimit --pid $pid --nofile=0:; "$@"; prlimit --pid $pid --nofile=$((usual)):
}
"#;

#[test]
fn a_live_collection_drops_no_member_for_want_of_descriptors_and_catches_up_unasked() {
    let sandbox = Sandbox::with(&[("d/a.txt", "old")]);
    sandbox.mount("d?on-error=warning");
    sandbox.script(&format!(
        r#"{STARVED}edit() {{
            echo new > d/a.txt; echo new > d/b.txt
            eventually 'grep "Too many open files" mnt/.collection/errors'; same "$(ls mnt)" a.txt
        }}
        starved edit
        eventually 'diff -r d mnt'; eventually 'test ! -s mnt/.collection/errors'"#
    ));
    assert!(!sandbox.log().contains("dropped"));
}

#[test]
fn a_read_that_fails_for_want_of_descriptors_marks_nothing_as_damaged() {
    let sandbox = Sandbox::with(&[("d/a.txt", "kept")]);
    sandbox.script(&format!(
        r#"{STARVED}collectionfs mount 'd?stable=yes' mnt; collectionfs pin mnt v1; collectionfs unmount mnt
        collectionfs mount 'd?stable=yes' mnt; rm d/a.txt
        starved refused 'Input/output error' cat mnt/a.txt
        same "$(cat mnt/a.txt) $(collectionfs status mnt --json | jq .damage)" 'kept null'; collectionfs gc mnt"#
    ));
    assert_has(&sandbox.log(), &["Too many open files"]);
    assert!(!sandbox.log().contains("damaged"));
}

#[test]
fn a_member_that_ran_out_of_time_is_tried_again_unasked() {
    let sandbox = Sandbox::with(&[("d/a.xml", "<!DOCTYPE a SYSTEM '../dtd/a.dtd'><a/>"), ("dtd/a.dtd", "")]);
    sandbox.write("c.toml", "allow = ['dtd']\nlimits.process-time = '300ms'\ncollections.c.uri = 'd?on-error=warning'");
    // A lease keeps the worker from the DTD, and giving it up changes no stamp.
    sandbox.write(
        "lease.py",
        "import fcntl, os, signal, time\nsignal.signal(signal.SIGIO, signal.SIG_IGN)\n\
         fcntl.fcntl(os.open('dtd/a.dtd', os.O_RDONLY), fcntl.F_SETLEASE, fcntl.F_WRLCK)\n\
         open('leased', 'w')\ntime.sleep(100)",
    );
    sandbox.script(
        r#"python3 lease.py & eventually 'test -e leased'
        collectionfs mount --config c.toml mnt; same "$(ls mnt/c)" ''
        has "$(cat mnt/c/.collection/errors)" process-time
        kill $!; eventually 'cat mnt/c/a.xml'"#,
    );
}

#[test]
fn reread_finds_a_change_that_no_stamp_shows() {
    let sandbox = Sandbox::with(&[("d/a", "old")]);
    // Only the first write to a page of a mapping stamps the file.
    sandbox.write(
        "edit.py",
        "import mmap, subprocess\nfile = open('d/a', 'r+b')\npages = mmap.mmap(file.fileno(), 0)\npages[:] = b'one'\n\
         def run(command): subprocess.run(command, shell=True, check=True)\n\
         run('collectionfs mount d?stable=yes mnt; cat mnt/a')\npages[:] = b'two'\n\
         run('collectionfs refresh mnt --reread > /dev/null; cat mnt/a')",
    );
    assert_eq!(sandbox.script("python3 edit.py"), "onetwo");
    let before = sandbox.bytes_read();
    sandbox.write("d/large", crate::noise("large", 1 << 20));
    sandbox.script("collectionfs refresh mnt; collectionfs refresh mnt; collectionfs refresh mnt --reread");
    assert_eq!((sandbox.bytes_read() - before) >> 20, 2);
}

#[test]
fn the_debug_log_follows_an_edit_from_its_event_to_its_snapshot() {
    let sandbox = Sandbox::with(&[("d/a", "old")]);
    sandbox.script("COLLECTIONFS_LOG=debug collectionfs mount d mnt; echo new > d/a; eventually 'cmp d/a mnt/a'");
    assert_has(
        &sandbox.log(),
        &["d: capturing a for Change", "scan 1 of a: 1 rows", "d: publishing 1 changed members"],
    );
}
