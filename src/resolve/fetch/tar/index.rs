//! A tar archive's list of files.

use std::collections::{BTreeMap, HashMap};

use collectionfs_common::error::{Error, Result};
use collectionfs_common::files::Timestamp;
use collectionfs_common::limits::Limits;
use collectionfs_common::text::{one_line, show};
use tar_core::HEADER_SIZE;
use tar_core::parse::{self, ParseEvent, Parser};

use super::dialect::standardize;
use super::header::{TarContent, TarEntry, data_size, describe, parts, pax_time};
use super::stream::{TarStream, is_header};
use crate::resolve::fetch::compression::check_expansion;
use crate::resolve::fetch::spool::Window;
use crate::resolve::member::budget::ListBudget;
use crate::resolve::member::linked::{LinkedFiles, PathNode};
use crate::resolve::member::path::{Name, contained, relative, tidied};

/// The most that the headers of one entry may take, with its attributes and the map of a sparse file.
const MAX_HEADERS_SIZE: usize = 32 << 20;

/// One entry of a tar archive, other than a directory.
pub struct TarItem {
    /// The path, as [`tidied`] gives it.
    pub name: Name,
    /// Which of the items with this name this one is, from 1.
    pub occurrence: usize,
    /// The path began with a slash, which was dropped.
    pub was_absolute: bool,
    pub content: TarContent,
}

pub struct TarIndex {
    pub items: Vec<TarItem>,
    /// The position of the first item at each path.
    pub files: LinkedFiles<usize>,
    /// For each name that is repeated, the position of its last item.
    pub newest: HashMap<Name, usize>,
    pub is_compressed: bool,
}

impl TarIndex {
    /// Scans an archive, and gives its index and its decompressed bytes. `None` if the file is compressed but holds no
    /// tar archive.
    pub fn read(archive: &Window, limits: &Limits) -> Result<Option<(Self, Window)>> {
        let mut stream = TarStream::new(archive, limits)?;
        let head = stream.peek(2 * HEADER_SIZE)?;
        if !is_header(head) && head.first_chunk().is_none_or(|blocks| *blocks != [0; 2 * HEADER_SIZE]) {
            // A decoder may give wrong bytes long before it fails. So the rest is decoded, to tell a damaged archive
            // from a compressed file that is no archive.
            return stream.skip(1 << 20).map(|_| None);
        }
        let mut scan = TarScan {
            stream,
            limits,
            items: Vec::new(),
            latest: HashMap::new(),
            expanded: 0,
            stored: 0,
            budget: ListBudget::new(limits, "its list of files"),
            time: None,
        };
        while scan.skip_zeros()? {
            scan.entry()?;
        }
        let mut files = BTreeMap::new();
        for (position, item) in scan.items.iter().enumerate().filter(|(_, item)| item.occurrence == 1) {
            let node = match &item.content {
                TarContent::Link(target) => PathNode::Link(target.clone()),
                _ => PathNode::File(position),
            };
            files.extend(contained(&item.name).is_ok().then(|| (item.name.clone(), node)));
        }
        let is_compressed = scan.stream.is_compressed();
        let newest = scan.latest.into_iter().filter(|&(_, last)| scan.items[last].occurrence > 1).collect();
        Ok(Some((Self { items: scan.items, files: LinkedFiles(files), newest, is_compressed }, scan.stream.bytes())))
    }

    /// How many items have this name.
    pub fn copies(&self, name: &[u8]) -> usize {
        self.newest.get(name).map_or(usize::from(self.files.0.contains_key(name)), |&last| self.items[last].occurrence)
    }

    /// Whether the last item with this name differs from the first. It does not if tar was given the same file twice.
    pub fn is_updated(&self, name: &[u8]) -> bool {
        let Some((first, &last)) = self.files.0.get(name).zip(self.newest.get(name)) else { return false };
        match (first, &self.items[last].content) {
            (PathNode::Link(old), TarContent::Link(new)) => old != new,
            (&PathNode::File(first), TarContent::File(new)) => {
                !matches!(&self.items[first].content, TarContent::File(old) if old.start == new.start)
            }
            _ => true,
        }
    }

    /// The position of the item that holds a file's bytes.
    pub fn find(&self, path: &[u8], occurrence: usize) -> Result<usize> {
        let path = contained(relative(path))?;
        let found = match occurrence {
            1 => self.files.file(&path)?.copied(),
            _ => self.items.iter().position(|item| item.occurrence == occurrence && item.name == path),
        };
        found.ok_or_else(|| Error::unavailable("the archive has no such file"))
    }
}

/// The state of the one pass that builds an index.
struct TarScan<'a> {
    stream: TarStream,
    limits: &'a Limits,
    items: Vec<TarItem>,
    /// The position of the last item with each name.
    latest: HashMap<Name, usize>,
    /// The total size of the files so far, with the holes of sparse ones.
    expanded: u64,
    /// The same total without the holes.
    stored: u64,
    budget: ListBudget,
    /// The time that a global header gives the entries after it.
    time: Option<Timestamp>,
}

impl TarScan<'_> {
    /// Skips the zero blocks that end an archive, if they are next, and returns whether an entry follows. One does
    /// where archives were joined with `cat`.
    fn skip_zeros(&mut self) -> Result<bool> {
        let start = self.stream.position;
        loop {
            // Headers and padding compress so well that they could fill the disk by themselves.
            let overhead = self.stream.position - self.stored;
            check_expansion(
                "the archive",
                overhead.saturating_sub(self.expanded + MAX_HEADERS_SIZE as u64),
                self.limits,
            )?;
            let bytes = self.stream.peek(HEADER_SIZE)?;
            let block = &bytes[..bytes.len().min(HEADER_SIZE)];
            if block.is_empty() || block.iter().any(|&byte| byte != 0) {
                let (goes_on, zeros) = (!block.is_empty(), self.stream.position - start);
                return match (goes_on, zeros / HEADER_SIZE as u64) {
                    (true, 1) => Err(damaged(start, "a header is blank")),
                    (false, 0 | 1) => Err(cut_short()),
                    _ => Ok(goes_on),
                };
            }
            let length = block.len() as u64;
            self.stream.skip(length)?;
        }
    }

    /// Reads the next entry's headers, adds its item, and skips its data.
    fn entry(&mut self) -> Result<()> {
        let caps = parse::Limits {
            max_metadata_size: MAX_HEADERS_SIZE as u32,
            max_sparse_entries: 1 << 20,
            ..Default::default()
        };
        let (mut parser, at, mut wanted) = (Parser::new(caps), self.stream.position, HEADER_SIZE);
        // pax allows what the parser would refuse: a time before 1970, and an empty value.
        parser.set_ignore_pax_errors(true);
        let (headers, data, described) = loop {
            let bytes = self.stream.peek(wanted)?;
            standardize(bytes);
            let bytes = &*bytes;
            match parser.parse(bytes).map_err(|error| damaged(at, &error.to_string()))? {
                ParseEvent::NeedData { .. } if bytes.len() < wanted => return Err(cut_short()),
                ParseEvent::NeedData { min_bytes } if min_bytes.max(bytes.len()) > MAX_HEADERS_SIZE => {
                    return Err(damaged(at, "its headers are too large"));
                }
                // Each attempt parses from the start again, so the next one is given many more bytes.
                ParseEvent::NeedData { min_bytes } => wanted = min_bytes.max(2 * bytes.len()),
                ParseEvent::Entry { consumed, entry } => {
                    break (consumed, data_size(&entry), describe(&entry, at + consumed as u64, self.time, None));
                }
                ParseEvent::SparseEntry { consumed, entry, sparse_map, real_size } => {
                    let parts = parts(&sparse_map, real_size, entry.size);
                    let parts = parts.ok_or_else(|| damaged(at, "the map of a sparse file does not fit its size"))?;
                    break (
                        consumed,
                        entry.size,
                        describe(&entry, at + consumed as u64, self.time, Some((parts, real_size))),
                    );
                }
                // `git archive` puts the commit's id here.
                ParseEvent::GlobalExtensions { consumed, pax_data } => {
                    self.time = pax_time(pax_data).or(self.time);
                    break (consumed, 0, None);
                }
                ParseEvent::End { consumed } => {
                    break (consumed, 0, None);
                }
            }
        };
        let size = described.map_or(Ok(0), |(path, kind)| self.add(&path, kind))?;
        self.expanded = self.expanded.saturating_add(size.max(data));
        check_expansion("the archive", self.expanded, self.limits)?;
        self.stored = self.stored.saturating_add(data);
        let padded = data.checked_next_multiple_of(HEADER_SIZE as u64).unwrap_or(u64::MAX);
        if self.stream.skip(padded.saturating_add(headers as u64))? { Ok(()) } else { Err(cut_short()) }
    }

    /// Adds an item, and returns the size of its file.
    fn add(&mut self, path: &[u8], described: TarEntry) -> Result<u64> {
        let content = match described {
            TarEntry::Own(content) => content,
            TarEntry::HardLink(target) => match self.latest.get(&tidied(&target)) {
                Some(&position) => self.items[position].content.clone(),
                None => {
                    TarContent::Unreadable(format!("it is a hard link to `{}`, which the archive lacks", show(target)))
                }
            },
        };
        let (size, extra) = match &content {
            TarContent::File(file) => (file.size, file.parts.as_deref().map_or(0, size_of_val)),
            TarContent::Link(target) => (0, target.len()),
            TarContent::Unreadable(why) => (0, why.len()),
            TarContent::Special => (0, 0),
        };
        self.budget.spend(path.len() + extra)?;
        let name = tidied(path);
        let before = self.latest.insert(name.clone(), self.items.len());
        let occurrence = before.map_or(1, |before| self.items[before].occurrence + 1);
        self.items.push(TarItem { name, occurrence, was_absolute: path.starts_with(b"/"), content });
        Ok(size)
    }
}

fn cut_short() -> Error {
    Error::unavailable("the tar archive is cut short; fetch or pack it again")
}

fn damaged(position: u64, reason: &str) -> Error {
    Error::unavailable(format!(
        "the tar archive is damaged at byte {position} ({}); fetch or pack it again",
        one_line(reason)
    ))
}
