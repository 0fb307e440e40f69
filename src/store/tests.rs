use proptest::prelude::*;

use triomphe::Arc as SlimArc;

use super::*;

fn put(store: &Store, contents: &[&[u8]]) -> Vec<SlimArc<Object>> {
    let batch = store.batch(0);
    let objects = contents.iter().map(|bytes| batch.put(bytes).unwrap()).collect();
    batch.commit().unwrap();
    objects
}

fn hold(store: &Store, name: &str, objects: &[SlimArc<Object>]) {
    let mut root = store.begin_root(0).unwrap();
    objects.iter().for_each(|object| root.add(b"record", Some(object)).unwrap());
    root.commit(name).unwrap();
}

fn read(store: &Store, object: &Object) -> Result<Vec<u8>> {
    store.read(object, 0, usize::MAX, &mut Vec::new()).map(<[u8]>::to_vec)
}

fn only_file(directory: PathBuf) -> PathBuf {
    let [name] = &file_names(&directory).unwrap()[..] else { panic!("not one file") };
    directory.join(name)
}

#[test]
fn no_flipped_byte_of_a_pack_is_served_or_costs_a_second_object() {
    let directory = tempfile::tempdir().unwrap();
    let contents: [&[u8]; 3] = [b"first", b"other", b"the third"];
    let store = Store::open(directory.path()).unwrap();
    hold(&store, "all", &put(&store, &contents));
    drop(store);
    let pack = only_file(directory.path().join("packs"));
    let sound = fs::read(&pack).unwrap();
    for at in 0..sound.len() {
        let mut damaged = sound.clone();
        damaged[at] ^= 0x05;
        fs::write(&pack, damaged).unwrap();
        let store = Store::open(directory.path()).unwrap();
        let objects = store.objects_of("all").unwrap();
        let served =
            objects.iter().zip(contents).filter_map(|(object, right)| Some((read(&store, object).ok()?, right)));
        assert_eq!(served.inspect(|(bytes, right)| assert_eq!(bytes, right)).count(), 2, "byte {at}");
    }
}

#[test]
fn a_damaged_root_is_refused_and_nothing_is_freed() {
    let directory = tempfile::tempdir().unwrap();
    let store = Store::open(directory.path()).unwrap();
    hold(&store, "all", &put(&store, &[b"kept"]));
    let root = only_file(directory.path().join("roots"));
    let sound = fs::read(&root).unwrap();
    for at in 0..sound.len() {
        let mut flipped = sound.clone();
        flipped[at] ^= 0x80;
        for damaged in [&flipped[..], &sound[..at]] {
            fs::write(&root, damaged).unwrap();
            assert_eq!(store.collect_garbage(Thoroughness::Complete).unwrap_err().kind(), crate::ErrorKind::Unstable);
        }
    }
    fs::write(&root, sound).unwrap();
    assert_eq!(read(&store, &store.objects_of("all").unwrap()[0]).unwrap(), b"kept");
}

#[test]
fn an_abandoned_batch_leaves_nothing() {
    let directory = tempfile::tempdir().unwrap();
    let store = Store::open(directory.path()).unwrap();
    store.batch(0).put(&[7; LARGE]).unwrap();
    for part in ["tmp", "packs"] {
        assert!(file_names(&directory.path().join(part)).unwrap().is_empty());
    }
}

#[test]
fn small_packs_are_merged() {
    let directory = tempfile::tempdir().unwrap();
    let store = Store::open(directory.path()).unwrap();
    let objects: Vec<_> = (0..40u8).flat_map(|byte| put(&store, &[&[byte]])).collect();
    store.collect_garbage(Thoroughness::Economical).unwrap();
    only_file(directory.path().join("packs"));
    (0..40u8).zip(objects).for_each(|(byte, object)| assert_eq!(read(&store, &object).unwrap(), [byte]));
}

proptest! {
    #![proptest_config(crate::testing::seeded(24))]

    #[test]
    fn any_range_reads_right_before_and_after_compaction(
        len in 0..3 * LargePack::PIECE, ranges in prop::collection::vec((0..4u64 << 20, 0..300_000usize), 20), large: bool,
    ) {
        let directory = tempfile::tempdir().unwrap();
        let store = Store::open(directory.path()).unwrap();
        let mut bytes = vec![0; len];
        blake3::Hasher::new().finalize_xof().fill(&mut bytes);
        let batch = store.batch(0);
        batch.put(b"garbage").unwrap();
        let object = if large {
            let mut pack = batch.begin_large().unwrap();
            bytes.chunks(LargePack::PIECE).for_each(|piece| pack.write(piece).unwrap());
            batch.put_large(pack).unwrap()
        } else {
            batch.put(&bytes).unwrap()
        };
        batch.commit().unwrap();
        for garbage in [true, false] {
            for &(offset, size) in &ranges {
                let from = len.min(offset as usize);
                let mut buffer = Vec::new();
                prop_assert!(store.read(&object, offset, size, &mut buffer).unwrap() == &bytes[from..len.min(from + size)]);
            }
            store.verify(&object).unwrap();
            prop_assert_eq!(store.collect_garbage(Thoroughness::Complete).unwrap() > 0, garbage);
        }
    }
}
