//! Tests of the store as a whole: damage, repair, garbage collection and large objects.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use collectionfs_common::error::Result;
use proptest::prelude::*;

use super::*;

/// A record that holds one object.
struct Holding(Object);

impl Record for Holding {
    type Totals = ();

    fn key(&self) -> &[u8] {
        self.0.hash.as_bytes()
    }

    fn object(&self) -> Option<Object> {
        Some(self.0)
    }

    fn encode(&self, value: Vec<u8>) -> postcard::Result<Vec<u8>> {
        Ok(value)
    }

    fn decode(slot: Slot) -> Option<Self> {
        slot.object.map(Self)
    }
}

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// Puts each group in a frame of its own, and pins them all.
fn pin(store: &Arc<Store>, name: &str, groups: &[&[&[u8]]]) {
    let (batch, mut records) = (store.batch(0), Vec::new());
    for group in groups {
        records.extend(group.iter().map(|bytes| batch.put(bytes).map(Holding)));
        batch.flush().unwrap();
    }
    let table = TableBuilder::build(&batch, records).unwrap();
    batch.commit().unwrap();
    store.write_root(&format!("{PIN}key.{name}"), &[table.top().unwrap().page], b"", 0, Existing::Replace).unwrap();
}

fn read(store: &Store, bytes: &[u8]) -> Result<()> {
    store.read(&Object::of(bytes), 0, usize::MAX, &mut Vec::new()).map(|read| assert!(read == bytes))
}

fn files(directory: &Path, part: &str) -> Vec<PathBuf> {
    fs::read_dir(directory.join(part)).unwrap().map(|entry| entry.unwrap().path()).collect()
}

fn pack_with(directory: &Path, bytes: &[u8]) -> PathBuf {
    files(directory, "packs")
        .into_iter()
        .find(|pack| memchr::memmem::find(&fs::read(pack).unwrap(), bytes).is_some())
        .unwrap()
}

#[test]
fn no_damaged_byte_is_served_or_costs_a_second_frame_or_lets_gc_lose_a_pin() {
    let directory = tempfile::tempdir().unwrap();
    let groups: [&[&[u8]]; 2] = [&[b"first", b"its neighbour"], &[b"apart"]];
    pin(&Store::open(directory.path()).unwrap(), "all", &groups);
    let all = [files(directory.path(), "packs"), files(directory.path(), "roots")].concat();
    let sound: Vec<_> = all.iter().map(|path| (path, fs::read(path).unwrap())).collect();
    for (path, bytes) in &sound {
        for at in (0..bytes.len()).step_by(3) {
            let mut flipped = bytes.clone();
            flipped[at] ^= 0x05;
            for (damaged, most_lost) in [(&flipped[..], 1), (&bytes[..at], 2)] {
                fs::write(path, damaged).unwrap();
                let store = Store::open(directory.path()).unwrap();
                let lost = groups.iter().filter(|group| group.iter().any(|bytes| read(&store, bytes).is_err())).count();
                assert!(lost <= most_lost, "byte {at}");
                assert!(lost == 0 || !store.verify().unwrap().damage.is_empty());
                let _ = store.collect_garbage(Thoroughness::Complete);
                drop(store);
                if path.exists() {
                    fs::write(path, bytes).unwrap();
                }
                assert!(Store::open(directory.path()).unwrap().verify().unwrap().damage.is_empty(), "byte {at}");
                files(directory.path(), "packs").iter().for_each(|pack| fs::remove_file(pack).unwrap());
                sound.iter().for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
            }
        }
    }
}

#[test]
fn compaction_keeps_a_repair_whichever_copy_it_meets_first() {
    for _ in 0..8 {
        let directory = tempfile::tempdir().unwrap();
        let kept: &[&[u8]] = &[b"to be repaired", b"sound"];
        pin(&Store::open(directory.path()).unwrap(), "all", &[&kept[..1], &kept[1..]]);
        let pack = pack_with(directory.path(), kept[0]);
        fs::write(&pack, [b"T", &fs::read(&pack).unwrap()[1..]].concat()).unwrap();
        let store = Store::open(directory.path()).unwrap();
        assert!(read(&store, kept[0]).unwrap_err().is_damage());
        assert!(store.collect_garbage(Thoroughness::Complete).unwrap_err().is_damage());
        pin(&store, "all", &[kept]);
        drop(store);

        // After a restart nothing says which copy is the damaged one.
        let store = Store::open(directory.path()).unwrap();
        store.collect_garbage(Thoroughness::Complete).unwrap();
        drop(store);
        let store = Store::open(directory.path()).unwrap();
        kept.iter().for_each(|bytes| read(&store, bytes).unwrap());
        assert!(store.verify().unwrap().damage.is_empty());
    }
}

#[test]
fn what_a_batch_found_in_the_store_outlasts_a_collection_of_garbage() {
    let directory = tempfile::tempdir().unwrap();
    let store = Store::open(directory.path()).unwrap();
    pin(&store, "all", &[&[b"garbage by now"]]);
    store.remove_root("pin.key.all").unwrap();
    let batch = store.batch(0);
    let object = batch.put(b"garbage by now").unwrap();
    store.collect_garbage(Thoroughness::Complete).unwrap();
    let guard = store.guard(object);
    drop(batch);
    store.collect_garbage(Thoroughness::Complete).unwrap();
    read(&store, b"garbage by now").unwrap();
    drop(guard);
    store.collect_garbage(Thoroughness::Complete).unwrap();
    assert_eq!((store.size(), files(directory.path(), "packs").len()), (0, 0));
}

#[test]
fn what_is_held_stays_readable_while_garbage_is_collected_beside_it() {
    let directory = tempfile::tempdir().unwrap();
    let store = Store::open(directory.path()).unwrap();
    // Few enough that each is often garbage when it is put again.
    let objects: Vec<_> = (0..12).map(|seed| noise(seed, 3000)).collect();
    let write_and_read = |seed: u64| {
        let mut held = std::collections::VecDeque::new();
        for choices in noise(seed, 300).chunks(2) {
            let chosen: Vec<_> = choices.iter().map(|&choice| &objects[usize::from(choice) % objects.len()]).collect();
            let batch = store.batch(0);
            let table = TableBuilder::build(&batch, chosen.iter().map(|bytes| batch.put(bytes).map(Holding))).unwrap();
            if choices[0] % 8 > 0 {
                batch.commit().unwrap();
                held.push_front((table, chosen));
            }
            drop(batch);
            held.truncate(2);
            for (table, chosen) in &held {
                assert!(table.is_sound().unwrap() && chosen.iter().all(|bytes| store.is_sound(&Object::of(bytes))));
                chosen.iter().for_each(|bytes| read(&store, bytes).unwrap());
            }
        }
    };
    std::thread::scope(|scope| {
        let writers = [1, 2].map(|seed| scope.spawn(move || write_and_read(seed)));
        while !writers.iter().all(|writer| writer.is_finished()) {
            store.collect_garbage(Thoroughness::Complete).unwrap();
        }
    });
    assert!(!store.has_seen_damage());
}

#[test]
fn no_position_wraps_around_to_a_cell() {
    let batch = Store::in_memory().batch(0);
    let table = TableBuilder::build(&batch, [b"a", b"b", b"c"].map(|bytes| batch.put(bytes).map(Holding))).unwrap();
    assert!(table.cell_near(u64::MAX, table.cell(2).unwrap().ok()).is_none());
}

#[test]
fn an_abandoned_batch_leaves_nothing() {
    let directory = tempfile::tempdir().unwrap();
    let store = Store::open(directory.path()).unwrap();
    let object = store.batch(0).put(&noise(0, 3 << 20)).unwrap();
    assert!(!store.is_sound(&object));
    assert!(["tmp", "packs"].iter().all(|part| files(directory.path(), part).is_empty()));
}

#[test]
fn small_packs_are_merged() {
    let directory = tempfile::tempdir().unwrap();
    let store = Store::open(directory.path()).unwrap();
    (0..40u8).for_each(|byte| pin(&store, &byte.to_string(), &[&[&[byte]]]));
    store.collect_garbage(Thoroughness::Economical).unwrap();
    assert_eq!(files(directory.path(), "packs").len(), 2);
    (0..40u8).for_each(|byte| read(&store, &[byte]).unwrap());
}

#[test]
fn an_insertion_in_a_large_object_costs_a_few_chunks() {
    let (store, bytes) = (Store::in_memory(), noise(0, 24 << 20));
    let batch = store.batch(0);
    batch.put(&bytes).unwrap();
    let (before, edited) = (store.size(), [&bytes[..9_000_000], b"inserted", &bytes[9_000_000..]].concat());
    batch.put(&edited).unwrap();
    batch.flush().unwrap();
    read(&store, &edited).unwrap();
    assert!(store.size() - before < 2 << 20, "{} more", store.size() - before);
}

#[test]
fn an_object_with_more_chunks_than_one_list_takes_is_read_anywhere() {
    let (store, block) = (Store::in_memory(), noise(0, 700_001));
    let (batch, blocks) = (store.batch(0), 600);
    let stream = (0..blocks).fold(Box::new(std::io::empty()) as Box<dyn std::io::Read>, |before, _| {
        Box::new(std::io::Read::chain(&block[..], before))
    });
    let object = batch.put_large(stream).unwrap();
    batch.flush().unwrap();
    let mut lists = 0;
    let count = &mut |part| Ok(matches!(part, read::Part::List(_))).map(|is_list| lists += u32::from(is_list));
    store.parts(&object, &(0..object.len), count).unwrap();
    assert!(lists > 2, "{lists} lists");
    for number in [0, 399, blocks - 1] {
        assert!(store.read(&object, number * block.len() as u64, block.len(), &mut Vec::new()).unwrap() == block);
    }
}

proptest! {
    #![proptest_config(collectionfs_testing::seeded(24))]

    #[test]
    fn any_range_reads_right_before_and_after_compaction(
        len in prop_oneof![0..300_000usize, 0..4usize << 20], period in prop_oneof![Just(1000), Just(4usize << 20)],
        ranges in prop::collection::vec((0..4u64 << 20, 0..1_500_000usize), 20),
    ) {
        let directory = tempfile::tempdir().unwrap();
        let store = Store::open(directory.path()).unwrap();
        let bytes: Vec<u8> = noise(1, period.min(len)).into_iter().cycle().take(len).collect();
        let batch = store.batch(0);
        batch.put(&noise(2, 1000)).unwrap();
        let object = batch.put(&bytes).unwrap();
        let _guard = store.guard(object);
        batch.commit().unwrap();
        drop(batch);
        for has_garbage in [true, false] {
            for &(offset, size) in &ranges {
                let (from, mut buffer) = (len.min(offset as usize), Vec::new());
                prop_assert!(store.read(&object, offset, size, &mut buffer).unwrap() == &bytes[from..len.min(from + size)]);
            }
            prop_assert!(store.verify().unwrap().damage.is_empty());
            prop_assert_eq!(store.collect_garbage(Thoroughness::Complete).unwrap() > 0, has_garbage);
        }
    }
}
