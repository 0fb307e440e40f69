//! Nobody waits for ever: not a reader for the daemon, and not the daemon for itself.

use std::path::PathBuf;

use collectionfs::{Context, Listing, Request, Resolver, Result};

use crate::support::Sandbox;
use crate::trust::USERS;

const FILES: [(&str, &str); 2] = [("d/a", "a"), ("listing", r#"{"uri": "d/a"}"#)];

/// A collection `c` whose first snapshot waits until there is a file `go`.
const SLOW: &str = r#"
[resolvers.slow]
command = ["sh", "-c", "touch started; until [ -e go ]; do sleep 0.05; done; cat listing"]
[collections]
c.uri = "slow:"
d.uri = "d"
"#;

/// `waits PID` holds once the daemon has put off a request of that process. It needs the debug log in `store`.
const WAITS: &str = r#"
waits() { grep -q "deferred for thread $1$" store/log; }
ends_with() { local code=0; eventually "! kill -0 $1"; wait $1 || code=$?; same $code $2; }
"#;

/// Makes every reader of the files `d/0` to `d/9` wait, for as long as it runs.
const LEASE: &str = "import fcntl, os, signal
signal.signal(signal.SIGIO, signal.SIG_IGN)
for name in range(10): fcntl.fcntl(os.open(f'd/{name}', os.O_RDWR), fcntl.F_SETLEASE, fcntl.F_WRLCK)
open('leased', 'w').close()
signal.pause()";

fn slow() -> Sandbox {
    let sandbox = Sandbox::with(&FILES);
    sandbox.write("config.toml", SLOW);
    sandbox.script("COLLECTIONFS_LOG=debug collectionfs mount --config config.toml mnt --store store");
    sandbox
}

#[test]
fn a_reader_that_waits_for_a_snapshot_can_be_killed_and_the_others_wait_on() {
    slow().script(&format!(
        r#"{WAITS} cat mnt/c/a > patient & patient=$!
        for reader in 'ls mnt/c' 'cat mnt/c/b' 'cat mnt/c/.collection/id'; do
            for signal in KILL:137 TERM:143 USR1:138; do
                $reader & pid=$!; eventually "waits $pid"
                kill -${{signal%:*}} $pid; ends_with $pid ${{signal#*:}}
            done
        done
        same "$(cat mnt/d/a)" a
        touch go; wait $patient; same "$(cat patient)" a"#
    ));
}

#[test]
fn ctrl_c_reaches_a_handler_but_a_timer_or_a_stop_fails_nothing() {
    let sandbox = slow();
    sandbox.write(
        "reader.py",
        "import os, signal, sys
signal.signal(signal.SIGINT, lambda *_: sys.exit(7))
signal.signal(signal.SIGALRM, lambda *_: None)
print(*os.listdir('mnt/c'))",
    );
    sandbox.script(&format!(
        r#"{WAITS} python3 reader.py > listed & patient=$!
        eventually "waits $patient"; kill -ALRM $patient; kill -STOP $patient
        python3 reader.py & pid=$!
        eventually "waits $pid"; kill -INT $pid; ends_with $pid 7
        touch go; kill -CONT $patient; wait $patient; same "$(cat listed)" a"#
    ));
}

/// Reads a file with no second try, has a handler for `SIGALRM`, and exits with 7 on `SIGINT`.
const HANDLING_READER: &str = "import ctypes, os, signal, sys
signal.signal(signal.SIGINT, lambda *_: sys.exit(7))
signal.signal(signal.SIGALRM, lambda *_: None)
libc = ctypes.CDLL(None)
libc.read(libc.open(os.fsencode(sys.argv[1]), 0), ctypes.create_string_buffer(1), 1)";

#[test]
fn a_signal_ends_a_wait_that_an_earlier_one_did_not() {
    let sandbox = slow();
    sandbox.write("reader.py", HANDLING_READER);
    sandbox.script(&format!(
        r#"{WAITS} for signal in INT:7 KILL:137; do
            python3 reader.py mnt/c/a & pid=$!; eventually "waits $pid"
            kill -ALRM $pid
            sleep 0.3; kill -${{signal%:*}} $pid; ends_with $pid ${{signal#*:}}
        done"#
    ));
}

#[test]
fn ctrl_c_reaches_the_handler_of_a_buffered_read() {
    let sandbox = Sandbox::with(&[("lease.py", LEASE), ("reader.py", HANDLING_READER)]);
    (0..10).for_each(|number| sandbox.write(format!("d/{number}"), "leased"));
    sandbox.script(&format!(
        r#"{WAITS} COLLECTIONFS_LOG=debug collectionfs mount 'd?copy=no;stable=yes' mnt --store store
        python3 lease.py & eventually 'test -e leased'
        python3 reader.py mnt/0 & pid=$!; eventually "waits $pid"; kill -INT $pid; ends_with $pid 7"#
    ));
}

#[test]
fn a_reader_can_be_killed_while_its_answer_is_being_worked_out() {
    Sandbox::with(&FILES).script(&format!(
        r#"{WAITS} COLLECTIONFS_FAILPOINT=stall:missing-name collectionfs mount d mnt --store store
        cat mnt/.collection/snapshots/none & pid=$!; eventually 'grep -q stalled store/log'
        kill -KILL $pid; ends_with $pid 137; same "$(cat mnt/a)" a"#
    ));
}

#[test]
fn reads_that_wait_for_their_source_can_be_killed_and_hold_up_nobody() {
    let sandbox = Sandbox::new();
    (0..10).for_each(|number| sandbox.write(format!("d/{number}"), "leased"));
    sandbox.write("d/free", "free");
    sandbox.write("lease.py", LEASE);
    sandbox.script("COLLECTIONFS_LOG=debug collectionfs mount 'd?copy=no;stable=yes' mnt --store store");
    // There are more readers than FUSE threads. A direct read waits for the answer, not for a page.
    sandbox.script(&format!(
        r#"{WAITS} python3 lease.py & holder=$!; eventually 'test -e leased'
        for name in {{0..9}}; do dd status=none iflag=direct if=mnt/$name of=read.$name & readers+=($!); done
        for pid in ${{readers[@]}}; do eventually "waits $pid"; done
        same "$(cat mnt/free)" free
        kill -KILL ${{readers[0]}}; ends_with ${{readers[0]}} 137
        kill $holder; wait ${{readers[9]}}; same "$(cat read.9)" leased"#
    ));
}

#[test]
fn a_source_that_hangs_takes_a_limited_number_of_threads_and_holds_up_no_other_collection() {
    let config = "[collections]\nc.uri = 'd?copy=no;stable=yes'\nother.uri = 'e?copy=no;stable=yes'";
    let sandbox = Sandbox::with(&[("e/free", "free"), ("lease.py", LEASE), ("c.toml", config)]);
    (0..10).for_each(|number| sandbox.write(format!("d/{number}"), "leased"));
    sandbox.script(&format!(
        r#"{WAITS} COLLECTIONFS_LOG=debug collectionfs mount --config c.toml mnt --store store; ls mnt/c
        python3 lease.py & holder=$!; eventually 'test -e leased'
        for n in {{0..99}}; do dd status=none iflag=direct if=mnt/c/$((n % 10)) of=read.$n & readers+=($!); done
        for pid in ${{readers[@]}}; do eventually "waits $pid"; done
        daemon=$(daemon); threads() {{ cat /proc/$daemon/task/*/comm | grep -cx answer; }}
        eventually '[ $(threads) = 64 ]'
        cat mnt/c/.collection/id & queued=$!; eventually "waits $queued"
        kill -KILL $queued; ends_with $queued 137; same $(threads) 64
        same "$(cat mnt/other/free)" free; test -s mnt/other/.collection/id
        kill $holder; for n in {{0..99}}; do wait ${{readers[n]}}; same "$(cat read.$n)" leased; done"#
    ));
}

#[test]
fn an_uncopied_source_that_leads_into_the_mount_fails_by_every_route() {
    Sandbox::new().isolated(
        r#"mkdir d bound; for name in direct bound moved cwd; do echo $name > d/$name; done
        collectionfs mount 'd?copy=no;stable=yes' old/mnt
        leads() { ln -sf $2/$1 d/$1; for _ in {1..12}; do refused 'Input/output error' cat $3/$1 & pids+=($!); done
            for pid in ${pids[@]}; do wait $pid; done; pids=(); }
        leads direct $PWD/old/mnt old/mnt
        mount --bind old/mnt bound; leads bound $PWD/bound old/mnt
        mv old new; leads moved $PWD/new/mnt new/mnt
        (cd new/mnt; exec sleep 100) & inside=$!; eventually "test -e /proc/$inside/cwd/cwd"
        leads cwd /proc/$inside/cwd new/mnt"#,
    );
}

#[test]
fn a_capture_skips_its_own_mount_and_store_wherever_they_are() {
    Sandbox::with(&[("d/a", "a")]).isolated(
        r#"collectionfs mount 'd?recurse=yes' old/mnt --store store
        mkdir d/bound; mount --bind old/mnt d/bound; touch d/file; mount --bind old/mnt/a d/file
        mv old d/moved; mv store d/store; ln -s moved/mnt/a d/link
        collectionfs refresh d/moved/mnt 2> said || has "$(cat said)" 'inside the mount point'
        umount d/file; rm d/file
        for _ in 1 2; do collectionfs refresh d/moved/mnt; same "$(cat d/moved/mnt/.collection/members)" a; done
        has "$(cat d/moved/mnt/.collection/errors)" 'leads into the mount point'"#,
    );
}

#[test]
fn a_resolver_command_is_refused_by_its_own_mount() {
    // The second leaves the command's process group. The third asks for the name that the reader
    // is waiting for, so the kernel sends no request for it.
    for command in ["ls mnt/c", "setsid -w ls mnt/c", "cat mnt/c/a"] {
        let sandbox = Sandbox::with(&FILES);
        sandbox.mount_config(&format!(
            "[resolvers.own]\ncommand = ['sh', '-c', '{command} 2> said; cat listing']\n[collections.c]\nuri = 'own:'"
        ));
        sandbox.script(r#"eventually '[ "$(cat mnt/c/a)" = a ]'; has "$(cat said)" 'Resource deadlock avoided'"#);
    }
}

#[test]
fn a_worker_is_refused_by_a_bind_of_its_own_mount() {
    let including = r#"<a xmlns:xi="http://www.w3.org/2001/XInclude"><xi:include href="bound/c/b.xml"/></a>"#;
    let config = "[collections.c]\nuri = 'd?xinclude=yes;on-error=warning'";
    Sandbox::with(&[("d/a.xml", including), ("d/b.xml", "<b/>"), ("c.toml", config)]).isolated(
        r#"collectionfs mount --config c.toml mnt; mkdir d/bound; mount --bind mnt d/bound
        same "$(ls mnt/c)" b.xml; has "$(cat mnt/c/.collection/errors)" 'Resource deadlock avoided'"#,
    );
}

/// Serves the error number that it gets from listing a directory.
struct Lister(PathBuf);

impl Resolver for Lister {
    fn resolve(&self, _: &Request<'_>, listing: &mut Listing<'_>) -> Result<()> {
        let errno = std::fs::read_dir(&self.0).err().and_then(|error| error.raw_os_error());
        listing.add_bytes("errno", format!("{errno:?}"))
    }
}

#[test]
fn a_library_user_reads_its_own_mount_but_its_resolver_cannot() {
    let sandbox = Sandbox::new();
    let mount = |name: &str, listed: &str| {
        let builder = Context::builder().resolver("own", Lister(sandbox.path(listed))).collection("c", "own:");
        builder.store(sandbox.path(format!("{name}.store"))).build().unwrap().mount(sandbox.path(name)).unwrap()
    };
    let _mounts = [mount("first", "first/c"), mount("second", "first/c")];
    assert_eq!(sandbox.read("first/c/errno"), format!("Some({})", libc::EDEADLK));
    assert_eq!(sandbox.read("second/c/errno"), "None");
}

#[test]
fn a_configuration_that_leads_into_the_mount_fails_to_reload() {
    slow().script(
        r#"rm config.toml; ln -s mnt/c/a config.toml
        refused 'Resource deadlock avoided' collectionfs reload mnt
        test ! -e started; same "$(cat mnt/d/a)" a"#,
    );
}

/// With a read of `d` stalled, reading `a` and `b` has `d` and then `e` read ahead.
fn read_ahead_sandbox() -> Sandbox {
    Sandbox::with(&[("d/a", "a"), ("d/b", "b"), ("d/c", "c"), ("d/d", &"d".repeat(200_000)), ("d/e", "e")])
}

/// `is_stuck PID` holds while that daemon's read-ahead thread waits in the kernel and cannot be killed.
const IS_STUCK: &str = r#"is_stuck() { grep -qs '(read-ahead) D' /proc/$1/task/*/stat; }
"#;

#[test]
fn a_daemon_that_is_killed_with_its_watchdog_leaves_no_reader_waiting() {
    read_ahead_sandbox().isolated(
        r#"COLLECTIONFS_FAILPOINT=stall:later-read collectionfs mount d mnt --store store
        daemon=$(daemon); watchdog=$(pgrep -x cfs-watchdog); stat mnt/e
        tail -c 1 mnt/d &> said || true & reader=$!; eventually 'grep -q stalled store/log'
        cat mnt/a mnt/b; eventually '[ $(fincore -nr -o PAGES mnt/e) = 1 ]'
        kill -KILL $watchdog $daemon; eventually "! kill -0 $reader"
        grep -qE 'not connected|connection abort' said; eventually "test ! -e /proc/$daemon""#,
    );
}

#[test]
fn a_test_that_fails_with_a_daemon_stuck_in_the_kernel_still_ends() {
    let sandbox = read_ahead_sandbox();
    let script = format!(
        r#"{IS_STUCK} COLLECTIONFS_FAILPOINT=stall:later-read-arriving collectionfs mount d mnt --store store
        daemon=$(daemon); tail -c 1 mnt/d & eventually 'grep -q stalled store/log'
        cat mnt/a mnt/b; eventually "is_stuck $daemon"
        kill -KILL $(pgrep -x cfs-watchdog) $daemon; touch stuck; exit 1"#
    );
    assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| sandbox.isolated(&script))).is_err());
    assert!(sandbox.path("stuck").exists());
    assert_eq!(sandbox.processes(), [0; 0]);
}

#[test]
fn the_watchdog_frees_the_readers_of_a_daemon_that_cannot_finish_dying() {
    // The read stalls before the daemon has taken note of it, so reading ahead waits for the page that it holds.
    let cases = [("root", "true"), ("root", "mv old new"), ("root", "umount -cl old/mnt"), ("ann", "true")];
    // With no `fusectl`, an ordinary user's watchdog needs the kernel to send requests again.
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let version: Vec<u32> = release.split(['.', '-']).take(2).map(|part| part.parse().unwrap()).collect();
    let prepare = match version >= vec![6, 9] {
        true => "mount -t tmpfs none /sys/fs/fuse",
        false => "mountpoint -q /sys/fs/fuse/connections || mount -t fusectl none /sys/fs/fuse/connections",
    };
    for (user, meanwhile) in cases {
        read_ahead_sandbox().isolated(&format!(
            r#"{USERS}{IS_STUCK} root() {{ "$@"; }}; mkdir -p old/mnt; chown -R {user} old
            {prepare}
            COLLECTIONFS_FAILPOINT=stall:later-read-arriving {user} collectionfs mount d old/mnt --store ann/{user}
            daemon=$({user} collectionfs status old/mnt --json | jq .pid); watchdog=$(pgrep -x cfs-watchdog)
            {user} tail -c 1 old/mnt/d &> said || true & reader=$!; eventually 'grep -q stalled ann/{user}/log'
            {user} cat old/mnt/a old/mnt/b; eventually "is_stuck $daemon"
            {meanwhile}
            kill -STOP $watchdog; kill -KILL $daemon; eventually "grep -q '^State:.Z' /proc/$daemon/status"
            sleep 0.3; kill -0 $reader; test ! -s said
            kill -CONT $watchdog; eventually "! kill -0 $reader"
            # The thread that is freed may still fill the page.
            grep -qxE 'd|.*(not connected|connection abort)' said
            eventually "test ! -e /proc/$daemon/task/*/fd/0""#
        ));
    }
}
