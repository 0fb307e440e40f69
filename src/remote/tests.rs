//! Tests that forged and damaged remotes are refused, and never give a wrong byte.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use collectionfs_common::error::Result;
use collectionfs_common::files::Timestamp;
use collectionfs_store::{Object, Store, TableBuilder};
use collectionfs_transport::storage::PutIf;
use collectionfs_xml::Kind;
use proptest::prelude::*;
use url::Url;

use super::format::{IDS, NAMES};
use super::*;
use crate::capture::Progress;
use crate::local::Access;
use crate::resolve::Environment;
use crate::snapshot::{
    Content, Document, Ingredients, Locator, Media, Member, OptionsHash, Permissions, Provenance, Row, Snapshot,
};
use crate::uri::Layout;

fn remote_at(directory: &Path) -> Remote {
    let url = Url::parse(&format!("snapshot+file://{}", directory.display())).unwrap();
    Remote::new(&url, &Environment::default()).unwrap()
}

/// Pushes members as they are given: each with its path, its bytes, and the size that it claims.
fn push(remote: &Remote, name: &str, members: &[(&str, &[u8], usize)]) -> Snapshot {
    let batch = Store::in_memory().batch(0);
    let row = |&(path, bytes, len): &(&str, &[u8], usize)| {
        let document = Document {
            content: Content::Stored(Object { len: len as u64, ..batch.put(bytes)? }),
            media: Media { kind: Kind::Binary, media_type: "application/octet-stream".into() },
            modified: Timestamp::default(),
            access: Access::ours(0o444),
            locator: Locator::None,
            options_hash: OptionsHash::default(),
        };
        Ok(Row { name: path.as_bytes().into(), outcome: Ok(document), provenance: Provenance::default() })
    };
    let rows = &TableBuilder::build(&batch, members.iter().map(row)).unwrap();
    let (permissions, taken) = (&Permissions::private(), Timestamp::default());
    let ingredients = Ingredients {
        rows,
        layout: Layout::Tree,
        extension: None,
        from_directory: true,
        skipped: Vec::new(),
        permissions,
        copied: true,
        taken,
    };
    let snapshot = Snapshot::assemble(&batch, &ingredients, None).unwrap();
    batch.commit().unwrap();
    remote.push(&snapshot, name, &PushOptions { replace: true, message: None }, &Progress::default()).unwrap();
    snapshot
}

/// The bytes of each member.
fn read(remote: &Remote, name: &str) -> Result<Vec<Result<Vec<u8>>>> {
    let environment = Environment::default();
    let snapshot = RemoteReader::new(remote.clone(), Arc::default(), Arc::default()).open(name, None, &environment)?;
    let bytes = |member: Member| member.document.read(snapshot.store(), 0, usize::MAX, &mut Vec::new()).map(Vec::from);
    snapshot.members().map(|member| member.map(bytes)).collect()
}

#[test]
fn a_name_that_could_leave_the_collection_is_refused() {
    for path in ["../x", "a/./b", "a/..", "a\0b", &["deep"; 300].join("/")] {
        let directory = tempfile::tempdir().unwrap();
        let remote = remote_at(directory.path());
        push(&remote, "v1", &[(path, b"x", 1)]);
        assert!(read(&remote, "v1").unwrap_err().is_damage(), "{path}");
    }
}

#[test]
fn a_size_that_is_not_the_members_is_refused() {
    let directory = tempfile::tempdir().unwrap();
    let remote = remote_at(directory.path());
    push(&remote, "v1", &[("a", b"abc", 3), ("longer", b"abc", 5), ("shorter", b"abc", 2)]);
    assert_eq!(read(&remote, "v1").unwrap().iter().map(Result::is_ok).collect::<Vec<_>>(), [true, false, false]);
}

#[test]
fn a_server_cannot_give_other_members_for_an_id() {
    let directory = tempfile::tempdir().unwrap();
    let remote = remote_at(directory.path());
    let id = push(&remote, "right", &[("a", b"right", 5)]).id().unwrap();
    push(&remote, "wrong", &[("a", b"wrong", 5)]);
    assert_eq!(read(&remote, &id.to_hex()).unwrap()[0].as_deref(), Ok(&b"right"[..]));

    // All of another snapshot, and then only the table that lookups use, under the right id.
    let [right, wrong] = ["right", "wrong"].map(|name| remote.root(name).unwrap().root);
    let (right_bytes, wrong_bytes) = (right.seal(), wrong.seal());
    let [right_page, wrong_page] = [&right, &wrong].map(|root| root.outline.top_pages()[0].hash);
    let by_path = memchr::memmem::find_iter(&right_bytes, right_page.as_bytes()).nth(1).unwrap();
    let mut spliced = right_bytes[..right_bytes.len() - 32].to_vec();
    spliced[by_path..by_path + 32].copy_from_slice(wrong_page.as_bytes());
    spliced.extend(blake3::hash(&spliced).as_bytes());
    let mut claiming = remote.decode_root(NAMES, &wrong_bytes).unwrap();
    claiming.outline.id = id;
    for forged in [wrong_bytes, claiming.seal(), spliced] {
        remote.storage.put(&format!("{IDS}{id}"), &forged, PutIf::Always).unwrap();
        assert!(read(&remote, &id.to_hex()).unwrap_err().message().contains("does not give the id"));
    }
}

#[test]
fn a_reader_fetches_no_byte_twice_though_its_requests_end_inside_frames() {
    let (directory, mut bytes) = (tempfile::tempdir().unwrap(), vec![0; 3_000_000]);
    blake3::Hasher::new().finalize_xof().fill(&mut bytes);
    let remote = remote_at(directory.path());
    push(&remote, "v1", &[("large", &bytes, bytes.len())]);
    let stats = Arc::<ReadStats>::default();
    let reader = RemoteReader::new(remote, Arc::default(), stats.clone());
    let snapshot = reader.open("v1", None, &Environment::default()).unwrap();
    let document = snapshot.find_member(b"large").unwrap().unwrap().document;
    assert!(document.read(snapshot.store(), 0, usize::MAX, &mut Vec::new()).unwrap() == bytes);
    let in_remote: u64 = files_below(directory.path()).iter().map(|file| file.metadata().unwrap().len()).sum();
    assert!(stats.fetched_bytes() <= in_remote, "{} of {in_remote}", stats.fetched_bytes());
}

/// Pushes 600 members whose bytes depend on `version`, and one that is large enough to be chunked.
fn push_version(remote: &Remote, version: u32) {
    let mut members: Vec<_> = (0..600).map(|n| (format!("{n:04}"), format!("{version} {n}").into_bytes())).collect();
    members.push(("large".into(), version.to_le_bytes().repeat(300_000)));
    let members: Vec<_> = members.iter().map(|(path, bytes)| (&path[..], &bytes[..], bytes.len())).collect();
    push(remote, "nightly", &members);
}

#[test]
fn a_follower_forgets_the_locations_of_snapshots_that_nothing_holds() {
    let directory = tempfile::tempdir().unwrap();
    let (remote, environment) = (remote_at(directory.path()), Environment::default());
    let reader = RemoteReader::new(remote.clone(), Arc::default(), Arc::default());
    let follow = |version| {
        push_version(&remote, version);
        let snapshot = reader.open("nightly", None, &environment).unwrap();
        snapshot.check_pages().unwrap();
        snapshot
    };
    let held = follow(0);
    let for_one = reader.supplier.locations.lock().len();
    // An open file holds its page alone.
    let (member, _guard) = {
        let snapshot = follow(1);
        let member = snapshot.find_member(b"0300").unwrap().unwrap();
        let guard = snapshot.store().guard_page(member.cell.leaf);
        (member, guard)
    };
    (2..14).for_each(|version| drop(follow(version)));
    assert!(reader.supplier.locations.lock().len() < 8 * for_one);

    let bytes = |member: &Member| member.document.read(held.store(), 0, 100, &mut Vec::new()).unwrap().to_vec();
    assert_eq!(bytes(&member), b"1 300");
    assert_eq!(bytes(&held.find_member(b"0599").unwrap().unwrap()), b"0 599");
}

#[test]
fn members_that_were_looked_up_are_found_after_their_packs_are_replaced() {
    let directory = tempfile::tempdir().unwrap();
    let (remote, environment) = (remote_at(&directory.path().join("remote")), Environment::default());
    let reader = RemoteReader::new(remote.clone(), Arc::default(), Arc::default());
    push_version(&remote, 7);
    let snapshot = reader.open("nightly", None, &environment).unwrap();
    let members: Vec<Member> = snapshot.members().map(Result::unwrap).collect();

    // The same members go into other packs, since an earlier push has some of them.
    fs::remove_dir_all(directory.path().join("remote")).unwrap();
    push(&remote, "other", &[("a", b"7 0", 3)]);
    push_version(&remote, 7);
    reader.open("nightly", None, &environment).unwrap();
    for member in members.iter().rev() {
        let bytes = member.document.read(snapshot.store(), 0, usize::MAX, &mut Vec::new()).map(Vec::from).unwrap();
        assert_eq!(blake3::hash(&bytes), *member.document.content.hash());
    }
}

fn files_below(directory: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> =
        paths.flat_map(|path| if path.is_dir() { files_below(&path) } else { vec![path] }).collect();
    files.retain(|file| !file.ends_with(".lock"));
    files.sort_by_key(|file| file.metadata().unwrap().len());
    files
}

proptest! {
    #![proptest_config(collectionfs_testing::seeded(64))]

    #[test]
    fn no_flipped_or_cut_file_gives_a_wrong_byte(file: prop::sample::Index, at: prop::sample::Index, cut: bool) {
        let directory = tempfile::tempdir().unwrap();
        let (remote, mut large) = (remote_at(directory.path()), vec![0; 1_200_000]);
        blake3::Hasher::new().finalize_xof().fill(&mut large);
        let members: [(&str, &[u8], usize); 3] = [("a", b"small", 5), ("empty", b"", 0), ("large", &large, large.len())];
        push(&remote, "v1", &members);
        let file = file.get(&files_below(directory.path())).clone();
        let mut bytes = fs::read(&file).unwrap();
        let at = at.index(bytes.len());
        if cut { bytes.truncate(at) } else { bytes[at] ^= 1 }
        fs::write(file, bytes).unwrap();
        let read = read(&remote, "v1").unwrap_or_default();
        let is_whole = read.iter().flatten().count() == members.len();
        for (found, (_, right, _)) in read.into_iter().zip(members) {
            prop_assert!(found.map_or_else(|error| error.is_damage(), |found| found == right));
        }
        prop_assert!(is_whole || !remote.verify_all(&Environment::default()).unwrap().damage.is_empty());
    }
}
