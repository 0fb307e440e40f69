//! Each kind of file in the store is flipped, cut short and removed.

use std::collections::BTreeSet;
use std::fs;
use std::ops::Range;
use std::path::PathBuf;

use crate::noise;
use crate::support::{Sandbox, assert_has};

const PIN: &str = "mnt/c/.collection/snapshots/v1";
const START: &str = "collectionfs mount --config c.toml mnt --store store";

/// A store with one pin, and its source. Nothing opens the collection, so nothing is repaired unasked.
struct Pinned {
    sandbox: Sandbox,
    members: Vec<(String, Vec<u8>)>,
}

/// A pack, read as docs/store.md describes it.
struct PackFile {
    path: PathBuf,
    bytes: Vec<u8>,
    /// Where each frame lies, where its header starts, and the first bytes of its objects' hashes.
    frames: Vec<(Range<usize>, usize, Vec<u8>)>,
}

/// Its name, the bytes that it leaves of a pack unless it removes the file, and the frames that it costs.
type Injury = (&'static str, Option<Vec<u8>>, Range<usize>);

impl PackFile {
    fn read(path: PathBuf) -> Self {
        let bytes = fs::read(&path).unwrap();
        let number = |at: usize| u32::from_le_bytes(bytes[at..at + 4].try_into().unwrap()) as usize;
        let (footer, mut frames) = (bytes.len() - 13, Vec::new());
        let mut at = footer - number(footer + 1);
        while at < footer {
            let (header, count) = (number(at), number(at + 12));
            let hashes = bytes[at + 16..][..8 * count].to_vec();
            frames.push((header - number(at + 8)..header + 34 + 36 * count, header, hashes));
            at += 16 + 8 * count;
        }
        Self { path, bytes, frames }
    }

    fn flipped(&self, at: usize) -> Option<Vec<u8>> {
        let mut bytes = self.bytes.clone();
        bytes[at] ^= 1;
        Some(bytes)
    }

    fn injuries(&self) -> [Injury; 6] {
        let (all, (second, header, _)) = (self.frames.len(), &self.frames[1]);
        [
            ("a flipped payload", self.flipped(second.start + 9), 1..2),
            ("a flipped header", self.flipped(header + 40), 1..2),
            ("a flipped trailer", self.flipped(self.bytes.len() - 20), 0..0),
            ("a cut trailer", Some(self.bytes[..self.bytes.len() - 5].into()), 0..0),
            ("a cut frame", Some(self.bytes[..second.end - 5].into()), 1..all),
            ("no file", None, 0..all),
        ]
    }
}

impl Pinned {
    fn new() -> Self {
        let sandbox = Sandbox::with(&[("c.toml", "collections.c.uri = 'd?stable=yes'")]);
        let members: Vec<_> = (100..400).map(|name| (name.to_string(), noise(&name.to_string(), 2000))).collect();
        members.iter().for_each(|(name, bytes)| sandbox.write(format!("d/{name}"), bytes));
        sandbox.script(&format!("{START}; collectionfs pin mnt/c v1; collectionfs unmount mnt; cp -a store sound"));
        Self { sandbox, members }
    }

    /// The largest is the content, and the next the pages of rows.
    fn pack(&self, rank: usize) -> PackFile {
        let names = self.sandbox.script("ls -S store/packs/*");
        PackFile::read(self.sandbox.path(names.lines().nth(rank).unwrap()))
    }

    fn mount_with(&self, pack: &PackFile, bytes: &Option<Vec<u8>>) {
        self.sandbox.script("rm -r store; cp -a sound store");
        bytes.as_ref().map_or_else(|| fs::remove_file(&pack.path), |bytes| fs::write(&pack.path, bytes)).unwrap();
        self.sandbox.script(START);
    }

    /// The members that give `EIO`. All others must be right.
    fn lost(&self) -> BTreeSet<String> {
        let mut lost = BTreeSet::new();
        for (name, bytes) in &self.members {
            match fs::read(self.sandbox.path(PIN).join(name)) {
                Ok(read) => assert!(read == *bytes, "{name} has wrong bytes"),
                Err(error) if error.raw_os_error() == Some(libc::EIO) => _ = lost.insert(name.clone()),
                Err(error) => panic!("{name}: {error}"),
            }
        }
        lost
    }

    /// What `verify` says. `status` and `gc` must complain too, and leave the damaged pack alone.
    fn complaints(&self, pack: &PackFile, bytes: &Option<Vec<u8>>) -> String {
        let verified = self.sandbox.run(&["verify", "mnt"]).fails(13, &[]);
        assert_has(self.sandbox.status()["damage"].as_str().unwrap(), &["`collectionfs verify` names what is lost"]);
        self.sandbox.run(&["gc", "mnt"]).fails(13, &["freed"]);
        assert!(fs::read(&pack.path).ok() == *bytes);
        verified.stdout + &verified.stderr
    }

    /// The repair must outlast `gc` and the daemon.
    fn refresh_repairs_it(&self) {
        self.sandbox.script(&format!(
            r#"collectionfs refresh mnt/c; collectionfs verify mnt; diff -r d mnt/c
            same "$(collectionfs status mnt --json | jq .damage)" null
            collectionfs gc mnt; kill -9 $(daemon); eventually '! collectionfs status mnt'
            {START}; collectionfs verify mnt; diff -r d {PIN}; collectionfs unmount mnt"#
        ));
    }
}

#[test]
fn a_damaged_frame_costs_its_own_members_which_verify_names_and_refresh_repairs() {
    let pinned = Pinned::new();
    let pack = pinned.pack(0);
    for (injury, bytes, frames) in pack.injuries() {
        let hashes: BTreeSet<_> = pack.frames[frames].iter().flat_map(|(.., hashes)| hashes.chunks(8)).collect();
        let inside = pinned.members.iter().filter(|(_, bytes)| hashes.contains(&blake3::hash(bytes).as_bytes()[..8]));
        let expected: BTreeSet<_> = inside.map(|(name, _)| name.clone()).collect();
        assert_eq!(expected.len(), hashes.len());
        pinned.mount_with(&pack, &bytes);
        assert_eq!(pinned.lost(), expected, "{injury}");
        if !expected.is_empty() {
            let said = pinned.complaints(&pack, &bytes);
            let named =
                said.lines().filter_map(|line| line.split_once("pin `v1`: ")?.1.strip_suffix(" cannot be read"));
            assert_eq!(named.map(String::from).collect::<BTreeSet<_>>(), expected, "{injury}: {said}");
        }
        pinned.refresh_repairs_it();
    }
}

#[test]
fn a_damaged_page_costs_the_names_it_lists_and_stops_gc_until_refresh_repairs_it() {
    let pinned = Pinned::new();
    let (content, pack) = (pinned.pack(0), pinned.pack(1));
    for (injury, bytes, frames) in pack.injuries() {
        pinned.mount_with(&pack, &bytes);
        let lost = pinned.lost();
        // The top page is the last.
        match frames.len() {
            0 => assert!(lost.is_empty(), "{injury}"),
            1 => assert!((1..250).contains(&lost.len()), "{injury}"),
            _ => assert_eq!(lost.len(), pinned.members.len(), "{injury}"),
        }
        if let Some(first) = lost.first() {
            let page = format!("pin `v1`: the page that lists {} names from {first} on cannot be read", lost.len());
            assert_has(&pinned.complaints(&pack, &bytes), &[&page, "nothing is freed"]);
            assert!(fs::read(&content.path).unwrap() == content.bytes);
            let listed = pinned.sandbox.sh(&format!("ls {PIN}")).fails(2, &["Input/output error"]).stdout;
            assert_eq!(listed.lines().count(), pinned.members.len() - lost.len(), "{injury}");
        }
        pinned.refresh_repairs_it();
    }
}

#[test]
fn wrong_bytes_under_a_right_checksum_are_not_served_once_verify_has_found_them() {
    let pinned = Pinned::new();
    let pack = pinned.pack(0);
    let (frame, header, _) = pack.frames[0].clone();
    let mut bytes = pack.flipped(frame.start).unwrap();
    for (checked, at) in [(frame.start..header, header + 24), (header..frame.end - 4, frame.end - 4)] {
        let checksum = crc32fast::hash(&bytes[checked]);
        bytes[at..at + 4].copy_from_slice(&checksum.to_le_bytes());
    }
    let bytes = Some(bytes);
    pinned.mount_with(&pack, &bytes);
    assert_has(&pinned.complaints(&pack, &bytes), &["an object's hash is wrong"]);
    assert_eq!(pinned.lost().len(), 1);
    pinned.refresh_repairs_it();
}

/// For scripts: `flip`, `cut_short` and `rm` each damage the file that they are given.
const INJURIES: &str = r#"
flip() { printf '\377' | dd of=$1 bs=1 seek=${2:-5} conv=notrunc status=none; }
cut_short() { truncate -s $(($(stat -c %s $1) / 2)) $1; }
start() { collectionfs mount d mnt --store store; }
"#;

#[test]
fn a_damaged_pin_keeps_all_that_it_might_hold_until_it_is_restored() {
    Sandbox::with(&[("d/a", "pinned")]).script(&format!(
        r#"{INJURIES} start; collectionfs pin mnt v1; echo later > d/a; collectionfs unmount mnt; cp -a store/roots roots
        flip_late() {{ flip $1 100; }}
        for injure in flip flip_late cut_short 'truncate -s 0'; do
            $injure store/roots/pin.*; start 2> said; same "$(grep -c upgrad said || true)" 0
            refused 'Input/output error' ls mnt/.collection/snapshots/v1
            refused 'pin `v1`: ' collectionfs verify mnt; refused 'nothing is freed' collectionfs gc mnt
            has "$(collectionfs status mnt)" 'the pin `v1` might need it'
            cp roots/pin.* store/roots; collectionfs verify mnt; collectionfs gc mnt
            same "$(cat mnt/.collection/snapshots/v1/a)" pinned; collectionfs unmount mnt
        done
        rm store/roots/pin.*; start; collectionfs verify mnt; refused 'No such file' ls mnt/.collection/snapshots/v1"#
    ));
}

#[test]
fn a_damaged_last_snapshot_costs_only_time() {
    Sandbox::with(&[("d/a", "a")]).script(&format!(
        r#"{INJURIES} start; collectionfs pin mnt v1
        for injure in flip cut_short rm; do
            collectionfs unmount mnt; $injure store/roots/last.*; start
            same "$(cat mnt/a mnt/.collection/snapshots/v1/a)" aa; collectionfs verify mnt; collectionfs gc mnt
        done"#
    ));
}

#[test]
fn a_store_that_has_lost_its_format_is_left_alone_and_told_the_fix() {
    Sandbox::with(&[("d/a", "a")]).script(&format!(
        r#"{INJURIES} start; collectionfs pin mnt v1
        with_the_lock() {{ rm -f $1 store/lock; }}
        for injure in flip cut_short rm with_the_lock; do
            collectionfs unmount mnt; $injure store/format; before=$(ls -lR --full-time store)
            refused 'store/format is damaged or missing' start; refused 'write `collectionfs store 3` in it' start
            same "$(ls -lR --full-time store)" "$before"
            echo 'collectionfs store 3' > store/format; start; same "$(cat mnt/.collection/snapshots/v1/a)" a
        done"#
    ));
}

#[test]
fn a_damaged_or_removed_lock_file_costs_nothing() {
    Sandbox::with(&[("d/a", "a")]).script(&format!(
        r#"{INJURIES} start; collectionfs pin mnt v1
        flip store/lock; collectionfs unmount mnt; start
        rm store/lock; collectionfs gc --store store; same "$(cat mnt/a)" a
        collectionfs unmount mnt; start; same "$(cat mnt/.collection/snapshots/v1/a)" a"#
    ));
}

#[test]
fn lost_dependencies_cost_no_member_and_refresh_repairs_them() {
    let config = "filters.f = { command = ['sh', '-c', 'echo >> runs; cat'], inputs = ['rules'] }
        collections.c.uri = 'd?stable=yes;filter=f'";
    let sandbox = Sandbox::with(&[("c.toml", config), ("d/a", "one"), ("d/b", "two")]);
    (0..100).for_each(|n| sandbox.write(format!("rules/{n}"), ""));
    // After the edit the members have the same bytes, so the only new content is a group of dependencies.
    let new_packs = sandbox.script(&format!(
        r#"{START}; ls mnt/c > /dev/null; ls store/packs/* > before; echo edited > rules/57
        collectionfs refresh mnt/c >&2; collectionfs pin mnt/c v1 >&2; collectionfs unmount mnt
        ls store/packs/* | grep -vFf before; : > runs"#
    ));
    let holds_content = |pack: &PackFile| pack.bytes[pack.frames[0].1 + 28] == 0;
    let packs = new_packs.lines().map(|name| PackFile::read(sandbox.path(name)));
    let [pack] = &Vec::from_iter(packs.filter(holds_content))[..] else { panic!("not one of {new_packs}") };
    fs::write(&pack.path, pack.flipped(pack.frames[0].0.start).unwrap()).unwrap();

    sandbox.script(&format!("{START}; diff -r d {PIN}"));
    let verified = sandbox.run(&["verify", "mnt"]).fails(13, &[]);
    let said = verified.stdout + &verified.stderr;
    assert!(said.contains("lacks 1 object") && !said.contains("cannot be read"), "{said}");
    sandbox.script(&format!(
        r#"collectionfs refresh mnt/c; collectionfs verify mnt; same "$(wc -l < runs)" 2
        collectionfs gc mnt; collectionfs unmount mnt
        {START}; collectionfs verify mnt; diff -r -x .collection d mnt/c; same "$(wc -l < runs)" 2"#
    ));
}
