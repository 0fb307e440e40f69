//! A mount that outlives its daemon.

use std::time::Duration;

use crate::noise;
use crate::support::{BINARY, Sandbox, assert_has};
use crate::trust::USERS;

/// `crash` kills the daemon and waits for the next. `uncached` reads a descriptor's file from the daemon.
const HELPERS: &str = r#"field() { collectionfs status mnt --json | jq -r .$1; }
    crash() { local pid; pid=$(daemon); kill -9 $pid; eventually "[ \$(daemon 2>&1 || true) -ne $pid ]"; }
    uncached() { dd if=/dev/fd/$1 iflag=nocache count=0 status=none; cat /dev/fd/$1; }
    export COLLECTIONFS_MAX_DEATHS=100
"#;

fn script(sandbox: &Sandbox, script: &str) {
    sandbox.script(&format!("{HELPERS}{script}"));
}

/// `KILLS=1000` gives the long form.
#[test]
fn readers_notice_no_kill() {
    let kills = std::env::var("KILLS").map_or(20, |kills| kills.parse().unwrap());
    let sandbox = Sandbox::with_time_out(Duration::from_secs(120 + kills * 3));
    let said = sandbox.sh(&format!("python3 {}/tests/mount/kills.py {kills}", env!("CARGO_MANIFEST_DIR"))).ok();
    assert_has(&said, &[&format!("{kills} kills")]);
    println!("{said}");
}

#[test]
fn the_next_daemon_has_the_collections_the_pool_and_the_holds() {
    let config = "supervise = true\n[collections]\nstable.uri = 'd?stable=yes'\nlate.uri = 'd?stable=yes;select=a'\n\
                  live.uri = 'd?stable=no'\nlone.uri = 'e?stable=yes'";
    let sandbox = Sandbox::with(&[("d/a", "1"), ("e/b", "1"), ("f/c", "1"), ("c.toml", config)]);
    script(
        &sandbox,
        r#"collectionfs mount --config c.toml mnt; collectionfs register mnt extra 'f?stable=yes'
        same "$(cat mnt/{stable/a,live/a,extra/c}; collectionfs doc mnt e/b)" 1111
        collectionfs pin mnt/stable v1; pin=$PWD/mnt/stable/.collection/snapshots/v1; inode=$(stat -c %i $pin)
        mkfifo go; collectionfs run mnt/live -- sh -c 'cd {}; touch "$0/held"; cat "$0/go" a; /bin/pwd' $PWD > seen & run=$!
        eventually 'test -e held'
        echo broken > c.toml; for file in d/a e/b f/c; do printf 2 > $file; done
        for round in 1 2; do crash; collectionfs gc mnt; done
        same "$(field restarts) $(stat -c %i $pin)" "2 $inode"
        same "$(cat mnt/{stable/a,late/a,lone/b,extra/c} $pin/a)" 11111
        eventually '[ $(cat mnt/live/a) = 2 ]'
        refused 'holds it' collectionfs unregister mnt live
        : > go; wait $run; has "$(cat seen)" "1$PWD/mnt/live/.collection/snapshots/"
        collectionfs refresh mnt/stable; collectionfs unregister mnt extra; crash
        same "$(cat mnt/stable/a) $(ls mnt | xargs)" '2 late live lone stable'
        has "$(cat "$(field log)")" 'was killed by signal 9; starting another'"#,
    );
}

#[test]
fn an_old_member_is_kept_while_it_is_open_and_no_longer() {
    let sandbox = Sandbox::new();
    sandbox.write("d/a", noise("a", 4 << 20));
    script(
        &sandbox,
        r#"cp d/a old; collectionfs mount --supervise 'd?stable=yes' mnt; exec 5< mnt/a
        echo new > d/a; collectionfs refresh mnt; crash; collectionfs gc mnt; crash; sleep 2.5; collectionfs gc mnt
        uncached 5 | cmp - old; exec 5<&-
        eventually 'collectionfs gc mnt > /dev/null; [ $(field store_bytes) -lt 1000000 ]'"#,
    );
}

#[test]
fn a_live_collection_whose_source_is_away_catches_up_later() {
    script(
        &Sandbox::with(&[("d/a", "1")]),
        r#"collectionfs mount --supervise 'd?stable=no' mnt; mv d away; crash
        eventually '! collectionfs status mnt --check > /dev/null'; same $(cat mnt/a) 1
        printf 2 > away/a; mv away d; eventually '[ $(cat mnt/a) = 2 ]'"#,
    );
}

#[test]
fn restart_runs_the_installed_program_or_leaves_the_old_one() {
    script(
        &Sandbox::with(&[("d/a", "1")]),
        &format!(
            r#"cp {BINARY} program; ./program mount --supervise 'd?stable=yes' mnt; exec 5< mnt/a; printf 2 > d/a
            install_script() {{ rm program; printf '#!/bin/sh\n%s\n' "$1" > program; chmod +x program; }}
            first=$(daemon)
            install_script 'echo no library >&2; exit 127'
            refused 'cannot take over, so the old program goes on: no library' collectionfs restart mnt
            same $(daemon) $first
            install_script '[ $1 = --try-take-over ]'
            refused 'ended before it served' collectionfs restart mnt; crash
            has "$(readlink /proc/$(daemon)/exe)" 'program (deleted)'
            rm program; refused 'No such file' collectionfs restart mnt
            ln -s {BINARY} program; collectionfs restart mnt
            same "$(readlink /proc/$(daemon)/exe) $(uncached 5)" "$(realpath {BINARY}) 1"
            collectionfs mount d plain; refused 'has no supervisor' collectionfs restart plain"#
        ),
    );
}

#[test]
fn the_supervisor_gives_up_and_readers_get_errors() {
    script(
        &Sandbox::with(&[("d/a", "1")]),
        r#"unset COLLECTIONFS_MAX_DEATHS
        ends() { eventually "! grep -qs '^State:.[^Z]' /proc/$1/status"; refused 'not connected' stat -f mnt; }
        collectionfs mount --supervise d mnt; log=$(field log) supervisor=$(field supervisor_pid)
        for death in 1 2 3 4; do crash; done; kill -9 $(daemon); ends $supervisor
        has "$(cat $log)" 'giving up after 5 deaths'

        for step in taking-over taken-over; do
            COLLECTIONFS_FAILPOINT=$step collectionfs mount --supervise d mnt; supervisor=$(field supervisor_pid)
            kill -9 $(daemon); ends $supervisor
        done

        collectionfs unmount mnt; collectionfs mount --supervise --foreground --store kept d mnt 2> said & supervisor=$!
        eventually 'test -e mnt/a'; pid=$(daemon); rm -r kept
        refused 'has gone' collectionfs restart mnt
        kill -9 $pid; code=0; wait $supervisor || code=$?; same $code 1
        has "$(cat said)" 'has gone; unmount, and mount again'; ends $supervisor"#,
    );
}

#[test]
fn a_signal_to_either_process_unmounts() {
    let sandbox = Sandbox::with(&[("d/a", "1")]);
    script(
        &sandbox,
        r#"for process in pid supervisor_pid; do
            collectionfs mount --supervise --foreground d mnt & supervisor=$!
            eventually 'test -e mnt/a'; crash; same $(field supervisor_pid) $supervisor
            kill $(field $process); wait $supervisor; same "$(ls mnt)" ''
        done
        refused 'missing' collectionfs mount --supervise missing mnt
        collectionfs mount --supervise d mnt; kill -9 $(field supervisor_pid)
        eventually '[ $(field supervisor_pid) = null ]'; same $(cat mnt/a) 1; collectionfs unmount mnt
        collectionfs mount --supervise d mnt; crash; collectionfs unmount mnt"#,
    );
    assert!(sandbox.mounts().is_empty());
    crate::support::eventually("every process ends", || sandbox.processes().is_empty());
}

/// `COLLECTIONFS_BASIC_FUSE` stands for a kernel that cannot send requests again.
#[test]
fn a_request_in_flight_is_sent_again_or_else_fails() {
    let sandbox = Sandbox::with(&[("d/a", "1"), ("list", "#!/bin/sh\ntouch asked; [ -e go ] || sleep 100\n")]);
    sandbox.write("c.toml", "[resolvers.slow]\ncommand = ['./list']\n[collections]\ns.uri = 'slow:x'\nd.uri = 'd'");
    script(
        &sandbox,
        r#"chmod +x list
        interrupt() {
            rm -f asked go; collectionfs mount --supervise --config c.toml mnt
            stat mnt/s/none 2> said & reader=$!
            eventually 'test -e asked'; touch go; crash; wait $reader || true
        }
        if [ "$(printf '6.9\n%s\n' $(uname -r) | sort -V | head -1)" = 6.9 ]; then
            interrupt; has "$(cat said)" 'No such file'; collectionfs unmount mnt
        fi
        COLLECTIONFS_BASIC_FUSE=1 interrupt; has "$(cat said)" 'Input/output error'
        (while [ -e go ]; do cat mnt/d/a; ls mnt/d; done > /dev/null) & reader=$!
        for round in 1 2 3; do collectionfs restart mnt; done; rm go; wait $reader"#,
    );
}

#[test]
fn an_ordinary_user_has_a_supervisor_too() {
    Sandbox::with(&[("d/a", "1")]).isolated(&format!(
        r#"{USERS}{HELPERS}cd ann; ann collectionfs mount --supervise ../d mnt
        export -f field crash uncached daemon eventually same
        ann bash -ec 'exec 5< mnt/a; crash; collectionfs restart mnt; same "$(uncached 5) $(field restarts)" "1 2"'
        supervisor=$(field supervisor_pid); kill $supervisor; eventually '! findmnt -M $PWD/mnt'"#
    ));
}
