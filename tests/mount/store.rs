//! The store's life: damage, garbage, a full disk, and other versions.

use crate::noise;
use crate::support::{Sandbox, assert_has, eventually};

const FLIP: &str = r#"flip() { python3 -c "
import sys
with open(sys.argv[1], 'r+b') as file:
    file.seek(int(sys.argv[2])); byte = file.read(1)[0]; file.seek(-1, 1); file.write(bytes([byte ^ 1]))" "$@"; }
largest_pack() { ls -S store/packs/* | sed -n 1p; }
"#;

#[test]
fn a_flipped_byte_is_never_served_and_refresh_repairs_it() {
    for (size, offset) in [(5000, 50), (6 << 20, 5_000_000)] {
        let sandbox = Sandbox::new();
        sandbox.write("d/a", noise("a", size));
        sandbox.script(&format!(
            r#"{FLIP}collectionfs mount d mnt --store store; collectionfs pin mnt v1
            has "$(collectionfs verify mnt)" 'all sound'
            flip $(largest_pack) {offset}
            refused 'Input/output error' cmp mnt/a d/a
            refused 'd: a cannot be read' collectionfs verify mnt
            code=0; collectionfs verify mnt || code=$?; same $code 13
            collectionfs refresh mnt; cmp mnt/a d/a; collectionfs verify mnt
            collectionfs unmount mnt; mv d/a a; collectionfs mount d mnt --store store
            cmp mnt/.collection/snapshots/v1/a a"#
        ));
        assert_has(&sandbox.log(), &["FODC0003", "/d/a: the object", "is damaged"]);
    }
}

#[test]
fn lost_packs_and_damaged_roots_cost_no_more_than_they_must() {
    Sandbox::with(&[("d/a", "a")]).script(&format!(
        r#"{FLIP}again() {{ collectionfs unmount mnt; "$@"; collectionfs mount d mnt --store store; }}
        collectionfs mount d mnt --store store; collectionfs pin mnt v1
        again rm store/packs/*
        same "$(cat mnt/a mnt/.collection/snapshots/v1/a)" aa
        again flip store/roots/last.* 90
        same "$(cat mnt/a)" a
        again flip store/roots/pin.* 90
        refused 'Input/output error' ls mnt/.collection/snapshots/v1
        refused 'is damaged' collectionfs gc mnt
        collectionfs unpin mnt v1; collectionfs gc mnt"#
    ));
}

#[test]
fn endless_edits_use_bounded_disk_and_memory() {
    let sandbox = Sandbox::with(&[("d/constant", "c")]);
    sandbox.run(&["mount", "d", "mnt", "--store", "store"]).ok();
    let memory =
        || sandbox.script("awk '/RssAnon/ { print $2 }' /proc/$(daemon)/status").trim().parse::<u64>().unwrap();
    let mut early = 0;
    for round in 0..200 {
        let text = format!("{round:04}").repeat(25_000);
        sandbox.write("d/edited", &text);
        sandbox.write(format!("d/kept-{}", round % 40), round.to_string());
        sandbox.becomes("mnt/edited", &text);
        sandbox.read("mnt/.collection/manifest.jsonl");
        early = if round == 50 { memory() } else { early };
    }
    assert!(memory() < early + 4096, "from {early} kB to {} kB", memory());
    eventually("garbage is freed unasked", || {
        sandbox.status()["store_bytes"].as_u64().unwrap() < 250_000 && sandbox.ls("store/packs").len() <= 17
    });
    sandbox.script("diff -r d mnt; collectionfs verify mnt");
}

#[test]
fn gc_frees_what_nothing_holds() {
    let sandbox = Sandbox::new();
    ["pinned", "open", "loose"].iter().for_each(|name| sandbox.write(name, noise(name, 100_000)));
    sandbox.script(
        r#"stored() { echo $(($(cat state/collectionfs/store/packs/* | wc -c) / 100000)); }
        mkdir d; cp pinned d; collectionfs mount 'd?stable=yes' mnt; collectionfs pin mnt v1
        cp open loose d; collectionfs refresh mnt; exec 3< mnt/open; cmp mnt/loose loose
        rm d/*; collectionfs refresh mnt
        eventually 'collectionfs gc mnt; [ $(stored) = 2 ]'
        cmp - open <&3; exec 3<&-
        eventually 'collectionfs gc mnt; [ $(stored) = 1 ]'
        cp loose d; collectionfs refresh mnt
        collectionfs gc; same $(stored) 2
        collectionfs unmount mnt
        has "$(collectionfs gc)" 'freed 98'; same $(stored) 1"#,
    );
}

#[test]
fn a_full_disk_fails_the_new_snapshot_and_loses_nothing() {
    let sandbox = Sandbox::with(&[("d/a", "a"), ("c.toml", "limits.min-free = 0")]);
    sandbox.write("large", noise("large", 3 << 20));
    let script = r#"mkdir disk; mount -t tmpfs -o size=2m tmpfs disk
        cat /dev/zero > disk/filler || true; truncate -s -64K disk/filler
        refused 'min-free' collectionfs mount d mnt --store disk/store; rm disk/filler
        start() { collectionfs mount --config c.toml d mnt --store disk/store; }
        start; collectionfs pin mnt v1
        mv large d; echo b > d/b
        refused 'No space left' collectionfs refresh mnt
        same "$(ls mnt)" a; eventually '[ $(du -sk disk/store | cut -f1) -lt 100 ]'
        has "$(cat mnt/.collection/errors)" 'No space left'
        rm d/large; eventually 'cat mnt/b'

        cat /dev/zero > disk/filler || true
        refused 'No space left' collectionfs pin mnt v2
        echo c > d/c; refused 'No space left' collectionfs refresh mnt
        same "$(cat mnt/a mnt/b)" ab
        rm disk/filler; eventually 'cat mnt/c'
        collectionfs unmount mnt; start
        same "$(ls mnt/.collection/snapshots/v1)" a; collectionfs verify mnt"#;
    sandbox.isolated(script);
}

#[test]
fn gc_on_a_nearly_full_disk_makes_its_own_room_or_loses_nothing() {
    let sandbox = Sandbox::with(&[("c.toml", "limits.min-free = 0")]);
    // The packs are too large to be merged unasked, which would leave one that needs more room.
    for pack in 0..6 {
        sandbox.write(format!("{pack}/kept{pack}"), noise(&format!("kept {pack}"), 1_300_000));
        sandbox.write(format!("{pack}/garbage{pack}"), noise(&format!("garbage {pack}"), 900_000));
    }
    sandbox.isolated(
        r#"mkdir d disk; mount -t tmpfs -o size=20m tmpfs disk
        start() { collectionfs mount --config c.toml 'd?stable=yes' mnt --store disk/store; }
        start; for pack in {0..5}; do mv $pack/* d; collectionfs refresh mnt; done
        rm d/garbage*; collectionfs refresh mnt; collectionfs pin mnt v1
        fill() { cat /dev/zero >> disk/filler || true; }
        fill; refused 'No space left' collectionfs gc mnt; collectionfs verify mnt
        fill; truncate -s -1320K disk/filler; collectionfs gc mnt
        same $(($(cat disk/store/packs/* | wc -c) / 100000)) 78
        collectionfs unmount mnt; mv d was; mkdir d; start; diff -r was mnt/.collection/snapshots/v1"#,
    );
}

#[test]
fn small_packs_are_merged_on_a_small_disk() {
    Sandbox::with(&[("c.toml", "limits.min-free = 0")]).isolated(
        r#"mkdir d disk; mount -t tmpfs -o size=4m tmpfs disk
        collectionfs mount --config c.toml 'd?stable=yes' mnt --store disk/store
        for pin in {1..18}; do echo $pin > d/$pin; collectionfs refresh mnt; collectionfs pin mnt v$pin; done
        collectionfs gc mnt; test $(ls disk/store/packs | wc -l) -le 16"#,
    );
}

#[test]
fn min_free_refuses_only_what_would_pass_it() {
    let sandbox = Sandbox::with(&[("c.toml", "limits.min-free = '3 MiB'")]);
    sandbox.write("under/a", noise("a", 900 << 10));
    sandbox.write("over/a", noise("a", 1100 << 10));
    let script = "mkdir disk; mount -t tmpfs -o size=4m tmpfs disk
        refused '3.0 MiB must stay free' collectionfs mount --config c.toml over mnt --store disk/store
        collectionfs mount --config c.toml under mnt --store disk/store; collectionfs unmount mnt";
    sandbox.isolated(script);
}

#[test]
fn a_store_that_is_newer_or_no_store_is_refused() {
    Sandbox::with(&[("d/a", "a"), ("papers/tmp/thesis", "mine")]).script(
        r#"collectionfs mount d mnt --store store
        same "$(stat -c %a store)" 700
        cat mnt/a; collectionfs unmount mnt
        echo 'collectionfs store 4' > store/format; before=$(ls -lR store)
        refused 'has format 4' collectionfs mount d mnt --store store
        same "$(ls -lR store)" "$before"
        refused 'is not a store' collectionfs mount d mnt --store papers
        same "$(find papers -type f)" papers/tmp/thesis"#,
    );
}

/// The fixture was written by the first release and must never be made again.
#[test]
fn a_store_of_format_1_opens_whole() {
    let config = "[collections]\ntree = { uri = 'gone', snapshot = 'one' }\nbook = { uri = 'gone', snapshot = 'one' }";
    let sandbox = Sandbox::with(&[("c.toml", config), ("expected/a.xml", "<a/>\n"), ("expected/empty", "")]);
    sandbox.script(concat!(
        "cp -r ",
        env!("CARGO_MANIFEST_DIR"),
        r#"/tests/fixtures/store-1 store
        collectionfs mount --config c.toml mnt --store store; collectionfs verify mnt; collectionfs gc mnt
        mkdir expected/s; seq 14000 > expected/s/blocks.txt; echo latin > expected/$'caf\xe9'; echo run | tee expected/run > expected/linked
        diff -r expected mnt/tree
        same "$(cat mnt/tree/.collection/id)" 7b0ec53ce64958abb07d5e7d6ddf897f8397c2bc319e68f931f26845633e42d6
        same "$(stat -c '%a %u %.1Y' mnt/tree/run)" '555 0 1700000000.5'
        has "$(cat mnt/tree/.collection/errors)" '/srv/fixture/d/dangling: skipped'
        same "$(collectionfs diff mnt/tree one two) $(cat mnt/tree/.collection/snapshots/two/a.xml)" $'M\ta.xml <changed/>'

        same "$(xargs < mnt/book/.collection/members) $(cat mnt/book/data)" 'x.xml data a.xml a~2.xml inline'
        has "$(cat mnt/book/x.xml)" '<a xml:base="d/a.xml"/>'
        has "$(cat mnt/book/.collection/errors)" '/srv/fixture/bad.xml:2:1: '
        same "$(head -2 mnt/book/.collection/manifest.jsonl | jq -r '.uri, .kind' | xargs)" 'file:///srv/fixture/x.xml xml data:,inline text'
        collectionfs unmount mnt"#
    ));
    // Pins are found again by their source, in the store that is found by the mount point.
    sandbox.isolated(
        r#"mount -t tmpfs tmpfs /srv; mkdir -p /srv/fixture/d state/collectionfs
        mv store state/collectionfs/mnt.$(echo -n /srv/fixture/mnt | b3sum | cut -c -16)
        collectionfs mount '/srv/fixture/d?recurse=yes' /srv/fixture/mnt
        same "$(cat /srv/fixture/mnt/.collection/snapshots/alone/a.xml)" '<changed/>'"#,
    );
}

/// The fixture must never be made again. Its sources are gone.
#[test]
fn a_store_of_format_2_opens_whole() {
    let config = "[collections]\ntree = { uri = 'gone', snapshot = 'one' }\nbook = { uri = 'gone', snapshot = 'one' }";
    let sandbox = Sandbox::with(&[("c.toml", config), ("expected/a.xml", "<a/>\n"), ("expected/empty", "")]);
    sandbox.script(concat!(
        "cp -r ",
        env!("CARGO_MANIFEST_DIR"),
        r#"/tests/fixtures/store-2 store
        collectionfs mount --config c.toml mnt --store store; collectionfs verify mnt; collectionfs gc mnt
        cd expected; mkdir many s; touch many/{1..150}; echo latin > $'caf\xe9'; echo run | tee run > linked
        printf '%2500000s' end > s/large; cd ..; diff -r expected mnt/tree
        same "$(b3sum --no-names mnt/tree/.collection/b3sums)" "$(cat mnt/tree/.collection/id)"
        same "$(stat -c '%a %u %.1Y' mnt/tree/run) $(stat -c '%a %h' mnt/tree mnt/tree/s | xargs)" '555 0 1700000000.5 555 4 550 2'
        has "$(cat mnt/tree/.collection/errors)" '/srv/fixture/d/dangling: skipped'
        same "$(collectionfs diff mnt/tree one two) $(cat mnt/tree/.collection/snapshots/two/a.xml)" $'M\ta.xml <changed/>'

        same "$(xargs < mnt/book/.collection/members) $(cat mnt/book/data)" 'x.xml d/run data d/a.xml d/a~2.xml inline'
        same "$(ls -U mnt/book | xargs); $(ls -U mnt/book/d | xargs)" 'x.xml d data; run a.xml a~2.xml'
        has "$(cat mnt/book/x.xml)" '<a xml:base="d/a.xml"/>'
        has "$(cat mnt/book/.collection/errors)" '/srv/fixture/bad.xml:2:1: '
        same "$(head -1 mnt/book/.collection/manifest.jsonl | jq -r '.uri, .kind' | xargs)" 'file:///srv/fixture/x.xml xml'"#
    ));
}
