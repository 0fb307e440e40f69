//! The members that a source listed, held compactly.

use collectionfs_common::error::{Error, Result};

use super::entry::{Entry, Origin};
use super::names::Names;
use super::path::{Name, decompressed_name};

/// Makes the origin of the member with this position and name.
type Origins = Box<dyn Fn(usize, &Name) -> Result<Origin> + Send + Sync>;

/// Members in order. Only their names are kept ready, since there may be millions.
#[derive(Default)]
pub struct Entries {
    names: Names,
    origins: Option<Origins>,
    /// Under `decompress=yes`: each member's position in the source's own list, and the names in that list.
    stored: Option<(Vec<usize>, Names)>,
    /// Reading a member takes a round trip to a server, so many should be read at once.
    pub are_remote: bool,
}

impl Entries {
    pub fn new(names: Names, origins: impl Fn(usize, &Name) -> Result<Origin> + Send + Sync + 'static) -> Self {
        Self { names, origins: Some(Box::new(origins)), ..Self::default() }
    }

    /// Applies `decompress=yes` to the names. If they `are_sorted`, they are sorted again without their suffixes.
    pub fn strip_compression_suffixes(&mut self, are_sorted: bool) {
        let stored = std::mem::take(&mut self.names);
        let served = |position: usize| decompressed_name(stored.get(position)).unwrap_or(stored.get(position));
        let mut positions: Vec<usize> = (0..stored.len()).collect();
        if are_sorted {
            positions.sort_by_key(|&position| served(position));
        }
        positions.iter().for_each(|&position| self.names.push(served(position)));
        self.stored = Some((positions, stored));
    }

    pub fn len(&self) -> usize {
        self.names.len()
    }

    pub fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    pub fn names(&self) -> &Names {
        &self.names
    }

    /// Makes one member's entry. This fails only for a problem on this machine, such as an unreadable temporary file. A
    /// member that cannot be reached fails later, when it is opened.
    pub fn get(&self, position: usize) -> Result<Entry> {
        let origins = self.origins.as_ref().filter(|_| position < self.len());
        let origins = origins.ok_or_else(|| Error::other(format!("the listing has no member {position}")))?;
        let (position, names) =
            self.stored.as_ref().map_or((position, &self.names), |(positions, names)| (positions[position], names));
        let name = names.get(position).into();
        let entry = Entry { origin: origins(position, &name)?, name, is_compressed: false };
        Ok(if self.stored.is_some() { entry.decompressed() } else { entry })
    }
}
