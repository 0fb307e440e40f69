//! Reads every member of a snapshot on several threads.
//!
//! Captures and pushes pack members in collection order. So each thread reads runs of members in that order, which
//! decodes each frame once, and lets a remote be fetched in a few large requests.

use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::show;
use collectionfs_store::Cell;
use rayon::prelude::*;

use crate::capture::Progress;
use crate::local::{Bottleneck, in_parallel};
use crate::snapshot::path::is_member_path;
use crate::snapshot::{Member, Snapshot};

/// [`in_order`] reads members ahead in batches of about this many bytes. A larger member is not read ahead.
const BATCH_SIZE: u64 = 4 << 20;
const MAX_BATCH_LEN: usize = 1024;

/// Further threads would wait for the lock of the target directory, or push each other's data out of the caches.
fn max_threads(snapshot: &Snapshot) -> usize {
    if snapshot.is_remote() { 4 } else { 8 }
}

/// Calls `each` for every member, from several threads and in no fixed order. Each run of members has a state of its own.
pub fn in_any_order<S: Default>(
    snapshot: &Snapshot,
    progress: &Progress,
    each: impl Fn(&mut S, &Member) -> Result<()> + Sync,
) -> Result<()> {
    progress.begin(snapshot.size().0);
    let rows = &snapshot.orders().in_order;
    let visit = |(last, state): &mut (Option<Cell>, S), position: u64| {
        *last = rows.cell_near(position, last.take()).transpose()?;
        let Some(member) = last.clone().map_or(Ok(None), |cell| snapshot.member(cell))? else { return Ok(()) };
        each(state, &checked(member)?).and_then(|()| progress.advance())
    };
    let work = || (0..rows.len()).into_par_iter().try_for_each_init(Default::default, visit);
    in_parallel(max_threads(snapshot).min(rows.len() as usize), Bottleneck::Disk, work)
}

/// The bytes of one member, which may have been read already.
pub struct MemberBytes<'a> {
    snapshot: &'a Snapshot,
    pub member: Member,
    ahead: Option<Vec<u8>>,
}

impl MemberBytes<'_> {
    /// Gives all the bytes to `consume`, piece by piece.
    pub fn stream(&self, mut consume: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        match &self.ahead {
            Some(bytes) => consume(bytes),
            None => stream(self.snapshot, &self.member, &mut Vec::new(), consume),
        }
    }
}

/// Calls `each` for every member in collection order, while other threads read the members that come next.
pub fn in_order(
    snapshot: &Snapshot,
    progress: &Progress,
    mut each: impl FnMut(&MemberBytes) -> Result<()> + Send,
) -> Result<()> {
    progress.begin(snapshot.size().0);
    let mut members = snapshot.members();
    in_parallel(max_threads(snapshot), Bottleneck::Disk, || {
        let mut batch = read_batch(snapshot, &mut members)?;
        while !batch.is_empty() {
            let write = || batch.iter().try_for_each(|bytes| each(bytes).and_then(|()| progress.advance()));
            let (written, next) = rayon::join(write, || read_batch(snapshot, &mut members));
            batch = written.and(next)?;
        }
        Ok(())
    })
}

fn read_batch<'a>(
    snapshot: &'a Snapshot,
    members: &mut impl Iterator<Item = Result<Member>>,
) -> Result<Vec<MemberBytes<'a>>> {
    let (mut batch, mut size) = (Vec::new(), 0);
    while size < BATCH_SIZE && batch.len() < MAX_BATCH_LEN {
        let Some(member) = members.next().transpose()? else { break };
        size += member.document.content.len();
        batch.push(checked(member)?);
    }
    let read = |buffer: &mut Vec<u8>, member: Member| {
        let mut ahead = (member.document.content.len() <= BATCH_SIZE).then(Vec::new);
        if let Some(bytes) = &mut ahead {
            stream(snapshot, &member, buffer, |piece| {
                bytes.extend_from_slice(piece);
                Ok(())
            })?;
        }
        Ok(MemberBytes { snapshot, member, ahead })
    };
    batch.into_par_iter().map_init(Vec::new, read).collect()
}

/// Gives a member's bytes to `consume`, piece by piece. A failure to read them names the member.
pub fn stream(
    snapshot: &Snapshot,
    member: &Member,
    buffer: &mut Vec<u8>,
    mut consume: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    const PIECE: usize = 1 << 20;
    (0..member.document.content.len()).step_by(PIECE).try_for_each(|offset| {
        let piece = member.document.read(snapshot.store(), offset, PIECE, buffer);
        consume(piece.map_err(|error| error.at(show(member.path())))?)
    })
}

/// No capture gives a member a path such as `../a`, but a store or a remote may have been written by something else.
fn checked(member: Member) -> Result<Member> {
    match is_member_path(member.path()) {
        true => Ok(member),
        false => Err(Error::damage(format!("the snapshot has the invalid path `{}`", show(member.path())))),
    }
}
