//! What the headers of one tar entry mean.

use std::ops::Range;
use std::sync::Arc;

use collectionfs_common::files::Timestamp;
use tar_core::parse::ParsedEntry;
use tar_core::{EntryType, PaxExtensions, SparseEntry};

use super::file::TarFile;

/// What an item of a tar archive holds.
#[derive(Clone)]
pub enum TarContent {
    /// A regular file. A hard link becomes a second item with the same `TarFile`.
    File(TarFile),
    /// A symbolic link, with its target.
    Link(Box<[u8]>),
    /// A pipe or a device.
    Special,
    /// An entry whose bytes the archive does not have, with the reason.
    Unreadable(String),
}

/// An entry as its headers describe it, before a hard link is resolved.
pub enum TarEntry {
    Own(TarContent),
    HardLink(Vec<u8>),
}

/// How many bytes follow an entry's headers. Some writers give a size to directories and hard links, which have no
/// data.
pub fn data_size(entry: &ParsedEntry<'_>) -> u64 {
    match entry.entry_type {
        EntryType::Directory => 0,
        EntryType::Link if entry.pax.is_none() => 0,
        _ => entry.size,
    }
}

/// An entry's path and what it is. `None` for a directory or a label.
pub fn describe(
    entry: &ParsedEntry<'_>,
    start: u64,
    global_time: Option<Timestamp>,
    sparse: Option<(Arc<[Range<u64>]>, u64)>,
) -> Option<(Vec<u8>, TarEntry)> {
    let target = entry.link_target.as_deref().unwrap_or_default();
    let content = match entry.entry_type {
        // `D` is a directory in an incremental archive, `V` a label, and `A` the next file's ACL from Solaris.
        EntryType::Directory | EntryType::Other(b'A' | b'D' | b'V') => return None,
        _ if entry.path.ends_with(b"/") && entry.size == 0 => return None,
        EntryType::Link if data_size(entry) == 0 => {
            return Some((entry.path.to_vec(), TarEntry::HardLink(target.into())));
        }
        EntryType::Symlink => TarContent::Link(target.into()),
        EntryType::Char | EntryType::Block | EntryType::Fifo => TarContent::Special,
        EntryType::Other(b'M') => TarContent::Unreadable("it is continued from another volume; pack it as one".into()),
        // POSIX reads an unknown type as a plain file.
        _ => {
            let modified = entry
                .pax
                .and_then(pax_time)
                .or(global_time)
                .unwrap_or(Timestamp { seconds: entry.mtime as i64, nanoseconds: 0 });
            let (parts, size) = sparse.map_or((None, entry.size), |(parts, size)| (Some(parts), size));
            TarContent::File(TarFile { start, size, parts, modified, executable: entry.mode & 0o100 != 0 })
        }
    };
    Some((entry.path.to_vec(), TarEntry::Own(content)))
}

/// The `mtime` in pax records. It is read here because the parser would drop its sign and its fraction of a second.
pub fn pax_time(records: &[u8]) -> Option<Timestamp> {
    let record = PaxExtensions::new(records).flatten().find(|record| record.key() == Ok("mtime"))?;
    let text = record.value().ok()?;
    let (seconds, fraction) = text.split_once('.').unwrap_or((text, ""));
    let nanoseconds = if text.starts_with('-') { 0 } else { format!("{fraction:0<9.9}").parse().ok()? };
    Some(Timestamp { seconds: seconds.parse().ok()?, nanoseconds })
}

/// The stored ranges of a sparse file. `None` unless they are in order, lie inside the file, and add up to `stored`.
pub fn parts(map: &[SparseEntry], size: u64, stored: u64) -> Option<Arc<[Range<u64>]>> {
    let parts =
        map.iter().filter(|part| part.length > 0).map(|part| Some(part.offset..part.offset.checked_add(part.length)?));
    let parts: Arc<[Range<u64>]> = parts.collect::<Option<_>>()?;
    let fits =
        parts.windows(2).all(|pair| pair[0].end <= pair[1].start) && parts.last().is_none_or(|last| last.end <= size);
    (fits && parts.iter().map(|part| part.end - part.start).sum::<u64>() == stored).then_some(parts)
}
