//! Stores of format 1 are upgraded whole, whatever happens on the way.

use crate::crash::DISK;
use crate::noise;
use crate::support::Sandbox;

const PINS: usize = 4;

/// `start` mounts the store in `disk/`, and `is_whole` compares its pins with `expected/`.
const HELPERS: &str = r#"
fresh() { rm -rf disk/store; cp -r old disk/store; sync -f disk; }
start() { collectionfs mount --config c.toml mnt --store disk/store; }
pins_are_right() { for pin in "$@"; do diff -r expected/$pin mnt/c/.collection/snapshots/$pin; done; }
old_packs() { ls disk/store/packs | grep -c -- - || true; }
is_whole() {
    start; collectionfs gc mnt; collectionfs verify mnt; pins_are_right $(ls expected); collectionfs unmount mnt
    same "$(old_packs) $(cat disk/store/format)" '0 collectionfs store 3'
}
flip() { printf 'flipped' | dd of=$1 bs=1 seek=$2 conv=notrunc status=none; }
"#;

/// The bytes of a pack of format 1.
fn pack(objects: &[&[u8]]) -> Vec<u8> {
    let (mut bytes, mut index) = (Vec::new(), Vec::new());
    for object in objects {
        let hash = *blake3::hash(object).as_bytes();
        index.extend([&hash[..], &(bytes.len() as u32).to_le_bytes(), &(object.len() as u64).to_le_bytes()].concat());
        bytes.extend(*object);
        for (block, number) in object.chunks(64 << 10).zip(0..) {
            bytes.extend((crc32fast::hash(block) ^ u32::from_le_bytes(hash.as_chunks().0[0]) ^ number).to_le_bytes());
        }
    }
    [bytes, index].concat()
}

/// The bytes of a root of format 1, whose members have other paths than their names at the source.
fn root(members: &[(String, &[u8])]) -> Vec<u8> {
    fn record(value: impl serde::Serialize, object: Option<&[u8]>) -> Vec<u8> {
        let payload = postcard::to_stdvec(&value).unwrap();
        let named = object.map(|it| [&blake3::hash(it).as_bytes()[..], &(it.len() as u64).to_le_bytes()].concat());
        let word = payload.len() as u32 | u32::from(object.is_some()) << 31;
        [&word.to_le_bytes()[..], &payload, &named.unwrap_or_default()].concat()
    }
    let sums: String = members.iter().map(|(path, bytes)| format!("{}  {path}\n", blake3::hash(bytes))).collect();
    let (time, nothing, access) = ((1_700_000_000i64, 0u32), 0u8, |mode: u16| (0u32, 0u32, mode));
    let size: usize = members.iter().map(|(_, bytes)| bytes.len()).sum();
    let mut bytes = record((blake3::hash(sums.as_bytes()), time, members.len(), size), None);
    bytes.extend(record(((nothing, access(0o555), access(0o444), false), nothing, true), None));
    for (path, content) in members {
        let source = (1u8, Some(format!("http://example.org/{path}")));
        let document = (0u8, access(0o444), time, Some((4u8, "application/octet-stream")), nothing);
        bytes.extend(record(("same name", Some(path), source, nothing, nothing, document), Some(content)));
    }
    [&bytes[..], blake3::hash(&bytes).as_bytes()].concat()
}

/// `old/` is a store whose sources are gone. Packs 1 to 4 each hold what one pin has for itself, and
/// 5 and 6 one large member each, which the first two pins have.
fn old_store() -> Sandbox {
    let config = "limits.min-free = 0\ncollections.c.uri = 'd?recurse=yes'";
    let sandbox = Sandbox::with(&[("c.toml", config), ("old/format", "collectionfs store 1\n"), ("old/lock", "")]);
    let key = &blake3::hash(b"name c").to_hex()[..16];
    sandbox.write(format!("old/roots/last.{key}.0"), root(&[]));
    for pin in 1..=PINS {
        let [first, second] = ["first", "second"].map(|name| noise(&format!("{name} {pin}"), 100_000));
        sandbox.write(format!("old/packs/{pin}-3.pack"), pack(&[&first, b"garbage", &second]));
        let mut members = vec![("z/first".into(), &first[..]), ("empty".into(), &[]), ("z/a~2".into(), &second)];
        let large = (pin <= 2).then(|| noise(&format!("large {pin}"), 4 << 20));
        if let Some(large) = &large {
            sandbox.write(format!("old/packs/{}-1.pack", PINS + pin), pack(&[large]));
            members.push(("large".into(), large));
        }
        sandbox.write(format!("old/roots/pin.{key}.p{pin}"), root(&members));
        members.iter().for_each(|(path, bytes)| sandbox.write(format!("expected/p{pin}/{path}"), bytes));
    }
    sandbox
}

/// A loop over each step of an upgrade: at the first file to reach it, and at a later one.
const EACH_STEP: &str = "for step in format-written old-pack-renamed{,@2} old-pack-removed{,@5} \
    pack-{written,synced,named}@{5,9} packs-placed@5 root-{removed,written@2,synced@2,named@2}";

#[test]
fn an_upgrade_shows_progress_and_needs_little_room() {
    old_store().isolated(&format!(
        r#"{HELPERS} mkdir disk; mount -t tmpfs -o size=16m tmpfs disk; fresh
        cat /dev/zero > disk/filler || true; truncate -s -400K disk/filler
        start 2> said; collectionfs unmount mnt
        has "$(cat said)" 'to format 3, which earlier versions cannot open'; has "$(cat said)" 'upgraded 10 of 10 files'
        is_whole 2> said; same "$(cat said)" ''"#
    ));
}

#[test]
fn an_upgrade_goes_on_after_a_kill_and_a_full_disk_at_any_step() {
    old_store().isolated(&format!(
        r#"{HELPERS} mkdir disk; mount -t tmpfs -o size=16m tmpfs disk; refusals=0
        {EACH_STEP}; do
            echo $step >&2; fresh; COLLECTIONFS_FAILPOINT=$step refused 'killed by signal 9' start
            cat /dev/zero > disk/filler 2> /dev/null || true
            # Removing what the last attempt left may make room enough.
            if start 2> said; then collectionfs unmount mnt; else
                has "$(cat said)" 'No space left'; has "$(cat said)" 'nothing is lost'; refusals=$((refusals + 1))
            fi
            rm disk/filler; is_whole
        done
        test $refusals -ge 5"#
    ));
}

#[test]
fn an_upgrade_goes_on_after_a_power_cut_at_any_step() {
    old_store().isolated(&format!(
        r#"{HELPERS}{DISK} new_disk
        {EACH_STEP}; do
            echo $step >&2; fresh; COLLECTIONFS_FAILPOINT=$step refused 'killed by signal 9' start
            power_cut; is_whole
        done"#
    ));
}

#[test]
fn damaged_files_are_kept_through_an_upgrade_until_they_are_restored_or_repaired() {
    old_store().script(&format!(
        r#"{HELPERS} mkdir disk; fresh; cd disk/store
        flip packs/1-3.pack 50; truncate -s 1000 packs/3-3.pack; flip packs/6-1.pack 3000000; flip roots/*.p4 60; cd ../..
        start 2> said; has "$(cat said)" '1-3.pack is damaged, and is kept'; has "$(cat said)" '.p4 is damaged'
        for loss in '`p1`, `p3`: z/first' '`p2`: large' '`p3`: z/a~2' '`p4`: '; do refused "pin $loss" collectionfs verify mnt; done
        for member in p1/large p1/z/a~2 p2/z/first; do cmp expected/$member mnt/c/.collection/snapshots/$member; done
        refused 'Input/output error' cat mnt/c/.collection/snapshots/p1/z/first
        refused 'nothing is freed' collectionfs gc mnt; same $(old_packs) 3

        mkdir d; cp expected/p1/z/first expected/p2/large d; collectionfs refresh mnt/c; pins_are_right p1 p2
        collectionfs unmount mnt; cp old/packs/3-3.pack disk/store/packs; cp old/roots/*.p4 disk/store/roots; is_whole"#
    ));
}

#[test]
fn an_upgrade_leaves_a_backup_of_hard_links_alone_and_can_do_without_its_format_file() {
    old_store().script(&format!(
        r#"{HELPERS} mkdir disk; cp -al old disk/store; before=$(cat old/format old/*/* | b3sum)
        rm disk/store/format; refused 'write `collectionfs store 3` in it' start
        echo 'collectionfs store 3' > disk/store/format; is_whole
        same "$(cat old/format old/*/* | b3sum)" "$before""#
    ));
}
