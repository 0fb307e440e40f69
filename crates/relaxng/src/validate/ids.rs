//! Ids are unique, and each reference leads to one. A large document has millions, so they are packed tightly.

use std::fmt::Write;
use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashTable};

use super::messages::quoted;
use super::report::Report;
use crate::chars::tokens;
use crate::datatypes::IdType;
use crate::document::{Location, NameRef};

/// A table that grows is in memory twice for a moment. With many small ones that costs little.
const TABLES: usize = 16;

/// References that have found their id are dropped when there are twice as many as last time, and at least these bytes.
const MIN_PENDING: usize = 1 << 20;

#[derive(Default)]
pub struct Ids {
    /// Each id, with the numbers of its line and, unless that is 0, its file, as `id line,file `.
    ids: String,
    /// Where each id starts in `ids`.
    tables: [HashTable<u32>; TABLES],
    hasher: DefaultHashBuilder,
    /// The references whose id had not come yet, as [`Reference`]s in postcard's encoding.
    pending: Vec<u8>,
    max_pending: usize,
}

/// The id, the attribute's name, the file and the position.
type Reference<'a> = (&'a str, &'a str, u32, (u32, u32));

fn id_at(ids: &str, start: u32) -> &str {
    let rest = &ids[start as usize..];
    &rest[..rest.bytes().take_while(|byte| *byte != b' ').count()]
}

/// A table uses the lowest and the highest bits of a hash itself.
fn table_of(hash: u64) -> usize {
    (hash >> 40) as usize % TABLES
}

fn references(mut bytes: &[u8]) -> impl Iterator<Item = (Reference<'_>, &[u8])> {
    std::iter::from_fn(move || {
        let (reference, rest) = postcard::take_from_bytes(bytes).ok()?;
        let encoded = &bytes[..bytes.len() - rest.len()];
        bytes = rest;
        Some((reference, encoded))
    })
}

impl Ids {
    fn start_of(&self, id: &str) -> Option<u32> {
        let hash = self.hasher.hash_one(id);
        self.tables[table_of(hash)].find(hash, |start| id_at(&self.ids, *start) == id).copied()
    }

    fn contains(&self, id: &str) -> bool {
        self.start_of(id).is_some()
    }

    /// The file and line of the element that has `id`.
    fn place_of(&self, id: &str) -> Option<(u32, u32)> {
        let place = self.ids[self.start_of(id)? as usize..].split(' ').nth(1)?;
        let (line, file) = place.split_once(',').unwrap_or((place, "0"));
        file.parse().ok().zip(line.parse().ok())
    }

    /// A value that is not allowed has had its message, but may still be what a reference means.
    pub fn add(
        &mut self,
        id_type: IdType,
        name: NameRef,
        value: &str,
        is_allowed: bool,
        at: Location,
        report: &mut Report,
    ) {
        for id in tokens(value) {
            match (id_type, self.contains(id)) {
                (IdType::Id, false) => match u32::try_from(self.ids.len()) {
                    Ok(start) => self.insert(id, start, at),
                    Err(_) => report.add(at, || "there are more ids than can be checked".to_owned()),
                },
                (IdType::Id, true) if is_allowed => report.add_duplicate(at, self.place_of(id), || {
                    format!("the attribute `{name}`: {} is already the id of another element", quoted(id))
                }),
                (IdType::IdRef | IdType::IdRefs, false) if is_allowed => {
                    self.postpone((id, &name.to_string(), at.file, at.position));
                }
                _ => {}
            }
        }
    }

    fn insert(&mut self, id: &str, start: u32, Location { file, position: (line, _) }: Location) {
        // Writing to a string cannot fail.
        _ = if file == 0 { write!(self.ids, "{id} {line} ") } else { write!(self.ids, "{id} {line},{file} ") };
        let (hash, rehash) = (self.hasher.hash_one(id), |start: &u32| self.hasher.hash_one(id_at(&self.ids, *start)));
        self.tables[table_of(hash)].insert_unique(hash, start, rehash);
    }

    fn postpone(&mut self, reference: Reference) {
        // Writing to a vector cannot fail.
        _ = postcard::to_io(&reference, &mut self.pending);
        if self.pending.len() > self.max_pending.max(MIN_PENDING) {
            let open = references(&self.pending).filter(|((id, ..), _)| !self.contains(id));
            self.pending = open.flat_map(|(_, encoded)| encoded).copied().collect();
            self.max_pending = 2 * self.pending.len();
        }
    }

    pub fn finish(&self, report: &mut Report) {
        for ((id, name, file, position), _) in references(&self.pending).filter(|((id, ..), _)| !self.contains(id)) {
            let message = || format!("the attribute `{name}`: {} is the id of no element", quoted(id));
            report.add(Location { file, position }, message);
        }
    }
}
