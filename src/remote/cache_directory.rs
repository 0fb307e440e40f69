//! The files of the cache of remotes, which any number of processes share.
//!
//! `PACK/START` holds the bytes of a pack from `START` on. A pack never changes, so all writers of one file write the
//! same bytes, and a file that a killed process left short is just a shorter extent. Nothing is synced, since all that
//! is read is checked. Any process may delete any file, which costs the others only a request.

use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use collectionfs_store::PackName;

/// The length of this file counts the blocks in the cache. Appending needs no lock, and loses no other process's
/// update. The count may drift, and each [`CacheDirectory::trim`] sets it right.
const COUNTER: &str = "size";
const BLOCK: u64 = 4096;
const LOCK: &str = "lock";
const ROOTS: &str = "roots";
/// A file's modification time says when it was last used, to within this time.
const USE_PRECISION: Duration = Duration::from_secs(10);

pub struct CacheDirectory(pub PathBuf);

struct CachedFile {
    used: SystemTime,
    path: PathBuf,
    len: u64,
}

impl CacheDirectory {
    fn pack_directory(&self, pack: PackName) -> PathBuf {
        self.0.join(pack.file_name())
    }

    fn extent_file(&self, pack: PackName, start: u64) -> PathBuf {
        self.pack_directory(pack).join(start.to_string())
    }

    /// The ranges of a pack that are there now.
    pub fn extents(&self, pack: PackName) -> Vec<Range<u64>> {
        let extent = |entry: fs::DirEntry| {
            let start: u64 = entry.file_name().to_str()?.parse().ok()?;
            Some(start..start.checked_add(entry.metadata().ok()?.len())?)
        };
        entries(&self.pack_directory(pack)).filter_map(extent).collect()
    }

    /// Fills `buffer` from `offset` in the pack, out of the extent that begins at `start`.
    pub fn read(&self, pack: PackName, start: u64, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        open_for_use(&self.extent_file(pack, start))?.read_exact_at(buffer, offset - start)
    }

    /// Writes an extent, and deletes those that it makes needless.
    pub fn write(&self, pack: PackName, start: u64, bytes: &[u8]) -> io::Result<()> {
        fs::create_dir_all(self.pack_directory(pack))?;
        self.count(bytes.len() as u64)?;
        // The file is not emptied, since another process may be reading it.
        let mut file = File::options().create(true).write(true).truncate(false).open(self.extent_file(pack, start))?;
        file.write_all(bytes).inspect_err(|_| self.remove(pack, start))?;
        let is_covered = |other: &Range<u64>| other.start > start && other.end <= start + bytes.len() as u64;
        self.extents(pack).into_iter().filter(is_covered).for_each(|other| self.remove(pack, other.start));
        Ok(())
    }

    pub fn remove(&self, pack: PackName, start: u64) {
        let _ = fs::remove_file(self.extent_file(pack, start));
    }

    pub fn lock_file(&self, pack: PackName) -> io::Result<File> {
        fs::create_dir_all(self.pack_directory(pack))?;
        File::options().create(true).append(true).open(self.pack_directory(pack).join(LOCK))
    }

    pub fn read_root(&self, name: &str) -> Option<Vec<u8>> {
        let mut bytes = Vec::new();
        io::Read::read_to_end(&mut open_for_use(&self.0.join(ROOTS).join(name)).ok()?, &mut bytes).ok()?;
        Some(bytes)
    }

    /// The most recently used roots whose names end in `suffix`, the newest first.
    pub fn recent_roots(&self, suffix: &str, count: usize) -> Vec<Vec<u8>> {
        let own = entries(&self.0.join(ROOTS)).filter(|entry| entry.file_name().to_string_lossy().ends_with(suffix));
        let mut files = Vec::from_iter(own.filter_map(|it| Some((it.metadata().ok()?.modified().ok()?, it.path()))));
        files.sort();
        files.iter().rev().take(count).filter_map(|(_, path)| fs::read(path).ok()).collect()
    }

    pub fn write_root(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let directory = self.0.join(ROOTS);
        fs::create_dir_all(&directory)?;
        self.count(bytes.len() as u64)?;
        let mut file = tempfile::NamedTempFile::new_in(&directory)?;
        file.write_all(bytes)?;
        file.persist(directory.join(name)).map(drop).map_err(|refused| refused.error)
    }

    fn count(&self, bytes: u64) -> io::Result<()> {
        let mut counter = File::options().create(true).append(true).open(self.0.join(COUNTER))?;
        counter.write_all(&vec![0; bytes.div_ceil(BLOCK) as usize])
    }

    /// About how much of the disk the cache takes, known without listing it. `None` if it has never been counted.
    pub fn counted_size(&self) -> Option<u64> {
        Some(fs::metadata(self.0.join(COUNTER)).ok()?.len().saturating_mul(BLOCK))
    }

    pub fn size(&self) -> u64 {
        self.files().iter().map(|file| file.len).sum()
    }

    /// Deletes the least recently used files until at most `max_size` is left. Returns the bytes freed.
    pub fn trim(&self, max_size: u64) -> u64 {
        let mut files = self.files();
        files.sort_by_key(|file| file.used);
        let (mut blocks, mut freed) = (files.iter().map(|file| file.len.div_ceil(BLOCK)).sum::<u64>(), 0);
        for file in files {
            if max_size > 0 && blocks * BLOCK <= max_size {
                break;
            }
            blocks -= file.len.div_ceil(BLOCK);
            freed += fs::remove_file(&file.path).map_or(0, |()| file.len);
        }
        // Only the empty directories go.
        entries(&self.0).for_each(|entry| _ = fs::remove_dir(entry.path()));
        let counter = File::options().create(true).write(true).truncate(false).open(self.0.join(COUNTER));
        let _ = counter.and_then(|counter| counter.set_len(blocks));
        freed
    }

    /// Every file but the counter. Those right in the directory were left by an earlier release, and are never read.
    fn files(&self) -> Vec<CachedFile> {
        let describe = |entry: fs::DirEntry| {
            let metadata = entry.metadata().ok().filter(|it| it.is_file() && entry.file_name() != COUNTER)?;
            Some(CachedFile { used: metadata.modified().ok()?, path: entry.path(), len: metadata.len() })
        };
        entries(&self.0).flat_map(|entry| entries(&entry.path()).chain([entry])).filter_map(describe).collect()
    }
}

fn entries(directory: &Path) -> impl Iterator<Item = fs::DirEntry> + use<> {
    fs::read_dir(directory).into_iter().flatten().flatten()
}

/// Opens a file to read it, and records the use.
fn open_for_use(path: &Path) -> io::Result<File> {
    let file = File::open(path)?;
    if file.metadata()?.modified()?.elapsed().is_ok_and(|age| age > USE_PRECISION) {
        let _ = file.set_modified(SystemTime::now());
    }
    Ok(file)
}
