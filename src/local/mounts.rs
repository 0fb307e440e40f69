//! The kernel's mount table.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// The mount table's file. Polling it for priority data tells of a change.
pub const MOUNT_TABLE: &str = "/proc/self/mountinfo";

/// One line of the table.
pub struct MountEntry {
    /// The mount's id. It stays with a mount that is moved, and may be given to another once the mount has gone.
    pub id: u32,
    /// Major and minor number.
    pub device: (u32, u32),
    /// The directory of the file system that is at `point`: `/`, unless this is a bind mount.
    pub root: PathBuf,
    pub point: PathBuf,
    /// The type of file system.
    pub kind: String,
    pub source: Vec<u8>,
    pub options: String,
}

impl MountEntry {
    /// Reads a whole table. Newer mounts come later, and hide older ones at the same point.
    pub fn parse_all(table: &[u8]) -> impl Iterator<Item = Self> {
        table.split(|&byte| byte == b'\n').filter_map(Self::parse)
    }

    fn parse(line: &[u8]) -> Option<Self> {
        let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
        let dash = fields.iter().position(|field| *field == b"-")?;
        let (&[id, _, device, root, point, ..], &[_, kind, source, options]) = fields.split_at(dash) else {
            return None;
        };
        let text = |field| String::from_utf8_lossy(field).into_owned();
        let path = |field| PathBuf::from(OsString::from_vec(unescape(field)));
        let (major, minor) = str::from_utf8(device).ok()?.split_once(':')?;
        Some(Self {
            id: text(id).parse().ok()?,
            device: (major.parse().ok()?, minor.parse().ok()?),
            root: path(root),
            point: path(point),
            kind: text(kind),
            source: unescape(source),
            options: text(options),
        })
    }
}

/// Finds the mounts that have come or gone since the table was last read.
pub(super) struct MountChanges {
    table: File,
    /// Each mount's id, device and mount point.
    known: HashSet<(u32, (u32, u32), PathBuf)>,
}

/// Lets a thread wait for a change to the table. The kernel reports each change once to each open file, so this is
/// another file than the one that [`MountChanges`] polls.
pub(super) struct MountWaiter(File);

impl MountChanges {
    pub fn open() -> io::Result<(Self, MountWaiter)> {
        let waiter = MountWaiter(File::open(MOUNT_TABLE)?);
        let mut changes = Self { table: File::open(MOUNT_TABLE)?, known: HashSet::new() };
        changes.reread()?;
        Ok((changes, waiter))
    }

    pub fn points(&self) -> impl Iterator<Item = &Path> {
        self.known.iter().map(|(.., point)| point.as_path())
    }

    /// The points at which a mount has come or gone since the last call.
    pub fn take_changes(&mut self) -> io::Result<Vec<PathBuf>> {
        match poll(&mut [PollFd::new(&self.table, PollFlags::PRI)], Some(&Timespec::default())) {
            Ok(0) => Ok(Vec::new()),
            _ => self.reread(),
        }
    }

    fn reread(&mut self) -> io::Result<Vec<PathBuf>> {
        let mut text = Vec::new();
        self.table.rewind().and_then(|()| self.table.read_to_end(&mut text))?;
        let now = MountEntry::parse_all(&text).map(|mount| (mount.id, mount.device, mount.point)).collect();
        let before = std::mem::replace(&mut self.known, now);
        Ok(before.symmetric_difference(&self.known).map(|(.., point)| point.clone()).collect())
    }
}

impl MountWaiter {
    /// Returns when the table may have changed.
    pub fn wait(&self) {
        if poll(&mut [PollFd::new(&self.0, PollFlags::PRI)], None).is_err() {
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

/// Undoes the kernel's escapes: it writes spaces and the like as a backslash and three octal digits.
fn unescape(field: &[u8]) -> Vec<u8> {
    let mut parts = field.split(|&byte| byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for part in parts {
        let (digits, rest) = part.split_at(part.len().min(3));
        bytes.extend(str::from_utf8(digits).ok().and_then(|digits| u8::from_str_radix(digits, 8).ok()));
        bytes.extend(rest);
    }
    bytes
}
