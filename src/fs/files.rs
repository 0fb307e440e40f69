//! The members that the kernel knows, of which there may be millions.

use hashbrown::HashMap;
use triomphe::Arc as SlimArc;

use crate::snapshot::{Document, Member};

/// Neighbouring members have neighbouring inode numbers, so runs of those share one table entry.
const RUN: u64 = 16;

pub struct File {
    pub document: SlimArc<Document>,
    /// Where it stood in the snapshot that it was last found in: a hint for reading ahead.
    pub row: u32,
    /// Stays at its maximum once there.
    lookups: u32,
}

#[derive(Default)]
pub struct Files(HashMap<u64, Box<[Option<File>; RUN as usize]>>);

fn place(inode: u64) -> (u64, usize) {
    (inode / RUN, (inode % RUN) as usize)
}

impl Files {
    pub fn get(&self, inode: u64) -> Option<&File> {
        let (run, slot) = place(inode);
        self.0.get(&run)?[slot].as_ref()
    }

    /// Counts a lookup.
    pub fn remember(&mut self, member: Member) {
        let ((run, slot), row) = (place(member.document.serial), member.row as u32);
        let new = || File { document: member.document.clone(), row, lookups: 0 };
        let file = self.0.entry(run).or_default()[slot].get_or_insert_with(new);
        (file.lookups, file.row) = (file.lookups.saturating_add(1), row);
    }

    /// True if that was the last hold on its document.
    pub fn forget(&mut self, inode: u64, count: u64) -> bool {
        let (run, slot) = place(inode);
        let Some(files) = self.0.get_mut(&run) else { return false };
        let forgotten = files[slot].take_if(|file| {
            if file.lookups < u32::MAX {
                file.lookups = u64::from(file.lookups).saturating_sub(count) as u32;
            }
            file.lookups == 0
        });
        if files.iter().all(Option::is_none) {
            self.0.remove(&run);
        }
        forgotten.is_some_and(|file| file.document.is_unique())
    }
}
