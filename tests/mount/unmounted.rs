//! Pins outlive their mount: listing them, serving them elsewhere, and the commands that need no mount.

use crate::noise;
use crate::support::Sandbox;

/// `d` was mounted at `mnt`, pinned as `v1` with the id `$one`, changed, and unmounted.
fn after_a_mount(script: &str) {
    let sandbox = Sandbox::with(&[("d/a", "one"), ("e/a", "other")]);
    sandbox.write("d/large", noise("large", 3 << 20));
    sandbox.script(&format!(
        r#"mkdir tmp; export TMPDIR=$PWD/tmp; cp -r d first
        collectionfs mount d mnt; one=$(collectionfs pin mnt v1); store=$(collectionfs status mnt --json | jq -r .store)
        echo -n two > d/a; rm d/large; two=$(collectionfs refresh mnt); collectionfs unmount mnt
        {script}"#
    ));
}

#[test]
fn status_with_no_argument_shows_each_mount() {
    Sandbox::with(&[("d/a", "a")]).isolated(
        r#"has "$(collectionfs status 2>&1)" 'no mounts'; same "$(collectionfs status --json 2>&1)" ''
        collectionfs mount d one; collectionfs mount d two; mkdir bound; mount --bind one bound
        same "$(collectionfs status --json | jq -r .mountpoint | xargs)" "$PWD/one $PWD/two"
        has "$(collectionfs status)" "$PWD/two:"
        kill -9 $(daemon one); eventually '! collectionfs status one'
        refused 'its daemon has died' collectionfs status; refused "$PWD/two:" collectionfs status"#,
    );
}

#[test]
fn snapshots_with_no_argument_lists_every_pin() {
    after_a_mount(
        r#"printf '[collections.named]\nuri = "e"\n' > c.toml
        collectionfs mount --config c.toml second; id=$(collectionfs pin second/named v2)
        collectionfs mount e third --store own; collectionfs pin third v3
        same "$(collectionfs snapshots --json | jq -r '.pin, .collection, .id' | xargs)" "v1 $PWD/d $one v2 named $id"
        same "$(realpath "$(collectionfs snapshots --json | jq -r 'select(.pin == "v1").store')")" "$store"
        same "$(collectionfs snapshots --store own --json | jq -r '.pin, .store' | xargs)" "v3 $PWD/own"
        has "$(collectionfs snapshots mnt | grep $one)" 'pin v1'
        refused 'is not a store' collectionfs snapshots --store d
        echo damaged > $store/roots/mnt.*/pin.*.v1
        refused 'is damaged' collectionfs snapshots; refused $id collectionfs snapshots"#,
    );
}

#[test]
fn a_pin_records_no_credentials() {
    let sandbox = Sandbox::with(&[("c.toml", "[resolvers.db]\ncommand = ['true']")]);
    sandbox.script(
        r#"collectionfs mount --config c.toml 'db://ann:secret@host/x?token=secret;snapshot=3' mnt; collectionfs pin mnt v1
        same "$(collectionfs snapshots --json | jq -r .collection)" db://host/x
        same "$(cat state/collectionfs/store/roots/*/* | grep -ac secret || true)" 0
        collectionfs mount --config c.toml 'db://host/x?token=secret;snapshot=3' -o snapshot=v1 other
        has "$(collectionfs status other)" pinned
        collectionfs unmount mnt; collectionfs unpin --store state/collectionfs/mnt.* db://host/x v1"#,
    );
}

#[test]
fn the_commands_work_on_a_former_mount_point_and_on_a_store() {
    after_a_mount(
        r#"rmdir mnt; same "$(collectionfs diff mnt v1)" $'M\ta\nD\tlarge'
        same "$(collectionfs diff --store $store 'd?recurse=yes' ${two:0:8} v1)" $'M\ta\nA\tlarge'
        has "$(collectionfs verify mnt)" 'all sound'; has "$(collectionfs verify --store $store d)" 'all sound'
        refused "one of: $PWD/d" collectionfs diff --store $store gone v1
        refused 'no snapshot or pin `v1`' collectionfs diff e v1
        refused 'is not a store' collectionfs gc --store typo; test ! -e typo
        refused 'did you mean `v1`' collectionfs unpin mnt v11
        has "$(collectionfs gc mnt)" freed; refused 'no `current`' collectionfs diff mnt v1
        same "$(collectionfs diff mnt v1 $one)" ''

        cp -r $store copy; pack=$(ls -S copy/packs/* | sed -n 1p); printf XXXX | dd of=$pack bs=1 seek=9999 conv=notrunc
        refused 'pin `v1`: large cannot be read' collectionfs verify --store copy
        collectionfs unpin mnt v1; test "$(du -sk $store | cut -f1)" -lt 1000
        same "$(collectionfs snapshots --json)" ''"#,
    );
}

#[test]
fn a_former_mount_point_of_several_collections_needs_a_name() {
    after_a_mount(
        r#"printf '[collections]\nx.uri = "d"\ny.uri = "e"\n' > c.toml
        collectionfs mount --config c.toml all; collectionfs pin all/x v1; collectionfs pin all/y v1
        echo > e/new; collectionfs refresh all/y; collectionfs unmount all
        same "$(collectionfs diff all/y v1)" $'A\tnew'
        refused 'one of: x, y' collectionfs unpin all v1; refused 'nothing of `z`' collectionfs unpin all/z v1
        collectionfs unpin all/x v1; collectionfs verify all
        same "$(collectionfs snapshots --store state/collectionfs/all.* --json | jq -r .collection)" y"#,
    );
}

#[test]
fn the_snapshot_option_serves_what_another_daemon_can_no_longer_free() {
    after_a_mount(
        r#"collectionfs mount 'd?snapshot=v1' unmounted; collectionfs mount d mnt
        collectionfs mount e -o snapshot=${one:0:12} mounted
        same "$(collectionfs run "e?snapshot=$two" -- cat {}/a)" two
        refused 'is served by its id' collectionfs mount 'e?snapshot=v1' not
        refused 'did you mean `v1`' collectionfs run 'd?snapshot=v11' -- true
        collectionfs unpin mnt v1; collectionfs gc mnt; collectionfs unmount mnt; collectionfs gc; rm -r d
        for it in unmounted mounted; do collectionfs gc $it; diff -r first $it; collectionfs verify $it; done
        same "$(collectionfs pin mounted kept)" $one; collectionfs unmount mounted
        collectionfs run 'e?snapshot=kept' -- diff -r first {}"#,
    );
}

#[test]
fn the_snapshot_option_copies_between_file_systems_and_refuses_damage() {
    Sandbox::with(&[("d/a", "one")]).isolated(
        r#"collectionfs mount d mnt; collectionfs pin mnt v1; collectionfs unmount mnt
        export TMPDIR=$PWD; mkdir disk; mount -t tmpfs -o size=8m tmpfs disk
        same "$(collectionfs run 'd?snapshot=v1' --store disk/store -- cat {}/a)" one
        rm state/collectionfs/mnt.*/packs/*; refused 'is damaged' collectionfs mount 'd?snapshot=v1' other"#,
    );
}

#[test]
fn the_own_store_wins_and_two_other_candidates_are_named() {
    after_a_mount(
        r#"collectionfs mount d same -o snapshot=v1; collectionfs pin same v1
        same "$(collectionfs run 'd?snapshot=v1' -- cat {}/a)" one
        collectionfs mount d second; collectionfs pin second v1; collectionfs unmount second
        refused $one collectionfs mount 'd?snapshot=v1' third; refused $two collectionfs mount 'd?snapshot=v1' third
        collectionfs mount 'd?snapshot=v1' second; same "$(cat second/a)" two"#,
    );
}

#[test]
fn mount_and_reload_say_where_pins_went() {
    after_a_mount(
        r#"said=$(collectionfs mount d moved 2>&1); has "$said" '(`v1`) that were made under another mount point'
        has "$(eval "$(grep -o 'collectionfs snapshots [^`]*' <<< "$said")")" $one
        same "$(collectionfs mount d mnt 2>&1)$(collectionfs mount e unrelated 2>&1)" ''

        printf '[collections.old]\nuri = "e"\n' > c.toml; collectionfs mount --config c.toml all
        collectionfs pin all/old mine; same "$(collectionfs reload all 2>&1)" ''
        sed -i s/old/new/ c.toml; has "$(collectionfs reload all 2>&1)" '(`mine`) that were made as old'
        echo 'snapshot = "mine"' >> c.toml; echo changed > e/a; collectionfs reload all; same "$(cat all/new/a)" other
        collectionfs unmount all; printf '[collections.new]\nuri = "first"\n' > c.toml
        has "$(collectionfs mount --config c.toml all 2>&1)" 'of old, a collection that was renamed or removed'
        collectionfs unpin --store state/collectionfs/all.* old mine; same "$(collectionfs reload all 2>&1)" ''"#,
    );
}

#[test]
fn pins_of_format_1_are_listed_untouched_and_can_be_reached() {
    Sandbox::new().script(concat!(
        "store=state/collectionfs/old; mkdir -p state/collectionfs; cp -r ",
        env!("CARGO_MANIFEST_DIR"),
        r#"/tests/fixtures/store-1 $store
        pins() { collectionfs snapshots --json | jq -r '.pin, .id, .members' | xargs; }
        before=$(pins); has "$before" 'one 7b0ec53ce64958abb07d5e7d6ddf897f8397c2bc319e68f931f26845633e42d6'
        same "$(cat $store/format)" 'collectionfs store 1'
        collectionfs mount '/srv/fixture/d?snapshot=alone' mnt; same "$(cat mnt/a.xml) $(pins)" "<changed/> $before"
        printf '[collections.tree]\nuri = "gone"\n' > c.toml
        has "$(collectionfs mount --config c.toml all 2>&1)" 'under another mount point'
        collectionfs mount --config c.toml 'tree?snapshot=one' named; same "$(cat named/a.xml)" '<a/>'
        same "$(collectionfs diff --store $store tree one two)" $'M\ta.xml'
        collectionfs unpin --store $store /srv/fixture/d alone
        collectionfs unpin --store $store "$(collectionfs snapshots --json | jq -r 'select(.pin == "two").collection')" two
        same "$(collectionfs snapshots --json | jq -r .pin | xargs)" 'one one'"#
    ));
}

#[test]
fn the_default_of_min_free_is_a_twentieth_of_a_small_disk() {
    Sandbox::with(&[("d/a", "a")]).isolated(
        r#"mkdir disk; mount -t tmpfs -o size=40m tmpfs disk; head -c 36M /dev/zero > disk/filler
        collectionfs mount 'd?stable=yes' mnt --store disk/store
        head -c 3M /dev/urandom > d/large; refused '2.0 MiB must stay free' collectionfs refresh mnt"#,
    );
}
