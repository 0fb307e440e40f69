//! Any number of mounts, runs and commands share one store.

use crate::crash::DISK;
use crate::noise;
use crate::support::Sandbox;

const HELPERS: &str = r#"store=state/collectionfs/store
# du fails if a daemon removes a temporary file meanwhile.
kibibytes() { { du -sk $store || true; } | cut -f1; }
# Reads a file from its daemon, and not from the kernel's cache.
uncached() { dd if=$1 iflag=nocache count=0 status=none; cat $1; }
"#;

fn with_corpus() -> Sandbox {
    let sandbox = Sandbox::new();
    (0..20).for_each(|number| sandbox.write(format!("d/{number}"), noise(&number.to_string(), 100_000)));
    sandbox
}

#[test]
fn equal_content_is_stored_once_and_pins_keep_their_scope() {
    with_corpus().script(&format!(
        r#"{HELPERS} collectionfs mount d one; alone=$(kibibytes); cp -r d e
        collectionfs mount e two; collectionfs run d -- true; test $(kibibytes) -le $((alone * 11 / 10))
        first=$(collectionfs pin one v1); echo new > d/0; collectionfs mount d three; second=$(collectionfs pin three v1)
        same "$(cat three/.collection/snapshots/v1/0)" new
        for id in $first $second; do refused $id collectionfs run 'd?snapshot=v1' -- true; done
        collectionfs unpin three v1; cmp e/0 one/.collection/snapshots/v1/0"#
    ));
}

#[test]
fn of_runs_that_race_for_a_name_exactly_one_wins() {
    Sandbox::with(&[("d/1", "1"), ("d/2", "2"), ("d/3", "3"), ("d/4", "4")]).script(
        r#"for n in 1 2 3 4; do
            collectionfs run "d?select=$n" -- sh -c "touch ready$n; until [ -e go ]; do sleep 0.01; done; collectionfs pin {} v1 && touch won$n" &
        done
        eventually 'ls ready{1,2,3,4}'; touch go; wait
        same "$(echo won*)" "won$(collectionfs run 'd?snapshot=v1' -- ls {})""#,
    );
}

#[test]
fn a_mount_sees_the_pins_that_another_process_makes_and_removes() {
    Sandbox::with(&[("d/a", "one")]).script(
        r#"collectionfs mount 'd?stable=yes' one --store s; collectionfs pin one v1; printf two > d/a
        collectionfs mount d two --store s; same "$(cat two/.collection/snapshots/v1/a)" one
        collectionfs unpin one v1; test ! -e two/.collection/snapshots/v1
        collectionfs pin two v1; same "$(cat one/.collection/snapshots/v1/a)" two"#,
    );
}

#[test]
fn what_a_stopped_process_in_other_namespaces_holds_is_kept_and_what_a_dead_one_held_is_freed() {
    with_corpus().isolated(&format!(
        r#"{HELPERS} cp d/0 expected; export TMPDIR=$PWD
        unshare --pid --fork --net --mount-proc collectionfs run d -- sh -c 'touch ready; until [ -e go ]; do sleep 0.05; done; cmp {{}}/0 expected' &
        job=$!; eventually 'test -e ready'; rm d/*; collectionfs run d -- true
        stopped=$(pgrep -x collectionfs); kill -STOP $stopped
        # If the daemon was stopped just as it collected garbage itself, it must finish that first.
        until code=0; timeout 15 collectionfs gc || code=$?; [ $code != 124 ]; do kill -CONT $stopped; sleep 0.5; kill -STOP $stopped; done
        same $code 0; collectionfs verify; test $(kibibytes) -gt 1900
        kill -CONT $stopped; touch go; wait $job

        head -c 2M /dev/urandom > d/new; collectionfs mount 'd?stable=yes' mnt; exec 3< mnt/new
        rm d/new; collectionfs refresh mnt; collectionfs gc; same $(uncached /dev/fd/3 | wc -c) $((2 << 20))
        kill -KILL $(daemon); eventually '! collectionfs status mnt'
        # A dying process may close its socket before the descriptor that has its locks.
        eventually 'collectionfs gc && test $(kibibytes) -lt 200'"#
    ));
}

#[test]
fn a_collector_that_is_stopped_at_any_step_holds_up_nobody_and_loses_nothing() {
    for step in ["marked", "packs-chosen", "packs-placed"] {
        with_corpus().script(&format!(
            r#"{HELPERS} cp -r d copy; collectionfs pin d old; rm d/1*; collectionfs pin d part
            rm $store/roots/*/pin.*.old
            COLLECTIONFS_FAILPOINT=stop:{step} collectionfs gc & gc=$!; eventually "is_stopped $gc"
            # This finds its bytes in packs that are garbage, and has ended before the collector goes on.
            collectionfs pin copy again; collectionfs verify
            while kill -CONT $gc 2> /dev/null; do sleep 0.02; done; wait $gc
            collectionfs run 'copy?snapshot=again' -- diff -r copy {{}}; collectionfs gc; collectionfs verify"#
        ));
    }
}

#[test]
fn a_pin_that_is_removed_and_collected_while_it_is_being_opened_is_missing_and_not_damaged() {
    with_corpus().script(&format!(
        r#"{HELPERS} collectionfs pin d v1; cp -r d copy; rm d/*
        COLLECTIONFS_FAILPOINT=stop:root-recorded collectionfs show 'd?snapshot=v1' 2> said & show=$!
        eventually "is_stopped $show"; collectionfs unpin d v1; collectionfs gc
        while kill -CONT $show 2> /dev/null; do sleep 0.02; done; code=0; wait $show || code=$?
        same $code 12; has "$(cat said)" 'no pin `v1`'"#
    ));
}

#[test]
fn a_capture_that_is_stuck_holds_up_no_other() {
    let config = "[filters.stuck]\ncommand = ['sh', '-c', 'if mkdir started; then sleep 100; fi; cat']\n";
    Sandbox::with(&[("d/a", "a"), ("e/b", "b"), ("c.toml", config)]).script(
        r#"collectionfs run --config c.toml 'd?filter=stuck' -- true & stuck=$!; eventually 'test -e started'
        for source in e d; do collectionfs run --config c.toml "$source?filter=stuck" -- true; done
        collectionfs gc; kill $stuck"#,
    );
}

#[test]
fn a_capture_that_failed_is_not_processed_again() {
    let config = "[filters.counted]\ncommand = ['sh', '-c', 'echo >> runs; grep good']\n";
    Sandbox::with(&[("d/a", "good"), ("d/b", "good"), ("d/c", "bad"), ("c.toml", config)]).script(
        r#"job() { collectionfs run --config c.toml 'd?filter=counted' -- true; }
        refused /d/c job; same $(wc -l < runs) 3
        echo good > d/c; job; same $(wc -l < runs) 4
        collectionfs mount --config c.toml 'd?filter=counted' mnt; same $(wc -l < runs) 4"#,
    );
}

#[test]
fn a_small_job_reads_little_of_a_large_store_and_a_wrong_index_costs_only_time() {
    let sandbox = Sandbox::with(&[("small/a", "a")]);
    sandbox.script(&format!(
        r#"{HELPERS} python3 -c "
import io, tarfile
with tarfile.open('large.tar', 'w') as tar:
    for n in range(20000):
        entry = tarfile.TarInfo(str(n)); entry.size = 6; tar.addfile(entry, io.BytesIO(b'%6d' % n))"
        collectionfs pin large.tar all; largest=$(ls -S $store/packs | sed -n 1p)
        strace -f -o trace -e trace=openat collectionfs pin small v1; same $(grep -c $largest trace || true) 0
        for damage in 'dd if=/dev/zero bs=4096 seek=1 count=30 conv=notrunc of=' 'truncate -s 9 ' 'rm '; do
            $damage$store/index; same "$(collectionfs run 'large.tar?snapshot=all' -- cat {{}}/12345)" ' 12345'
        done"#
    ));
}

#[test]
fn damage_that_one_process_finds_is_repaired_by_another() {
    with_corpus().script(&format!(
        r#"{HELPERS} collectionfs pin d v1; printf XXXX | dd of=$(ls -S $store/packs/* | sed -n 1p) bs=1 seek=9999 conv=notrunc
        refused 'cannot be read' collectionfs verify; collectionfs run d -- true
        collectionfs verify; collectionfs run 'd?snapshot=v1' -- diff -r d {{}}"#
    ));
}

#[test]
fn on_a_full_disk_a_pin_is_served_and_garbage_is_freed() {
    with_corpus().isolated(&format!(
        r#"{HELPERS} mkdir disk; mount -t tmpfs -o size=8m tmpfs disk; echo limits.min-free = 0 > c.toml
        collectionfs pin d all --store disk/s --config c.toml; head -c 1M /dev/urandom > d/other
        collectionfs pin 'd?select=other' other --store disk/s --config c.toml
        collectionfs gc --store disk/s; cat /dev/zero > disk/filler || true
        collectionfs mount 'd?snapshot=all' mnt --store disk/s -f & eventually 'cmp d/0 mnt/0'
        refused 'could not write down' collectionfs gc --store disk/s
        collectionfs unpin mnt other; collectionfs gc mnt; test $(du -sk disk/s | cut -f1) -lt 2500
        uncached mnt/1 | cmp d/1; collectionfs unmount mnt; collectionfs gc --store disk/s"#
    ));
}

/// `HISTORY_STEPS` and `HISTORY_SEED` choose another history.
#[test]
fn random_histories_of_several_processes_that_are_killed_stopped_and_cut_off_keep_every_pin() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/mount/histories.py");
    Sandbox::new().isolated(&format!("{DISK} new_disk; export -f plug_in power_cut; python3 {script}"));
}
