//! Reading and hashing again all that is needed.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use collectionfs_common::error::{Error, IoContext, Result, may_pass};
use collectionfs_common::text::{count, show_path};
use rayon::prelude::*;

use super::frame::FrameKind;
use super::guard::{Guard, Need};
use super::index::Frame;
use super::mark::Marks;
use super::object::{MAX_CHUNK_SIZE, Object, Prefix};
use super::open::Store;

/// What a check of the store found.
#[derive(Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Audit {
    pub objects: u64,
    pub bytes: u64,
    pub damage: Vec<Error>,
}

/// The number and the bytes of the members' objects in a frame that is sound.
type Checked = io::Result<(u64, u64)>;

impl Store {
    /// Reads and hashes every needed object. Afterwards [`Store::is_sound`] knows of all damage, and putting the same
    /// bytes again repairs it.
    pub fn verify(&self) -> Result<Audit> {
        self.close_packs();
        self.load_all_packs()?;
        let (_guards, needs) = self.guard_own_needs();
        let roots = self.read_roots(self.root_names()?);
        let marks = self.mark(Marks::default(), &roots, &needs)?;

        let mut audit = Audit::default();
        let mut causes = Vec::new();
        for (frame, checked) in self.verify_frames(&marks)? {
            match checked {
                Ok((objects, bytes)) => (audit.objects, audit.bytes) = (audit.objects + objects, audit.bytes + bytes),
                Err(error) if may_pass(&error) => return Err(error).cannot("read from the store", self.directory()),
                Err(error) => causes.push(self.explain(&frame, &error)),
            }
        }
        let chunked = marks.chunked.par_iter().map(|(_, object)| object).filter(|object| self.is_sound(object));
        audit.damage.par_extend(chunked.filter_map(|object| self.verify_chunked(object).err()));

        // The roots are marked again, now that the damage is known. A damaged frame is no loss if all of its objects
        // have sound copies.
        let marks = if causes.is_empty() { marks } else { self.mark(Marks::default(), &roots, &needs)? };
        let lost = marks.needed().iter().filter(|prefix| !self.has_sound_frame(**prefix)).count() as u64;
        if lost > 0 {
            causes.dedup();
            let store = show_path(self.directory());
            audit
                .damage
                .push(Error::damage(format!("the store {store} is damaged: it lacks {}", count(lost, "object"))));
            audit.damage.extend(causes.iter().map(Error::damage));
        }
        audit.damage.extend(marks.pins.damage().cloned());
        // Without the list, only this process can repair what it has found.
        let _ = self.session.as_ref().map(|_| self.write_damage_list());
        Ok(audit)
    }

    /// What this process needs, with guards that keep it all while it is checked.
    fn guard_own_needs(&self) -> (Vec<Guard>, Vec<Need>) {
        let _not_while_renewing = self.collecting.lock();
        let needs = self.guards.needs();
        (needs.iter().map(|need| self.guards.guard(need.clone())).collect(), needs)
    }

    /// Checks each frame that has a needed object. If compaction moves some meanwhile, their new frames are checked.
    fn verify_frames(&self, marks: &Marks) -> Result<Vec<(Arc<Frame>, Checked)>> {
        let mut checked: HashMap<u32, Checked> = HashMap::new();
        loop {
            self.load_all_packs()?;
            let frames: Vec<Arc<Frame>> = self.pack_usage(marks).into_iter().flat_map(|usage| usage.frames).collect();
            let new = frames.par_iter().filter(|frame| !checked.contains_key(&frame.number));
            let new: Vec<_> = new.map(|frame| (frame.number, self.verify_frame(frame, marks))).collect();
            checked.extend(new);
            if !frames.iter().any(|frame| checked[&frame.number].is_err() && self.is_removed(&frame.pack)) {
                let with_result = |frame: Arc<Frame>| checked.remove(&frame.number).map(|result| (frame, result));
                return Ok(frames.into_iter().filter_map(with_result).collect());
            }
        }
    }

    /// Checks the needed objects of a frame.
    fn verify_frame(&self, frame: &Frame, marks: &Marks) -> Checked {
        let (header, payload) = self.read_frame(frame)?;
        let (mut objects, mut bytes) = (0, 0);
        for (hash, range) in header.objects().filter(|(hash, _)| marks.needs(Prefix::of(hash))) {
            let len = range.len() as u64;
            // A top chunk list is not stored under its own hash. `verify_chunked` checks it, by hashing its object.
            if blake3::hash(&payload[range]) != *hash && !marks.chunked.contains_key(hash) {
                let error = io::Error::other("an object's hash is wrong");
                self.note_failure(frame, &error);
                return Err(error);
            } else if header.kind == FrameKind::Content {
                (objects, bytes) = (objects + 1, bytes + len);
            }
        }
        // A frame that was marked as damaged is sound again if its pack has been restored.
        frame.damaged.store(false, Ordering::Relaxed);
        Ok((objects, bytes))
    }

    fn verify_chunked(&self, object: &Object) -> Result<()> {
        let (mut hasher, mut buffer) = (blake3::Hasher::new(), Vec::new());
        for offset in (0..object.len).step_by(MAX_CHUNK_SIZE) {
            hasher.update(self.read(object, offset, MAX_CHUNK_SIZE, &mut buffer)?);
        }
        if hasher.finalize() == object.hash { Ok(()) } else { Err(self.damaged(&object.hash, "its hash is wrong")) }
    }
}
