//! Reading a store that another process may have open, and taking packs from it.
//!
//! A visitor takes no lock. That is safe because a pack never changes and its name is never used
//! again: the worst that its daemon can do is to remove it, which reads as damage.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::{fs, io};

use collectionfs_common::error::{IoContext, Result, may_pass};

use super::folder::{Folder, PACKS, TMP};
use super::index::{Frame, Index};
use super::open::Store;
use super::pack::{Claim, Pack, PackStage};
use super::root::Root;

/// Keeps some packs where they are until it is dropped.
pub struct KeptPacks {
    _claims: Vec<Claim>,
}

impl Store {
    /// Opens a store only to read it, with the packs that it has now.
    pub fn visit(directory: &Path) -> Result<Arc<Self>> {
        Self::load(Folder::visit(directory)?)
    }

    /// Opens a store only to read its roots, which costs nothing however large it is.
    pub fn visit_roots(directory: &Path) -> Result<Arc<Self>> {
        Ok(Self::new(Folder::visit(directory)?, Index::new(), None))
    }

    /// Syncs the committed packs and keeps them from garbage collection, so that a visitor finds them all for as long
    /// as the result lives.
    pub fn keep_still(&self) -> Result<KeptPacks> {
        let _not_while_compacting = self.collecting.lock();
        let claims = self.index.packs().iter().filter_map(Pack::claim).collect();
        self.sync().map(|()| KeptPacks { _claims: claims })
    }

    /// Takes the packs that a root of a visited store needs, as hard links or else as copies.
    /// Hold the root's tables before dropping the result.
    pub fn take_packs(&self, visited: &Self, root: &Root, min_free: u64) -> Result<KeptPacks> {
        let usages = visited.survey(&visited.mark_tables(&root.tables)?);
        let mut frames = visited.index.frames();
        frames.sort_by_key(|frame| (frame.pack.name, frame.number));
        let _not_while_compacting = self.collecting.lock();
        let (own, mut claims) = (self.index.packs(), Vec::new());
        for theirs in usages.iter().filter_map(|usage| usage.frames.first()).map(|frame| &frame.pack) {
            let pack = match own.binary_search_by_key(&theirs.name, |pack| pack.name) {
                Ok(position) => own[position].clone(),
                Err(_) => {
                    let rest = &frames[frames.partition_point(|frame| frame.pack.name < theirs.name)..];
                    let its_frames = &rest[..rest.partition_point(|frame| frame.pack.name == theirs.name)];
                    self.take_pack(visited, theirs, its_frames, min_free)?
                }
            };
            claims.extend(pack.claim());
        }
        Ok(KeptPacks { _claims: claims })
    }

    /// If the store has no root, removes every pack, even one that something in memory holds. This is for a process
    /// that is about to end.
    pub fn drop_packs_if_rootless(&self) -> Result<()> {
        let _not_while_compacting = self.collecting.lock();
        if self.root_names()?.is_empty() { self.remove_packs(&self.index.packs()) } else { Ok(()) }
    }

    fn take_pack(&self, visited: &Self, theirs: &Pack, frames: &[Arc<Frame>], min_free: u64) -> Result<Arc<Pack>> {
        let name = theirs.name.file_name();
        let pack = Arc::new(Pack::new(theirs.name, PackStage::Unsynced, theirs.size(), theirs.shares_blocks));
        let mut headers = Vec::new();
        for frame in frames {
            match visited.header(frame) {
                Ok(header) => headers.push((frame.header_offset, header)),
                Err(error) if may_pass(&error) || error.kind() == io::ErrorKind::NotFound => {
                    return Err(error).cannot("read", &visited.folder.shown(PACKS, &name));
                }
                Err(_) => pack.flawed.store(true, Ordering::Relaxed),
            }
        }
        let (from, to) = (visited.folder.file(PACKS, &name), self.folder.file(TMP, &name));
        if fs::hard_link(&from, &to).is_err() {
            self.folder.check_space(theirs.size(), min_free)?;
            let (mut copy, shown) = (self.folder.create(&name)?, visited.folder.shown(PACKS, &name));
            let copied = fs::File::open(&from).and_then(|mut source| io::copy(&mut source, &mut copy));
            copied.inspect_err(|_| _ = fs::remove_file(&to)).cannot("copy", &shown)?;
        }
        self.index.add_pack(&pack);
        headers.iter().for_each(|(offset, header)| self.index.add_frame(&pack, *offset, header));
        Ok(pack)
    }
}
