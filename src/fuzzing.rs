//! For each format that we parse ourselves, a function that takes any bytes and panics only on a
//! bug. The targets in `.fuzz/` call them, and so do the property tests below.

use collectionfs_common::limits::Limits;
use collectionfs_store::{Table, Thoroughness};
use url::Url;

use crate::capture::SourceIndex;
use crate::config::Config;
use crate::daemon::protocol::{self, ControlRequest, MAX_REQUEST_LEN};
use crate::snapshot::{Child, Content, DirectoryOffset, List, Row, Snapshot};
use crate::uri::{CollectionUri, Options};

fn base() -> Url {
    Url::parse("file:///base/c.xml").expect("a constant")
}

/// A collection URI. What it resolves to resolves to itself.
pub fn uri(bytes: &[u8]) {
    if let Ok(uri) = CollectionUri::parse(&String::from_utf8_lossy(bytes), Some(&base()))
        && let Some(path) = collectionfs_common::uri::file_path(&uri.source)
    {
        let again = CollectionUri::parse(&collectionfs_common::uri::file_uri(&path), None).expect("our own URI");
        let plain = !path.components().any(|part| part == std::path::Component::ParentDir);
        assert!(!plain || collectionfs_common::uri::file_path(&again.source) == Some(path));
    }
}

/// A pattern, a newline, and a name to try it on.
pub fn pattern(bytes: &[u8]) {
    let mut parts = bytes.splitn(2, |&byte| byte == b'\n');
    let (pattern, name) = (String::from_utf8_lossy(parts.next().unwrap_or_default()), parts.next().unwrap_or_default());
    for keyword in ["select", "match"] {
        let mut options = Options::default();
        let _ = options.set(keyword, &pattern, None).and_then(|()| options.selects(name).and(options.excludes(name)));
    }
}

/// A catalog.
pub fn catalog(bytes: &[u8]) {
    let limits = Limits { entity_expansion: 1 << 20, ..Limits::default() };
    let _ = crate::resolve::parse_catalog(bytes, None, &base(), &limits, |url| {
        assert!(url.fragment().is_none());
        Ok(())
    });
}

/// What a resolver command prints.
pub fn resolver_output(bytes: &[u8]) {
    let _ = crate::resolve::parse_resolver_output(bytes, 1 << 16, |_| Ok(()));
}

/// A request on the control socket. One that is understood is sent as itself.
pub fn control_message(mut bytes: &[u8]) {
    if let Ok(request) = protocol::receive::<ControlRequest>(&mut bytes, MAX_REQUEST_LEN) {
        let mut line = Vec::new();
        protocol::send(&mut line, &request).expect("memory");
        assert_eq!(protocol::receive::<ControlRequest>(&mut &line[..], u64::MAX).ok(), Some(request));
    }
}

/// The bytes of a root, and of a pack, in a store of format 1. They get a right checksum, so that
/// the records are read, and whatever the upgrade makes of them must be readable or fail cleanly.
pub fn store_records(bytes: &[u8]) {
    use_store(bytes, "1-2.pack", bytes);
}

/// The name of the pack of [`store_files`], whose mark is `MARK`.
const PACK: &str = "4d41524b4d41524b0000000000000000.pack";
const MARK: &[u8] = b"MARKMARK";

/// A `u16` length, a root of that length without its checksum, and a pack, of format 2. Every
/// checksum is made right, so that trailers, frames, chunk lists, pages and rows are all decoded.
/// Gives the number of members that could be read.
pub fn store_files(bytes: &[u8]) -> usize {
    let Some((len, rest)) = bytes.split_first_chunk() else { return 0 };
    let (root, pack) = rest.split_at(rest.len().min(u16::from_le_bytes(*len).into()));
    let mut pack = pack.to_vec();
    let headers: Vec<usize> = memchr::memmem::find_iter(&pack, MARK).collect();
    headers.into_iter().for_each(|header| _ = mend_frame(&mut pack, header));
    mend_trailer(&mut pack);
    use_store(root, PACK, &pack)
}

/// The little-endian number of `len` bytes at `offset`.
fn number(bytes: &[u8], offset: usize, len: usize) -> Option<usize> {
    Some(bytes.get(offset..)?.get(..len)?.iter().rev().fold(0, |number, &byte| number << 8 | usize::from(byte)))
}

fn mend_frame(pack: &mut [u8], header: usize) -> Option<()> {
    let end = header + 30 + 36 * number(pack, header + 8, 4)?;
    let payload = pack.get(number(pack, header + 12, 8)?..).and_then(|rest| rest.get(..number(pack, header + 20, 4)?));
    let checksum = crc32fast::hash(payload.unwrap_or_default());
    let (checked, own_checksum) = pack.get_mut(header..end + 4)?.split_last_chunk_mut()?;
    checked[24..28].copy_from_slice(&checksum.to_le_bytes());
    *own_checksum = crc32fast::hash(checked).to_le_bytes();
    Some(())
}

fn mend_trailer(pack: &mut [u8]) -> Option<()> {
    let (checked, checksum) = pack.split_last_chunk_mut()?;
    let footer = checked.len().checked_sub(9)?;
    let start = footer.checked_sub(number(checked, footer + 1, 8)?)?;
    *checksum = crc32fast::hash(&[MARK, &checked[start..]].concat()).to_le_bytes();
    Some(())
}

/// Does all that a mount does with a store of one pin and one pack. Gives the members that it could read.
fn use_store(root: &[u8], pack_name: &str, pack: &[u8]) -> usize {
    const MAX_COUNT: usize = 1000;
    let directory = tempfile::tempdir().expect("a temporary directory");
    let root = [root, blake3::hash(root).as_bytes()].concat();
    let files: [(&str, &[u8]); 3] =
        [("format", b"collectionfs store 2\n"), ("roots/pin.0.a", &root), (&format!("packs/{pack_name}"), pack)];
    for (name, contents) in files {
        let path = directory.path().join(name);
        path.parent().map(std::fs::create_dir_all);
        std::fs::write(path, contents).expect("a temporary file");
    }
    let store = crate::upgrade::open_store(directory.path(), &mut || ()).expect("damage is no reason not to open");
    let (mut readable, mut buffer) = (0, Vec::new());
    if let Ok(Some(snapshot)) = Snapshot::load(&store, "pin.0.a", false) {
        for member in snapshot.members().take(MAX_COUNT).flatten() {
            let _ = (snapshot.find(member.path()), member.identity(), member.cell.record::<Row>());
            List::Manifest.write("..", member.path(), &member.document, &mut buffer);
            if let Content::Stored(object) = member.document.content {
                readable += usize::from(store.read(&object, object.len / 2, 1 << 20, &mut buffer).is_ok());
            }
        }
        let mut directories = vec![snapshot.top()];
        for _ in 0..20 {
            let Some(directory) = directories.pop() else { break };
            let mut children = snapshot.children(&directory, DirectoryOffset::default());
            for child in std::iter::from_fn(|| children.next_child().ok()?).take(MAX_COUNT) {
                if let Child::Directory(below) = child {
                    directories.push(below);
                }
            }
        }
        let _ = (snapshot.summary(), snapshot.problems(), SourceIndex::new(&snapshot.orders().in_order));
        let _ = Table::new(&store, None).diff(&snapshot.orders().by_path, true, &|_| Ok(()), |_, _| Ok(()));
    }
    crate::collection::verify(&store, &[], crate::collection::LOG_WARNING)
        .expect("damage is reported, and is no failure");
    assert!(store.collect_garbage(Thoroughness::Complete).err().is_none_or(|error| error.is_damage()));
    readable
}

/// A configuration file.
pub fn configuration(bytes: &[u8]) {
    let _ = Config::parse(bytes, "/base/c.toml".as_ref(), None);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::Index;

    use super::*;

    /// A sound sample with a few bytes replaced, inserted or removed.
    fn damaged(sample: impl AsRef<[u8]>) -> impl Strategy<Value = Vec<u8>> {
        let sample = sample.as_ref().to_vec();
        prop::collection::vec((any::<Index>(), 0..2usize, any::<Option<u8>>()), 0..4).prop_map(move |edits| {
            let mut bytes = sample.clone();
            for (at, removed, inserted) in edits {
                let at = at.index(bytes.len());
                bytes.splice(at..at + removed, inserted);
            }
            bytes
        })
    }

    /// The records of the kept store's first pin, without their checksum.
    fn root() -> Vec<u8> {
        let roots = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/store-1/roots")).unwrap();
        let bytes = std::fs::read(roots.map(|root| root.unwrap().path()).max().unwrap()).unwrap();
        bytes[..bytes.len() - blake3::OUT_LEN].into()
    }

    /// An input for [`store_files`] in its parts: a pin of the kept store of format 2, each of that
    /// store's frames with its pages not compressed, and a trailer.
    fn parts(pin: &str) -> Vec<Vec<u8>> {
        let store = std::path::Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/store-2"));
        let root = std::fs::read(store.join("roots").join(pin)).unwrap();
        let root = &root[..root.len() - blake3::OUT_LEN];
        let (mut parts, mut list, mut size) =
            (vec![[&(root.len() as u16).to_le_bytes(), root].concat()], Vec::new(), 0);
        let mut packs: Vec<_> = store.join("packs").read_dir().unwrap().map(|pack| pack.unwrap().path()).collect();
        packs.sort();
        for path in packs {
            let mark = u64::from_str_radix(&path.file_name().unwrap().to_str().unwrap()[..16], 16).unwrap();
            let pack = std::fs::read(path).unwrap();
            for at in memchr::memmem::find_iter(&pack, &mark.to_be_bytes()) {
                let field = |offset, len| number(&pack, at + offset, len).unwrap();
                let mut header = pack[at..at + 34 + 36 * field(8, 4)].to_vec();
                let mut payload = pack[field(12, 8)..][..field(20, 4)].to_vec();
                if header[28..30] == [1, 1] {
                    (payload, header[29]) = (zstd::decode_all(&payload[..]).unwrap(), 0);
                }
                let len = (payload.len() as u32).to_le_bytes();
                header.splice(..24, [MARK, &header[8..12], &u64::to_le_bytes(size), &len].concat());
                list.extend([&(size + payload.len() as u64).to_le_bytes()[..], &len, &header[8..12]].concat());
                list.extend(header[30..].chunks_exact(36).flat_map(|entry| &entry[..8]));
                size += (payload.len() + header.len()) as u64;
                parts.extend([payload, header]);
            }
        }
        parts.push([&list[..], &[0], &(list.len() as u64).to_le_bytes(), &[0; 4]].concat());
        parts
    }

    const PINS: [(&str, usize); 2] = [("pin.0c27605905f19b04.one", 156), ("pin.ede7babbd320e3cb.one", 5)];

    /// With `FUZZ_CORPUS`, it leaves the samples in that directory for the fuzzer to start from.
    #[test]
    fn the_samples_of_format_2_are_read_whole() {
        for (pin, members) in PINS {
            let parts = parts(pin);
            assert_eq!(store_files(&parts.concat()), members);
            if let Some(corpus) = std::env::var_os("FUZZ_CORPUS") {
                std::fs::write(std::path::Path::new(&corpus).join(pin), parts.concat()).unwrap();
            }
        }
    }

    proptest! {
        #![proptest_config(collectionfs_testing::seeded(256))]

        #[test]
        fn damaged_store_files_never_panic(pin in 0..2usize, edits in prop::collection::vec(any::<(Index, Index, u8)>(), 1..6)) {
            let mut parts = parts(PINS[pin].0);
            edits.into_iter().for_each(|(part, at, byte)| *at.get_mut(part.get_mut::<Vec<u8>>(&mut parts)) = byte);
            store_files(&parts.concat());
        }
    }

    proptest! {
        #![proptest_config(collectionfs_testing::seeded(512))]

        #[test]
        fn damaged_text_never_panics(
            a in damaged("file:///d%20e/../f?select=*.(xml|xsd);recurse=yes&schema=s.xsd#top"),
            b in damaged("(a|[b-d]{2})\\1?.*\naa.xml"),
            c in damaged("<!DOCTYPE collection [<!ENTITY e 'd'>]><collection xml:base='x/'><doc href='&e;/a'/></collection>"),
            d in damaged("{\"uri\": \"a\"}\n{\"name\": \"b\", \"base64\": \"YQ==\"}\n"),
            e in damaged("{\"wait\":{\"path\":\"p\",\"since\":\"s\",\"timeout\":{\"secs\":1,\"nanos\":2}}}\n"),
            f in damaged(include_str!("../config/collections.toml")),
        ) {
            uri(&a);
            pattern(&b);
            catalog(&c);
            resolver_output(&d);
            control_message(&e);
            configuration(&f);
        }

        #[test]
        fn damaged_records_never_panic(bytes in damaged(root())) {
            store_records(&bytes);
        }
    }
}
