//! Keeping a remote for years: rewriting its packs, mending it, and choosing which names to keep.

use collectionfs_testing::proxy::Proxy;
use collectionfs_testing::servers::StorageServer;

use crate::noise;
use crate::sharing::s3;
use crate::support::Sandbox;

const DIRECTORY: &str = "remote=snapshot+file://$PWD/remote\n";
const HELPERS: &str = r#"
publish() { local name=$1; shift; collectionfs refresh mnt > /dev/null; collectionfs push mnt $remote/$name "$@"; }
# Reads with an empty cache.
serves() { rm -rf cold; collectionfs run $remote/$1 --store cold -- diff -r $2 {}; }
squeeze() { collectionfs gc $remote --grace 0s --max-unused 0; }
# Each call leaves the packs of `kept` partly unused.
round=0; waste() {
    round=$((round + 1)); echo "password-$round" > d/.env; head -c 20000 /dev/urandom > d/filler; echo $round > d/s/$round
    printf $round | dd of=d/large bs=1 seek=1200000 conv=notrunc status=none; publish dropped
    rm d/.env d/filler; id=$(publish kept --replace); collectionfs unpin $remote/dropped
}
"#;

/// A mount at `mnt` of `d`, which has several pages of small members, a chunked one and a program.
fn dataset() -> Sandbox {
    let sandbox = Sandbox::with(&[("d/run.sh", "#!/bin/sh\n")]);
    (0..300).for_each(|number| sandbox.write(format!("d/s/{number}"), noise(&number.to_string(), 200)));
    sandbox.write("d/large", noise("large", 1_500_000));
    sandbox.script("chmod +x d/run.sh");
    sandbox.mount("d?recurse=yes;stable=yes");
    sandbox
}

#[test]
fn gc_says_when_it_frees_nothing_because_of_the_grace() {
    Sandbox::with(&[("d/a", "a")]).script(&format!(
        r#"{DIRECTORY} collectionfs push d $remote/v1; same "$(collectionfs gc $remote 2>&1)" 'freed 0 B'
        collectionfs unpin $remote/v1; has "$(collectionfs gc $remote 2>&1)" 'a shorter `--grace`'"#
    ));
}

#[test]
fn gc_leaves_no_byte_of_a_dropped_snapshot_and_no_more_than_a_fresh_push() {
    dataset().script(&format!(
        r#"{DIRECTORY}{HELPERS}size() {{ find $1 -type f -exec cat {{}} + | wc -c; }}
        for _ in 1 2 3 4; do waste; done; grep -qra password- remote
        # Within the grace, the dropped snapshots are still needed.
        same "$(collectionfs gc $remote --max-unused 0)" 'freed 0 B'
        collectionfs gc $remote --grace 0s --max-unused 100%; grep -qra password- remote
        collectionfs gc $remote --grace 0s; collectionfs push mnt snapshot+file:fresh/kept
        [ $(size remote) -le $(($(size fresh) * 11 / 10)) ]
        squeeze; if grep -ra -e password- -e filler remote; then exit 1; fi
        before=$(find remote -type f | sort); same "$(squeeze)" 'freed 0 B'; same "$(find remote -type f | sort)" "$before"
        serves kept d; serves $id d; collectionfs verify $remote
        has "$(publish again 2>&1)" 'sent 0 B'; refused 'percentage' collectionfs gc $remote --max-unused 101"#
    ));
}

/// Kills a `gc` at each of its steps, and then stops one at each step while a push, a reader or another `gc` works.
fn gc_is_safe_at_every_step(setting: &str) {
    let killed_at = [
        "packs-chosen pack-file-deleted packs-doomed ids-listed roots-deleted",
        "index-pushed pack-pushed packs-rewritten placement-recording placement-recorded",
        "pack-file-deleted@3 packs-doomed@2 roots-deleted@2",
    ];
    for step in killed_at.iter().flat_map(|steps| steps.split(' ')) {
        dataset().script(&format!(
            r#"{setting}{HELPERS}remote=$remote/killed-{step}; waste
            # This leaves a pack that is wholly unused, so that the sweeps before and after the rewriting both have work.
            echo gone > d/gone; publish gone; rm d/gone; collectionfs unpin $remote/gone
            code=0; COLLECTIONFS_FAILPOINT={step} squeeze || code=$?; same $code 137
            collectionfs verify $remote; squeeze; serves $id d"#
        ));
    }
    for step in ["packs-chosen", "packs-doomed", "roots-deleted", "packs-rewritten", "placement-recording"] {
        dataset().script(&format!(
            r#"{setting}{HELPERS}remote=$remote/{step}; waste; cp -a d before
            collectionfs mount $remote/kept far --store far-store; ls -l far/s > /dev/null
            COLLECTIONFS_FAILPOINT=stop:{step} collectionfs gc $remote --grace 0s --max-unused 0 & gc=$!
            eventually "grep '^State:.T' /proc/$gc/status"
            squeeze; echo beside > d/s/7; publish beside; squeeze
            while kill -CONT $gc 2> /dev/null; do sleep 0.05; done; wait $gc
            collectionfs verify $remote; diff -r before far; serves beside d"#
        ));
    }
}

#[test]
fn gc_of_a_directory_is_safe_at_every_step() {
    gc_is_safe_at_every_step(DIRECTORY);
}

#[test]
fn gc_of_a_correct_s3_is_safe_at_every_step() {
    let server = StorageServer::seaweedfs();
    gc_is_safe_at_every_step(&s3(&server.url()));
}

#[test]
fn gc_of_an_s3_that_ignores_conditions_is_safe_at_every_step() {
    let server = StorageServer::rclone_s3();
    gc_is_safe_at_every_step(&s3(&server.url()));
}

#[test]
fn readers_on_a_web_server_follow_their_snapshot_though_its_name_has_moved_on() {
    let server = StorageServer::web();
    dataset().script(&format!(
        r#"remote=snapshot+file://{}; web=snapshot+{}{HELPERS}
        waste; publish old; cp -a d old; collectionfs mount "$web/kept?stable=no" far; exec 3< far/large 4< far/s/250
        mv d/large large; rm d/s/250; waste; rm d/large; publish kept --replace; collectionfs refresh far; squeeze
        cmp old/large <&3; cmp old/s/250 <&4; exec 3<&- 4<&-; diff -r d far
        has "$(collectionfs verify $web/old)" 'all sound'; has "$(collectionfs verify $web old)" 'all sound'
        refused 'has no snapshot' collectionfs verify $web/typo
        rm $(ls -S {}/packs/* | sed -n 1p); refused 'old: large' collectionfs verify $web/old"#,
        server.files().display(),
        server.url(),
        server.files().display()
    ));
}

#[test]
fn a_full_remote_can_be_freed_and_then_rewritten_in_steps() {
    let sandbox = Sandbox::new();
    (0..80).for_each(|number| sandbox.write(format!("d/{number}"), noise(&number.to_string(), 200_000)));
    sandbox.write("other/large", noise("other", 3_000_000));
    sandbox.isolated(&format!(
        r#"mkdir disk; mount -t tmpfs -o size=20m tmpfs disk; remote=snapshot+file://$PWD/disk/remote{HELPERS}
        collectionfs mount 'd?stable=yes' mnt; publish all; rm d/*[13579]; publish half
        collectionfs run other -- collectionfs push {{}} $remote/other; cat /dev/zero > disk/filler || true
        has "$(collectionfs unpin $remote/all 2>&1)" 'no grace'; refused 'No space left' squeeze; serves half d
        collectionfs unpin $remote other; squeeze; [ $(du -sb disk/remote | cut -f1) -lt 8200000 ]
        serves half d; collectionfs verify $remote"#
    ));
}

#[test]
fn pushing_lost_bytes_mends_every_name_and_changes_no_mode() {
    dataset().script(&format!(
        r#"{DIRECTORY}{HELPERS}flip() {{ printf X | dd of=$1 bs=1 seek=100000 conv=notrunc status=none; }}
        first=$(publish n1); cp -a d n1
        echo later > d/s/5; echo tail >> d/large; chmod -x d/run.sh; publish n2
        for harm in flip flip; do
            $harm $(ls -S remote/packs/*.pack | sed -n 1p); refused 'n1: large' collectionfs verify $remote
            publish n2; collectionfs verify $remote; serves n1 n1; serves $first n1; serves n2 d; squeeze
        done

        # The same id with other modes brings the bytes back, but not the page that has the first modes.
        rm -r d/* remote; cp -a n1/* d; same $(publish n1) $first; chmod -x d/run.sh
        rm $(ls -S remote/packs/*.pack | sed -n 1p); publish plain; collectionfs verify $remote
        for name in n1 $first; do rm -rf cold; collectionfs run $remote/$name --store cold -- {{}}/run.sh; done
        rm remote/packs/*; has "$(publish plain 2>&1)" "the id $first stays damaged"
        refused 'give --replace' publish n1; refused $first collectionfs verify $remote/$first
        chmod +x d/run.sh; publish third; collectionfs verify $remote
        rm -rf cold; collectionfs run $remote/$first --store cold -- {{}}/run.sh"#
    ));
}

#[test]
fn a_push_starts_again_if_gc_takes_its_packs() {
    dataset().script(&format!(
        r#"{DIRECTORY}{HELPERS}publish old; collectionfs unpin $remote old; echo new > d/s/1; collectionfs refresh mnt
        COLLECTIONFS_FAILPOINT=stop:pack-pushed collectionfs push mnt $remote/new & push=$!
        eventually "grep '^State:.T' /proc/$push/status"; has "$(squeeze 2>&1)" 'a push is under way'
        touch -d '-1 hour' remote/pushes/*; has "$(squeeze)" MiB
        while kill -CONT $push 2> /dev/null; do sleep 0.05; done; wait $push; serves new d"#
    ));
}

#[test]
fn names_have_dates_and_messages_and_are_kept_by_rules() {
    Sandbox::with(&[("d/a", "0")]).script(&format!(
        r#"{DIRECTORY}{HELPERS}collectionfs mount 'd?stable=yes' mnt; names() {{ collectionfs snapshots $remote --json | jq -r '.pins[0]' | xargs; }}
        for n in 8 9 10 11; do echo $n > d/a; id=$(publish n$n -m "night $n"); done; collectionfs push mnt $remote stable
        has "$(collectionfs snapshots $remote | grep n9)" "$(date -u +%Y)-"; has "$(collectionfs snapshots $remote/n9)" 'night 9'
        has "$(publish n11 -m other 2>&1)" 'keeps its own message'; publish n11 -m $'two\nlines' --replace
        same "$(collectionfs snapshots $remote n11 --json | jq -r .message)" $'two\nlines'
        same "$(collectionfs snapshots $remote | wc -l)" 6
        same "$(collectionfs run $remote/${{id:0:8}} -- cat {{}}/a)" 11; collectionfs verify $remote/${{id:0:8}}

        refused '--keep-last' collectionfs unpin $remote; refused '--keep-last' collectionfs unpin $remote --match 'n*'
        refused 'whole remote' collectionfs unpin $remote/n8 --keep-last 0; refused 'whole remote' collectionfs gc $remote/n8
        refused 'no remote' collectionfs unpin snapshot+file:typo --keep-last 1
        same "$(collectionfs unpin $remote --keep-last 1 --keep-within 1h)" ''
        same "$(collectionfs unpin $remote --keep-last 2 --match 'n*' --dry-run | xargs)" 'n8 n9'; same "$(names)" 'n10 n11 n8 n9 stable'
        same "$(collectionfs unpin $remote --keep-last 2 --match 'n*' | xargs)" 'n8 n9'
        collectionfs unpin $remote/n10; collectionfs unpin $remote n11; same "$(names)" stable"#
    ));
}

#[test]
fn a_name_is_promoted_without_its_members_and_another_remote_gets_what_it_lacks() {
    let (sandbox, server) = (dataset(), StorageServer::rclone_s3());
    let proxy = Proxy::to(server.address);
    let setting = format!("{}{HELPERS}", s3(&proxy.url()));
    sandbox.script(&format!("{setting}waste; publish kept -m tested --replace; squeeze"));
    proxy.traffic();
    sandbox.script(&format!("{setting}collectionfs push $remote/kept $remote/stable"));
    let traffic = proxy.traffic();
    assert!(traffic.bytes_sent + traffic.bytes_fetched < 64 << 10);
    assert!(!traffic.requests.iter().any(|request| request.contains("/packs/")), "{:?}", traffic.requests);
    sandbox.script(&format!("{setting}echo new > d/s/200; rm d/run.sh; publish near"));
    proxy.traffic();
    sandbox
        .script(&format!(r#"{setting}same "$(collectionfs diff $remote/kept $remote/near)" $'D\trun.sh\nM\ts/200'"#));
    assert!(proxy.traffic().bytes_fetched < 100_000);
    sandbox.script(&format!(
        r#"{setting}publish stable --replace -m tested; collectionfs unpin $remote/kept; squeeze; serves stable d
        collectionfs push $remote/stable snapshot+file:mirror/stable; echo new > d/s/9; publish stable --replace
        has "$(collectionfs push $remote/stable snapshot+file:mirror/next 2>&1)" KiB
        remote=snapshot+file:mirror; serves next d; has "$(collectionfs snapshots $remote/stable)" tested"#
    ));
}

#[test]
fn a_push_and_a_cold_read_open_few_files_after_many_pushes() {
    let (sandbox, server) = (dataset(), StorageServer::rclone_s3());
    let proxy = Proxy::to(server.address);
    let requests = |script: &str| {
        proxy.traffic();
        sandbox.script(&format!("{}{HELPERS}{script}", s3(&proxy.url())));
        proxy.traffic().requests.len()
    };
    let pushes = |nights: &str| requests(&format!("for n in {nights}; do echo $n > d/s/$((n * 7)); publish n$n; done"));
    pushes("1 2 3 4");
    let early = [pushes("5"), requests("serves n5 d")];
    pushes("$(seq 6 37)");
    for night in 38..=42 {
        let late = [pushes(&night.to_string()), requests(&format!("serves n{night} d"))];
        assert!(late[0] <= 2 * early[0] && late[1] <= 2 * early[1], "{late:?} after {early:?}");
    }
}

#[test]
fn a_remote_of_format_1_is_read_pushed_to_and_rewritten() {
    let fixtures = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");
    Sandbox::new().script(&format!(
        r#"{DIRECTORY}{HELPERS}cp -r '{fixtures}/remote-1' remote; bash '{fixtures}/remote-1.sh'
        check() {{
            collectionfs verify $remote
            for n in "$@"; do
                id=$(collectionfs snapshots $remote/n$n --json | jq -r .id); serves n$n night$n; serves $id night$n
                same "$(collectionfs run $remote/$id -- sh -c '{{}}/run.sh; stat -c %Y {{}}/large' | xargs)" "$n 1577836800"
            done
        }}
        check 1 2 3
        collectionfs mount 'night3?recurse=yes' mnt; has "$(publish again -m new 2>&1)" 'sent 0 B'
        collectionfs push $remote/n2 $remote/stable; collectionfs unpin $remote n1
        has "$(squeeze)" KiB; check 2 3; serves stable night2; serves again night3
        same "$(collectionfs snapshots $remote --json | jq -r '.pins[0]' | xargs)" 'again n2 n3 stable'
        # This is the name that keeps a `gc` of format 1 from freeing anything.
        grep -qa 'collectionfs remote 2' remote/names/*/upgrade"#
    ));
}
