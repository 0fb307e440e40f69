//! The packs that a store knows of without having read their trailers.

use std::collections::HashMap;

use super::pack_name::PackName;
use super::saved_index::SavedIndex;

/// The packs whose trailers have not been read, and the saved index that covers them.
#[derive(Default)]
pub struct Unloaded {
    /// Each pack's bytes and number of objects.
    pub packs: HashMap<PackName, (u64, u64)>,
    pub saved: Option<SavedIndex>,
    pub searches: u64,
}

impl Unloaded {
    pub fn size(&self) -> u64 {
        self.packs.values().map(|(size, _)| size).sum()
    }

    pub fn objects(&self) -> u64 {
        self.packs.values().map(|(_, objects)| objects).sum()
    }
}
