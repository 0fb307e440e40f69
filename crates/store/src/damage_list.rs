//! The file `damage`, in which `verify` lists the frames that it could not read. Every process that adds objects reads
//! it, so that any of them repairs the damage if its sources have the bytes.

use std::collections::HashSet;
use std::io;
use std::ops::Range;

use blake3::Hash;
use collectionfs_common::error::{Error, IoContext, Result};

use super::frame::FrameKind;
use super::open::Store;
use super::pack_name::PackName;

const DAMAGE_FILE: &str = "damage";

impl Store {
    pub(super) fn write_damage_list(&self) -> Result<()> {
        let damaged = self.index.frames().into_iter().filter(|frame| frame.is_damaged());
        let damaged: Vec<(PackName, u64)> = damaged.map(|frame| (frame.pack.name, frame.header_offset)).collect();
        if damaged.is_empty() {
            return self.folder.remove("", DAMAGE_FILE).map(drop);
        }
        let (_, path) = self.folder.temporary_file(&postcard::to_stdvec(&damaged).map_err(Error::other)?)?;
        path.persist(self.anchor().join(DAMAGE_FILE)).cannot("write", &self.directory().join(DAMAGE_FILE))
    }

    /// Marks the listed frames as damaged, unless they can be read by now.
    pub(super) fn read_damage_list(&self) -> Result<()> {
        let Ok(bytes) = std::fs::read(self.anchor().join(DAMAGE_FILE)) else { return Ok(()) };
        let listed: HashSet<(PackName, u64)> = postcard::from_bytes(&bytes).unwrap_or_default();
        self.load_all_packs()?;
        for frame in self.index.frames() {
            if !frame.is_damaged() && listed.contains(&(frame.pack.name, frame.header_offset)) {
                // A failure to read marks the frame by itself.
                let Ok((header, payload)) = self.read_frame(&frame) else { continue };
                let is_wrong = |(hash, range): (&Hash, Range<usize>)| blake3::hash(&payload[range]) != *hash;
                if header.kind == FrameKind::Content && header.objects().any(is_wrong) {
                    self.note_failure(&frame, &io::Error::other("an object's hash is wrong"));
                }
            }
        }
        Ok(())
    }
}
