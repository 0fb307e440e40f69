//! Pushing a snapshot: what the remote lacks first, and the name last.

use blake3::Hash;
use collectionfs_common::error::{Error, Result};
use collectionfs_common::files::Timestamp;
use collectionfs_common::text::one_line;
use collectionfs_transport::storage::WholeFile;

use super::address::Remote;
use super::export::{PackedMaps, export};
use super::format::{Description, NAMES, Placement, PushRecord, PushedRoot};
use super::ids::IdFile;
use super::mend::Pushed;
use super::packs::{PackFiles, Packs};
use super::supply::pushed_root_of;
use super::upload::Uploaded;
use crate::capture::Progress;
use crate::snapshot::{Outline, Snapshot};

/// A push starts again if a `gc` has taken a pack that it relied on.
const ATTEMPTS: usize = 3;

#[derive(Default)]
pub struct PushOptions {
    /// Take the name even if another snapshot has it.
    pub replace: bool,
    /// Replaces the message that the snapshot has.
    pub message: Option<String>,
}

struct Push<'a> {
    remote: &'a Remote,
    snapshot: &'a Snapshot,
    name: &'a str,
    replace: bool,
    description: Description,
    progress: &'a Progress,
    uploaded: Uploaded,
}

/// A snapshot whose objects are all in the remote.
struct Sent {
    outline: Outline,
    placement: Placement,
    /// `None` if the remote had the snapshot already, so that its members were not read.
    maps: Option<PackedMaps>,
}

impl Remote {
    /// Sends a snapshot, which may itself be in a remote, and gives it a name. Returns the bytes of the packs that were
    /// sent.
    pub fn push(&self, snapshot: &Snapshot, name: &str, options: &PushOptions, progress: &Progress) -> Result<u64> {
        let id = snapshot.id()?;
        if Hash::from_hex(name).is_ok_and(|named| named != id) {
            return Err(Error::usage(format!("`{name}` is an id, but not this snapshot's; give it another name")));
        }
        let description = Description::of(&snapshot.with_message(options.message.as_deref()).about);
        let (replace, uploaded) = (options.replace, Uploaded::default());
        let mut push = Push { remote: self, snapshot, name, replace, description, progress, uploaded };
        self.with_lease(|renew_lease| {
            let old = self.read_current(&format!("{NAMES}{name}"))?;
            let same_id = old.as_ref().map(|old| push.root_with_id(old, id)).transpose()?.flatten();
            for _ in 0..ATTEMPTS {
                let sent = push.already_in_remote()?.map_or_else(|| push.send(same_id.as_ref()), Ok)?;
                renew_lease()?;
                let packs = if sent.maps.is_some() { self.packs()? } else { self.packs_of(&sent.placement)? };
                if packs.all_of(&sent.placement, PackFiles::is_usable) {
                    return push.publish(&sent, &packs, old.as_ref(), same_id).map(|()| push.uploaded.pack_bytes);
                }
            }
            Err(Error::other(format!("{}: `gc` keeps taking packs that this push needs; push again", self.shown())))
        })
    }

    /// A placement of `root` that a new root may have, found without listing every pack.
    fn usable_placement(&self, root: &PushedRoot) -> Result<Option<Placement>> {
        self.placement_where(root, |placement| Ok(self.packs_of(placement)?.all_of(placement, PackFiles::is_usable)))
    }
}

impl Push<'_> {
    /// The root in the name's file, if that root has `id`. Any other content is an error, unless it is to be replaced.
    fn root_with_id(&self, file: &WholeFile, id: Hash) -> Result<Option<PushedRoot>> {
        let taken = |by: String| {
            let (remote, name) = (self.remote.shown(), one_line(self.name));
            Error::other(format!("{remote}: the name `{name}` has {by}; choose another, or give --replace"))
        };
        match PushedRoot::unseal(&file.bytes) {
            Ok(root) if root.outline.id == id => Ok(Some(root)),
            _ if self.replace => Ok(None),
            Ok(root) => Err(taken(format!("the snapshot {}", root.outline.id))),
            Err(_) => Err(taken("a file that cannot be read".into())),
        }
    }

    /// The snapshot as it is, if it was opened from this remote. Packs have random names, so finding them here proves
    /// that, even if the snapshot was opened by another URI.
    fn already_in_remote(&self) -> Result<Option<Sent>> {
        let Some(root) = pushed_root_of(self.snapshot) else { return Ok(None) };
        let placement = self.remote.usable_placement(&root)?;
        Ok(placement.map(|placement| Sent { outline: root.outline, placement, maps: None }))
    }

    /// Sends what the remote lacks. `same_id` is the name's root, if that has the snapshot's id.
    fn send(&mut self, same_id: Option<&PushedRoot>) -> Result<Sent> {
        let (remote, snapshot, progress) = (self.remote, self.snapshot, self.progress);
        let mut packs = remote.packs()?;
        let (indexes, portable) = (remote.indexes(&mut packs)?, snapshot.portable()?);
        let outline = portable.outline()?;
        if outline.id != snapshot.id()? {
            return Err(Error::damage("the snapshot's list of members does not give the id that it states"));
        }
        if let Some(same) = same_id.filter(|it| it.outline.has_the_members_of(&outline) && !packs.shows_damage())
            && let Some(placement) = remote.placement_where(same, |it| Ok(packs.all_of(it, PackFiles::is_usable)))?
            && let IdFile::Sound(first) = remote.id_file(outline.id)?
            && remote.placement_where(&first, |it| Ok(packs.all_of(it, PackFiles::is_usable)))?.is_some()
        {
            return Ok(Sent { outline, placement, maps: None });
        }
        let export = |packer| export(snapshot, &portable, packer, progress);
        let (placement, maps) = remote.with_packer(indexes, &mut self.uploaded, export)?;
        Ok(Sent { outline, placement, maps: Some(maps) })
    }

    /// Writes the id and the name, and mends the roots that need what was sent.
    fn publish(
        &mut self,
        sent: &Sent,
        packs: &Packs,
        old: Option<&WholeFile>,
        same_id: Option<PushedRoot>,
    ) -> Result<()> {
        let (remote, id) = (self.remote, sent.outline.id);
        let root = |is_like_id| {
            let record = PushRecord { pushed: Timestamp::now(), is_like_id, description: self.description.clone() };
            PushedRoot { outline: sent.outline.clone(), placement: sent.placement.clone(), record: Some(record) }
        };
        let (as_id, as_name) = (root(true), root(false));
        // If the id's file was lost, the name may still say what it served.
        let by_id = remote.publish_id(same_id.as_ref().filter(|same| same.is_like_id()).unwrap_or(&as_id))?;
        let ours = if by_id.outline.has_the_members_of(&sent.outline) { &as_id } else { &as_name };
        let kept = same_id.filter(|same| self.keeps_its_root(same, &sent.outline));
        if kept.is_none() {
            remote.give_name(self.name, ours, old, self.replace)?;
        }

        let usable_placement = |root: &PushedRoot| match sent.maps {
            _ if root.placement == sent.placement => Ok(Some(sent.placement.clone())),
            Some(_) => remote.placement_where(root, |it| Ok(packs.all_of(it, PackFiles::is_usable))),
            None => remote.usable_placement(root),
        };
        let mut broken = Vec::new();
        for root in kept.iter().chain([&by_id]) {
            broken.extend(usable_placement(root)?.is_none().then(|| root.clone()));
        }
        let mut unmended = Vec::new();
        if !broken.is_empty() || sent.maps.is_some() && packs.shows_damage() {
            let no_maps = PackedMaps::new();
            let pushed = Pushed { root: ours, maps: sent.maps.as_ref().unwrap_or(&no_maps) };
            unmended = remote.mend(broken, &pushed, &mut self.uploaded)?;
        }
        let is_unmended = |root: &PushedRoot| unmended.contains(&root.placement.key());

        match remote.id_file(id)? {
            // A `gc` that began before this push may have deleted the id since. It restores the id if it sees the name.
            IdFile::Missing => match remote.usable_placement(&by_id)? {
                Some(placement) => remote.write_id(&PushedRoot { placement, ..by_id })?,
                None => remote.write_id(&as_id)?,
            },
            _ if !is_unmended(&by_id) => {}
            _ if self.replace && Hash::from_hex(self.name).is_ok() => remote.write_id(&as_id)?,
            _ => log::warn!(
                "{remote}: the id {id} stays damaged, since it was first pushed with other times or execute bits; push \
                 that snapshot again, or give the id these ones with a push to {remote}/{id} with --replace",
                remote = remote.shown()
            ),
        }
        match kept.filter(is_unmended) {
            None => Ok(()),
            Some(_) => Err(Error::damage(format!(
                "{}: `{}` stays damaged, since it has other times or execute bits; give --replace to send these",
                remote.shown(),
                one_line(self.name)
            ))),
        }
    }

    /// Whether the name keeps the root that it has, which has the snapshot's id. Warns if the push then changes less
    /// than it would with `--replace`.
    fn keeps_its_root(&self, same_id: &PushedRoot, outline: &Outline) -> bool {
        let differing = if !same_id.outline.has_the_members_of(outline) {
            "times and execute bits"
        } else if self.description != same_id.description() && (self.replace || self.description.message.is_some()) {
            "message, commit and options"
        } else {
            return true;
        };
        if !self.replace {
            log::warn!(
                "{}: `{}` has these bytes already, and keeps its own {differing}; give --replace to send the new ones",
                self.remote.shown(),
                one_line(self.name)
            );
        }
        !self.replace
    }
}
