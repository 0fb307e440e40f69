//! What goes wrong between a remote and its users gives no wrong byte, no half snapshot and no hung reader.

use std::time::Duration;

use collectionfs_testing::proxy::{Proxy, Treatment};
use collectionfs_testing::servers::StorageServer;

use crate::sharing::{corpus, s3};
use crate::support::eventually;

const IMPATIENT: &str = "printf '[limits]\\nhttp-timeout = \"2s\"\\nmin-free = 0\\n' > c.toml\n";

#[test]
fn while_the_server_is_away_what_is_cached_reads_on_and_the_rest_fails_or_can_be_interrupted() {
    let (sandbox, server) = (corpus(), StorageServer::web());
    let proxy = Proxy::to(server.address);
    sandbox.script(&format!(
        "{IMPATIENT}collectionfs push mnt snapshot+file://{}/v1; collectionfs mount --config c.toml snapshot+{}/v1 far; cmp far/s0/0.xml d/s0/0.xml",
        server.files().display(),
        proxy.url()
    ));
    for fault in [Treatment::status(503), Treatment::Cut(0), Treatment::Cut(500), Treatment::Silence(500)] {
        proxy.always(fault);
        sandbox.script("refused 'Input/output error' dd if=far/large of=/dev/null iflag=direct bs=64k count=1; cmp far/s0/102.xml d/s0/102.xml");
    }
    // Only a signal ends these, since the server never answers and the time-out is long.
    sandbox.script(&format!("collectionfs mount snapshot+{}/v1 patient --store uncached", {
        proxy.always(Treatment::Pass);
        proxy.url()
    }));
    proxy.always(Treatment::Silence(0));
    sandbox.script(
        r#"for command in 'ls patient' 'cat patient/large' 'stat patient/s1/1.xml'; do
            code=0; timeout -s INT 0.5 $command || code=$?; same $code 124
        done
        collectionfs status patient"#,
    );
    proxy.next(&[Treatment::status(503), Treatment::Cut(1000), Treatment::Delay(Duration::from_millis(300))]);
    sandbox.script("diff -r d far; collectionfs verify far");
}

#[test]
fn a_push_outlasts_passing_faults_and_one_that_fails_names_nothing() {
    let (sandbox, server) = (corpus(), StorageServer::rclone_s3());
    let proxy = Proxy::to(server.address);
    let (direct, setting) = (s3(&server.url()), s3(&proxy.url()));
    let is_pack = |head: &str| head.starts_with("PUT") && head.contains(".pack ");
    for fault in [Treatment::status(503), Treatment::Cut(0)] {
        let mut packs = 0;
        proxy.plan(move |head| {
            if is_pack(head) && {
                packs += 1;
                packs > 1
            } {
                fault.clone()
            } else {
                Treatment::Pass
            }
        });
        sandbox.script(&format!(
            r#"{IMPATIENT}{setting}refused packs/ collectionfs push --config c.toml mnt $remote/v1
            {direct}same "$(collectionfs snapshots $remote --json)" ''"#
        ));
    }
    let mut requests = 0;
    proxy.plan(move |_| {
        requests += 1;
        [Treatment::Pass, Treatment::status(503), Treatment::Delay(Duration::from_millis(50))][requests % 3].clone()
    });
    sandbox.script(&format!(
        "{setting}collectionfs push mnt $remote/v1; {direct}collectionfs run $remote/v1 -- diff -r d {{}}"
    ));
}

#[test]
fn a_killed_push_shows_nothing_and_the_next_sends_only_the_rest() {
    let (sandbox, server) = (corpus(), StorageServer::rclone_s3());
    let proxy = Proxy::to(server.address);
    let setting = s3(&proxy.url());
    for step in ["pack-pushed", "name-pushing"] {
        sandbox.script(&format!(
            r#"{setting}code=0; COLLECTIONFS_FAILPOINT={step} collectionfs push mnt $remote/v1 || code=$?; same $code 137
            refused 'has no snapshot' collectionfs mount $remote/v1 far"#
        ));
    }
    proxy.traffic();
    sandbox.script(&format!("{setting}collectionfs push mnt $remote/v1"));
    assert!(proxy.traffic().bytes_sent < 100_000);
    sandbox.script(&format!("{setting}collectionfs run $remote/v1 -- diff -r d {{}}; collectionfs verify $remote"));
}

#[test]
fn gc_and_a_push_that_race_break_nothing_whichever_is_first() {
    corpus().script(
        r#"remote=snapshot+file://$PWD/remote; garbage() { collectionfs push mnt $remote/old; collectionfs unpin $remote old; }
        # The push relies on packs that have no name.
        garbage; COLLECTIONFS_FAILPOINT=stall:name-pushing collectionfs push mnt $remote/v1 2> log & pusher=$!
        eventually 'grep stalled log'; before=$(ls remote/packs)
        has "$(collectionfs gc $remote --grace 0 2>&1)" 'a push is under way'; same "$(ls remote/packs)" "$before"
        kill -9 $pusher; wait $pusher || true; touch -d '-1 hour' remote/pushes/*

        # The packs are doomed when the push begins, and are deleted before it is read.
        COLLECTIONFS_FAILPOINT=stall:packs-doomed collectionfs gc $remote --grace 0 2> gc-log & collector=$!
        eventually 'grep stalled gc-log'; collectionfs push mnt $remote/v1
        kill -9 $collector; wait $collector || true; (cd remote/packs; rm -f $before)
        collectionfs run $remote/v1 -- diff -r d {}

        for round in 1 2 3 4 5; do
            collectionfs unpin $remote v1; collectionfs gc $remote --grace 0 & collectionfs push mnt $remote/v1; wait $!
            collectionfs verify $remote
        done
        collectionfs unpin $remote v1; touch -d '-1 hour' remote/*/*; collectionfs gc $remote --grace 0
        same "$(find remote -type f ! -name .lock)" ''"#,
    );
}

#[test]
fn a_damaged_remote_gives_errors_that_verify_names_and_a_push_repairs() {
    corpus().script(
        r#"remote=snapshot+file://$PWD/remote; collectionfs push mnt $remote/v1
        flip() { printf X | dd of=$1 bs=1 seek=1000000 conv=notrunc status=none; }
        for harm in flip 'truncate -s 1000000' rm; do
            rm -rf far-store; $harm $(ls -S remote/packs/* | sed -n 1p)
            collectionfs mount $remote/v1 far --store far-store
            refused 'Input/output error' cmp far/large d/large; diff -r d/s0 far/s0
            refused 'v1: large: ' collectionfs verify $remote
            collectionfs push mnt $remote/v1; collectionfs verify $remote
            collectionfs refresh far; diff -r d far; collectionfs unmount far; collectionfs gc $remote --grace 0
        done
        printf X | dd of=remote/names/v1 bs=1 seek=100 conv=notrunc status=none
        refused 'its checksum is wrong' collectionfs mount $remote/v1 far
        refused 'nothing is freed' collectionfs gc $remote --grace 0
        collectionfs push mnt $remote/v1 --replace; collectionfs verify $remote"#,
    );
}

#[test]
fn a_small_or_damaged_cache_and_a_full_disk_cost_only_time() {
    let sandbox = corpus();
    sandbox.script(
        r#"remote=snapshot+file://$PWD/remote; collectionfs push mnt $remote/v1
        printf '[limits]\ncache-size = "1 MiB"\nmin-free = 0\n' > c.toml
        collectionfs mount --config c.toml $remote/v1 far --store small; diff -r d far; collectionfs unmount far
        [ "$(cat small/cache/*/* | wc -c)" -le 1048576 ]
        collectionfs mount $remote/v1 far --store store; diff -r d far; collectionfs unmount far
        for file in store/cache/*/*; do printf XXXX | dd of=$file bs=1 seek=40 conv=notrunc status=none; done
        collectionfs mount $remote/v1 far --store store; diff -r d far; collectionfs unmount far; collectionfs unmount mnt"#,
    );
    eventually("the daemons have ended", || sandbox.mounts().is_empty());
    sandbox.isolated(
        r#"mkdir disk; mount -t tmpfs -o size=1m tmpfs disk; echo 'limits.min-free = 0' > c.toml
        collectionfs mount --config c.toml snapshot+file://$PWD/remote/v1 far --store disk/store; diff -r d far
        refused 'No space left' collectionfs pin far kept; test ! -e far/.collection/snapshots/kept
        collectionfs mount 'd?recurse=yes' mnt
        refused 'No space left' collectionfs push mnt snapshot+file://$PWD/disk/remote/v1; test ! -e disk/remote/names/v1"#,
    );
}
