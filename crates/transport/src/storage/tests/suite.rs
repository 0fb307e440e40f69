//! What holds for every kind of storage.

use std::time::SystemTime;

use rayon::prelude::*;

use super::*;

/// Bytes in which no range looks like another.
pub fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().finalize_xof().fill(&mut bytes);
    bytes
}

pub fn reads(writer: &dyn Storage, reader: &dyn Storage) {
    assert_eq!(bytes_of(reader, "packs/large").unwrap(), None);
    assert_eq!(reader.get_range("packs/large", 0..5).unwrap(), None);
    let large = noise(3 << 20);
    for (name, bytes) in [("packs/large", &large[..]), ("empty", b""), ("a b+c%41&é?#=/x", b"odd")] {
        assert!(writer.put(name, bytes, PutIf::Always).unwrap());
        assert!(reader.get(name, bytes.len() as u64, Freshness::Cached).unwrap().unwrap().bytes == bytes, "{name}");
    }
    let end = large.len() as u64;
    assert!(
        !refused(reader.get("packs/large", end - 1, Freshness::Cached), &["packs/large", "larger than"]).may_pass()
    );
    let ranges =
        [0..1, 5..5, 7..70_000, 0..end, end - 9..end, end - 9..end + 9, end..end + 1, end + 5..u64::MAX, 9..u64::MAX];
    ranges.into_par_iter().for_each(|range| {
        let expected = &large[range.start.min(end) as usize..range.end.min(end) as usize];
        let found = reader.get_range("packs/large", range.clone()).unwrap().unwrap();
        assert!(found == expected, "{range:?} gave {} bytes", found.len());
    });
    assert_eq!(reader.get_range("empty", 0..9).unwrap(), Some(Vec::new()));
    for name in ["../a", "/a", "a//b", "a/", "", ".lock", "a\nb"] {
        refused(bytes_of(reader, name), &["is no name"]);
        refused(writer.put(name, b"", PutIf::Always), &["is no name"]);
        refused(writer.delete(name), &["is no name"]);
    }
}

/// The prefix of `sibling` starts with that of `storage`.
pub fn writes(storage: &dyn Storage, sibling: &dyn Storage) {
    assert_eq!(names_in(storage, "").unwrap(), [""; 0]);
    sibling.put("packs/other", b"", PutIf::Always).unwrap();
    let names = ["names/ a+b%2B&<é ", "packs/a/1", "packs/ab", "packs/b", "packs2"];
    names.iter().for_each(|name| assert!(storage.put(name, b"old", PutIf::Always).unwrap()));
    assert_eq!(names_in(storage, "").unwrap(), names);
    assert_eq!(names_in(storage, "packs/").unwrap(), names[1..4]);
    assert_eq!(names_in(storage, "packs/a").unwrap(), names[1..3]);
    assert_eq!(names_in(storage, "none/").unwrap(), [""; 0]);

    let version = || storage.get("packs/b", 9, Freshness::Current).unwrap().unwrap().version.unwrap();
    let old = version();
    storage.put("packs/b", b"newer", PutIf::Always).unwrap();
    assert_ne!(version(), old);
    let stopped = storage.list("packs/b", &mut |FileInfo { name, size, modified, .. }| {
        assert_eq!((name.as_str(), size), ("packs/b", 5));
        assert!(modified > SystemTime::now() - Duration::from_secs(3600));
        Err(Error::other("enough"))
    });
    refused(stopped, &["enough"]);

    for _ in 0..2 {
        storage.delete("packs/b").unwrap();
        assert_eq!(bytes_of(storage, "packs/b").unwrap(), None);
    }
    assert_eq!(names_in(storage, "packs/").unwrap(), names[1..3]);
}

pub fn conditions(storage: &dyn Storage, writers: u8) {
    assert_eq!(honoured(storage), [true; 2]);
    // Of racing writers exactly one wins, and its bytes stay.
    let race = |round: u8, condition: PutIf<'_>| {
        let winners: Vec<u8> = std::thread::scope(|scope| {
            let put = |writer| storage.put("names/v1", &[round, writer], condition).unwrap().then_some(writer);
            let writers: Vec<_> = (0..writers).map(|writer| scope.spawn(move || put(writer))).collect();
            writers.into_iter().filter_map(|writer| writer.join().unwrap()).collect()
        });
        let WholeFile { bytes, version } = storage.get("names/v1", 2, Freshness::Current).unwrap().unwrap();
        assert_eq!(bytes, [&[round], &winners[..]].concat());
        version.unwrap()
    };
    let first = race(1, PutIf::Absent);
    let second = race(2, PutIf::Version(&first));
    assert!(!storage.put("names/v1", b"late", PutIf::Version(&first)).unwrap());
    storage.delete("names/v1").unwrap();
    assert!(!storage.put("names/v1", b"late", PutIf::Version(&second)).unwrap());
    assert_eq!(names_in(storage, SCRATCH).unwrap(), [""; 0]);
}
