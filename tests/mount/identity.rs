//! A daemon, its store and its mount are found by what they are, not by where they were.

use crate::support::Sandbox;

fn sandbox() -> Sandbox {
    Sandbox::with(&[("a/a", "a"), ("b/b", "b")])
}

#[test]
fn commands_reach_a_daemon_whose_store_was_deleted_or_moved_and_then_replaced() {
    for fate in ["rm -r store", "mv store moved"] {
        sandbox().script(&format!(
            r#"collectionfs mount a ma --store store; first=$(daemon ma); {fate}
            same $(daemon ma) $first
            collectionfs mount b mb --store store; second=$(daemon mb)
            same $(daemon ma) $first; test $first != $second
            collectionfs unmount ma; test ! -e /proc/$first/exe
            test -S store/sockets/*; same $(daemon mb) $second; same "$(grep -c mounted store/log)" 1"#
        ));
    }
}

#[test]
fn the_log_follows_a_store_that_was_moved() {
    sandbox().script(
        r#"collectionfs mount a mnt --store store; mv store moved; mkdir store
        same "$(collectionfs status mnt --json | jq -r '.store + " " + .log')" "$PWD/moved $PWD/moved/log"
        truncate -s 5M moved/log; ln -s nowhere a/dangling
        eventually 'grep -q dangling moved/log'; test -e moved/log.1; same "$(ls store)" """#,
    );
}

#[test]
fn a_dead_mount_does_not_lead_to_the_next_daemon_of_its_store() {
    sandbox().script(
        r#"collectionfs mount a ma --store store; kill -KILL $(daemon ma); eventually '! collectionfs status ma'
        collectionfs mount b mb --store store
        refused 'its daemon has died' collectionfs pin ma wrong"#,
    );
}

#[test]
fn another_network_namespace_reaches_the_daemon_through_its_store() {
    sandbox().isolated(
        r#"collectionfs mount a mnt; same $(unshare --net collectionfs status mnt --json | jq .pid) $(daemon)"#,
    );
}

#[test]
fn sigterm_unmounts_a_mount_that_has_moved_and_not_the_one_in_its_place() {
    sandbox().script(
        r#"collectionfs mount a old/mnt --store sa; mv old new; collectionfs mount b old/mnt --store sb
        same "$(collectionfs status new/mnt --json | jq -r .mountpoint)" "$PWD/new/mnt"
        kill $(daemon new/mnt); eventually "! grep -q ' $PWD/new/mnt ' /proc/mounts"
        same "$(cat old/mnt/b)" b"#,
    );
}

#[test]
fn unmount_and_sigterm_leave_a_mount_that_covers_ours() {
    sandbox().isolated(
        r#"collectionfs mount a mnt --store store; pid=$(daemon); mount -t tmpfs tmpfs mnt; touch mnt/kept
        refused 'another mount covers it' collectionfs unmount mnt
        kill $pid; eventually "test ! -e /proc/$pid/exe"
        test -e mnt/kept; has "$(cat store/log)" 'another mount covers it'"#,
    );
}

/// Starts to mount at `old/mnt`. The first capture lasts until there is a file `go`, and then runs that.
const SLOW_MOUNT: &str = r#"
echo "resolvers.slow.command = ['sh', '-c', 'touch started; until [ -e go ]; do sleep 0.05; done; . ./go']" > c.toml
collectionfs mount --config c.toml slow: old/mnt --store store & mounting=$!
eventually 'test -e started'
"#;

#[test]
fn a_mount_point_is_reserved_during_the_first_capture_even_if_it_moves() {
    sandbox().script(&format!(
        r#"{SLOW_MOUNT} refused 'is being mounted' collectionfs mount b old/mnt --store other
        mv old new; refused 'is being mounted' collectionfs mount b new/mnt --store other
        echo '{{"uri": "a/a"}}' > listing; echo 'cat listing' > next; mv next go; wait $mounting
        same "$(cat new/mnt/a)" a; test ! -e other"#
    ));
}

#[test]
fn of_many_mounts_started_together_one_succeeds() {
    let sandbox = sandbox();
    sandbox.script(
        r#"for n in {1..6}; do (if collectionfs mount a new/mnt --store s$n; then touch won.$n; fi) & done; wait
        same "$(ls won.* | wc -l) $(cat new/mnt/a)" "1 a""#,
    );
    assert_eq!(sandbox.mounts().len(), 1);
}

#[test]
fn a_failed_mount_removes_its_own_new_store_and_no_other() {
    sandbox().script(&format!(
        r#"{SLOW_MOUNT} mv store moved; collectionfs mount b mb --store store; collectionfs pin mb kept
        echo 'exit 1' > next; mv next go; code=0; wait $mounting || code=$?; same $code 12
        test ! -e moved; collectionfs unmount mb; rm b/b; collectionfs mount b mb --store store
        same "$(cat mb/.collection/snapshots/kept/b)" b"#
    ));
}

#[test]
fn the_debug_log_follows_an_event_a_request_and_a_command() {
    sandbox().script(
        r#"printf '[collections.a]\nuri = "a"' > c.toml
        COLLECTIONFS_LOG=debug collectionfs mount --config c.toml mnt --store store
        cat mnt/a/a; echo new > a/a; eventually 'grep -q new mnt/a/a'
        collectionfs register mnt secret 'b?token=hunter2' 2> /dev/null; collectionfs refresh mnt/a
        request=$(sed -n 's/.*request \([0-9]*\): deferred for thread [0-9]*$/\1/p' store/log | head -n 1)
        grep -Eq "FUSE\( *$request\).*LOOKUP" store/log; grep -q "request $request: answered" store/log
        grep -q "event: Written at $PWD/a/a" store/log
        grep -q 'control 1: Register "secret"$' store/log; grep -q 'control 2: Refresh' store/log
        eventually 'grep -q "control 2: answered" store/log'"#,
    );
}
