//! Streams one file out of a ZIP archive.

use std::io::{self, Read};

use collectionfs_common::error::{Error, Result, cause, may_pass};
use collectionfs_common::files::Timestamp;
use self_cell::{MutBorrow, self_cell};
use zip::read::{OwnedZipFileEntry, ZipFile};
use zip::{CompressionMethod, ExtraField, SUPPORTED_COMPRESSION_METHODS, ZipReadOptions};

use crate::resolve::fetch::container::Container;
use crate::resolve::fetch::spool::Window;
use crate::resolve::fetch::zip::index::{ZipItem, unreadable};
use crate::resolve::member::entry::Body;

type Packed = (OwnedZipFileEntry, MutBorrow<Window>);
type Unpacking<'a> = ZipFile<'a, Window>;

self_cell!(
    /// A `zip` reader together with what it borrows, since a [`Body`] must own all that it reads from.
    struct Unpacker {
        owner: Packed,
        #[not_covariant]
        dependent: Unpacking,
    }
);

/// Starts to read one item of a ZIP archive.
pub fn open(archive: &Container, item: &ZipItem, version: String) -> Result<Body<'static>> {
    if item.entry.encrypted() {
        return Err(Error::unavailable("it is encrypted; pack it again without a password"));
    }
    let method = item.entry.compression();
    // The crate reads LZMA, and leaves it off its list only because it cannot write it.
    if !SUPPORTED_COMPRESSION_METHODS.contains(&method) && method != CompressionMethod::Lzma {
        let reason = format!("its compression method is {method}; pack it again with deflate, as `zip` does");
        return Err(Error::unavailable(reason));
    }
    let unpacker =
        Unpacker::try_new((item.entry.as_ref().into(), MutBorrow::new(archive.bytes.clone())), |(entry, bytes)| {
            entry.as_ref().with_reader(bytes.borrow_mut(), ZipReadOptions::new())
        });
    let unpacker = unpacker.map_err(unreadable)?;
    Ok(Body {
        modified: unpacker.with_dependent(|_, file| modified(file)),
        reader: Box::new(LengthChecked { unpacker, missing: item.entry.size() }),
        version: Some(version),
        media_type: None,
        executable: item.entry.unix_mode().is_some_and(|mode| mode & 0o100 != 0) && !item.entry.is_symlink(),
        container: archive.dependency.clone(),
        public: archive.is_public(),
    })
}

fn modified(file: &Unpacking<'_>) -> Option<Timestamp> {
    const SECONDS_FROM_1601_TO_1970: i64 = 11_644_473_600;
    let exact = file.extra_data_fields().find_map(|field| match field {
        ExtraField::ExtendedTimestamp(times) => times.mod_time().map(i64::from),
        ExtraField::Ntfs(times) => Some((times.mtime() / 10_000_000) as i64 - SECONDS_FROM_1601_TO_1970),
        _ => None,
    });
    // The basic time has no zone. Taking it as UTC gives every machine the same answer.
    let basic = || humantime::parse_rfc3339_weak(&file.last_modified()?.to_string()).ok();
    exact.map(|seconds| Timestamp { seconds, nanoseconds: 0 }).or_else(|| basic().and_then(Timestamp::of))
}

/// A reader that fails if the entry is shorter than declared. `zip` itself checks only the CRC and that the entry is
/// not too long.
struct LengthChecked {
    unpacker: Unpacker,
    /// How many of the declared bytes have not been read yet.
    missing: u64,
}

impl Read for LengthChecked {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let damaged = |reason: &str| io::Error::other(format!("it is damaged in the archive ({reason})"));
        match self.unpacker.with_dependent_mut(|_, file| file.read(buffer)) {
            Ok(0) if self.missing > 0 && !buffer.is_empty() => Err(damaged("shorter than its declared size")),
            Ok(count) => {
                self.missing = self.missing.saturating_sub(count as u64);
                Ok(count)
            }
            Err(error) if error.raw_os_error().is_some() || may_pass(&error) => Err(error),
            Err(error) => Err(damaged(&cause(&error))),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Cursor, Write};

    use collectionfs_common::limits::Limits;
    use proptest::prelude::*;
    use zip::write::SimpleFileOptions;
    use zip::{CompressionMethod, DateTime, ZipWriter};

    use super::*;
    use crate::resolve::fetch::spool::Spool;
    use crate::resolve::fetch::zip::index::ZipIndex;

    const TEXT: &[u8] = b"<a>some text, some text, some text</a>";

    /// The bytes of each entry that can be read.
    fn readable(archive: &[u8]) -> Vec<Vec<u8>> {
        let mut spool = Spool::new(0).unwrap();
        spool.append(archive).unwrap();
        let bytes = spool.whole();
        let container =
            Container { bytes, format: None, version: blake3::hash(archive), dependency: None, download: None };
        let items =
            ZipIndex::read(&container.bytes, None, &Limits::default()).map(|index| index.items).unwrap_or_default();
        let read = |item| {
            let mut bytes = Vec::new();
            open(&container, item, String::new()).ok()?.reader.read_to_end(&mut bytes).ok().map(|_| bytes)
        };
        items.iter().filter_map(read).collect()
    }

    proptest! {
        #![proptest_config(collectionfs_testing::seeded(512))]

        #[test]
        fn a_damaged_archive_never_gives_other_bytes(
            zip64: bool, damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4),
        ) {
            let mut writer = ZipWriter::new(Cursor::new(Vec::new()));
            let options = SimpleFileOptions::default().last_modified_time(DateTime::DEFAULT).large_file(zip64);
            for method in [CompressionMethod::Stored, CompressionMethod::Deflated, CompressionMethod::Bzip2] {
                writer.start_file(method.to_string(), options.compression_method(method)).unwrap();
                writer.write_all(TEXT).unwrap();
            }
            let mut archive = writer.finish().unwrap().into_inner();
            prop_assert_eq!(readable(&archive), [TEXT; 3]);
            for (place, byte) in damage {
                *place.get_mut(&mut archive) = byte;
            }
            prop_assert!(readable(&archive).iter().all(|bytes| bytes == TEXT));
        }
    }
}
