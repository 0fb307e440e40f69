//! Pushing a snapshot: what the remote lacks first, and the name last.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::sync_channel;
use std::sync::{Arc, OnceLock};

use blake3::Hash;
use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::one_line;
use collectionfs_store::PackName;
use collectionfs_transport::storage::{PutIf, WholeFile};
use parking_lot::Mutex;

use super::address::Remote;
use super::export::export;
use super::format::{IDS, NAMES, PushedRoot, index_file, pack_file, seal};
use super::packer::{FullPack, Packer};
use super::remote_index::RemoteIndex;
use crate::capture::Progress;
use crate::snapshot::Snapshot;

const UPLOADS_AT_ONCE: usize = 4;

impl Remote {
    /// Sends a snapshot and gives it a name. Returns the bytes of the packs that were sent. With `replace`, the
    /// name is taken even if another snapshot has it.
    pub fn push(&self, snapshot: &Snapshot, name: &str, replace: bool, progress: &Progress) -> Result<u64> {
        let (id, file) = (snapshot.id()?, format!("{NAMES}{name}"));
        if Hash::from_hex(name).is_ok_and(|named| named != id) {
            return Err(Error::usage(format!("`{name}` is an id, but not this snapshot's; give it another name")));
        }
        self.with_lease(|renew_lease| {
            let old = self.read_current(&file)?;
            let same = old.as_ref().map(|old| self.root_with_id(name, old, id, replace)).transpose()?.flatten();
            let listed = self.usable_packs()?;
            let mut packs = listed.clone();
            let remote_index = self.remote_index(&mut packs)?;
            let sound_packs = || {
                let mut now = self.usable_packs()?;
                now.retain(|pack, _| packs.contains_key(pack) || !listed.contains_key(pack));
                Ok(now)
            };
            let portable = snapshot.portable()?;
            if let Some(same) = same.filter(|same| same.is_within(&packs)) {
                let is_equal = same.outline.has_the_members_of(&portable.outline()?);
                if !is_equal && !replace {
                    let (remote, name) = (self.shown(), one_line(name));
                    log::warn!(
                        "{remote}: `{name}` has these bytes already, and keeps its own times and execute bits; \
                         give --replace to send the new ones"
                    );
                }
                if is_equal || !replace {
                    return self.publish_id(&same, &sound_packs).map(|_| 0);
                }
            }
            let (root, sent) = self.send_packs(snapshot, &portable, remote_index, progress)?;

            renew_lease()?;
            if !root.is_within(&sound_packs()?) {
                let cause = "the push was silent for so long that `gc` took some of its packs; push again";
                return Err(Error::other(format!("{}: {cause}", self.shown())).passing());
            }
            let by_id = self.publish_id(&root, &sound_packs)?;
            self.give_name(name, &root, old, replace)?;
            // A `gc` that began before this push may have deleted the id since. It restores the id if it sees the name.
            self.restore_id(&by_id).map(|()| sent)
        })
    }

    /// Makes a snapshot readable by its id, and returns the root that the id has. The first root under an id stays for
    /// as long as it is whole, since a later one may have other times or execute bits.
    fn publish_id(
        &self,
        root: &PushedRoot,
        sound_packs: &dyn Fn() -> Result<BTreeMap<PackName, u64>>,
    ) -> Result<PushedRoot> {
        let file = format!("{IDS}{}", root.outline.id);
        loop {
            let found = self.read_current(&file)?;
            let first = found.as_ref().and_then(|found| self.decode_root(&file, &found.bytes).ok());
            match first.filter(|first| first.outline.id == root.outline.id) {
                Some(first) if first.is_within(&sound_packs()?) => return Ok(first),
                _ => {}
            }
            let is_new = found.is_none() && self.storage.honours(PutIf::Absent)?;
            if self.storage.put(&file, &seal(root), if is_new { PutIf::Absent } else { PutIf::Always })? {
                return Ok(root.clone());
            }
        }
    }

    /// The root in the file of a name, if that root has `id`. Any other content gives `None` if it `may_differ`,
    /// and otherwise an error.
    fn root_with_id(&self, name: &str, file: &WholeFile, id: Hash, may_differ: bool) -> Result<Option<PushedRoot>> {
        let taken = |by: String| {
            let (remote, name) = (self.shown(), one_line(name));
            Error::other(format!("{remote}: the name `{name}` has {by}; choose another, or give --replace"))
        };
        match self.decode_root(&format!("{NAMES}{name}"), &file.bytes) {
            Ok(root) if root.outline.id == id => Ok(Some(root)),
            _ if may_differ => Ok(None),
            Ok(root) => Err(taken(format!("the snapshot {}", root.outline.id))),
            Err(_) => Err(taken("a file that cannot be read".into())),
        }
    }

    /// Exports the snapshot while other threads upload its packs. Returns the root and the bytes sent.
    fn send_packs(
        &self,
        snapshot: &Snapshot,
        portable: &Snapshot,
        remote_index: RemoteIndex,
        progress: &Progress,
    ) -> Result<(PushedRoot, u64)> {
        let (uploads, queue) = sync_channel::<FullPack>(1);
        let (queue, failure, sent) = (Arc::new(Mutex::new(queue)), OnceLock::new(), AtomicU64::new(0));
        let upload = |FullPack { name, bytes, index }| {
            self.storage.put(&pack_file(name), &bytes, PutIf::Always)?;
            collectionfs_store::failpoint::reached("pack-pushed");
            self.storage.put(&index_file(name), &seal(&index), PutIf::Always)?;
            sent.fetch_add(index.size, Ordering::Relaxed);
            Ok(())
        };
        let root = std::thread::scope(|scope| {
            for queue in std::iter::repeat_n(queue, UPLOADS_AT_ONCE) {
                // The queue closes when the last of these threads has stopped, which ends the export.
                let (upload, failure) = (&upload, &failure);
                scope.spawn(move || {
                    let next = || queue.lock().recv().ok().filter(|_| failure.get().is_none());
                    let _ = std::iter::from_fn(next).try_for_each(upload).map_err(|error: Error| failure.set(error));
                });
            }
            export(snapshot, portable, Packer::new(remote_index, uploads), progress)
        });
        failure.into_inner().map_or(root, Err).map(|root| (root, sent.into_inner()))
    }

    /// Writes the name, unless another push has changed it since it was read as `old`.
    fn give_name(&self, name: &str, root: &PushedRoot, old: Option<WholeFile>, replace: bool) -> Result<()> {
        let file = format!("{NAMES}{name}");
        old.iter().try_for_each(|old| self.retire(&old.bytes))?;
        let condition = match &old {
            None => Some(PutIf::Absent),
            Some(old) => old.version.as_deref().map(PutIf::Version),
        };
        collectionfs_store::failpoint::reached("name-pushing");
        let is_written = match condition {
            Some(condition) if self.storage.honours(condition)? => self.storage.put(&file, &seal(root), condition)?,
            _ => {
                log::warn!(
                    "{}: this server ignores conditional writes, so two pushes to one name at the same moment may both succeed",
                    self.shown()
                );
                let is_unchanged = self.read_current(&file)?.map(|now| now.bytes) == old.map(|old| old.bytes);
                is_unchanged && self.storage.put(&file, &seal(root), PutIf::Always)?
            }
        };
        let winner = if is_written { None } else { self.read_current(&file)? };
        match is_written
            || winner.and_then(|winner| self.decode_root(&file, &winner.bytes).ok()).is_some_and(|winner| match replace
            {
                true => winner.outline.has_the_members_of(&root.outline),
                false => winner.outline.id == root.outline.id,
            }) {
            true => Ok(()),
            false => Err(Error::other(format!(
                "{}: another push has just taken the name `{}`; choose another, or push again with --replace",
                self.shown(),
                one_line(name)
            ))),
        }
    }
}
