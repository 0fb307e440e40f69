//! Fetching and checking all that the names and ids of a remote need.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use blake3::Hash;
use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::{one_line, show};
use collectionfs_store::{Audit, Object, PackName};

use super::address::Remote;
use super::format::{IDS, Location, PACKS, to_bytes};
use super::names::FoundRoot;
use super::open_root::OpenedBy;
use super::reader::RemoteReader;
use crate::resolve::Environment;
use crate::snapshot::Snapshot;

struct Verifier<'a> {
    remote: &'a Remote,
    environment: &'a Environment,
    reader: RemoteReader,
    audit: Audit,
    /// The members that were found sound, with their locations, since two names may have one member in different packs.
    sound_members: HashSet<(Object, Vec<Location>)>,
    /// The roots that were checked, by a hash of their outline and placement.
    checked_roots: HashSet<Hash>,
    damaged_packs: BTreeSet<PackName>,
}

impl Remote {
    /// Checks every snapshot, by each of its names and by its id.
    pub fn verify_all(&self, environment: &Environment) -> Result<Audit> {
        let ids = self.list(IDS)?.into_iter().map(|file| file.name[IDS.len()..].to_owned());
        let labels = Vec::from_iter(self.names()?.into_iter().chain(ids.filter(|id| Hash::from_hex(id).is_ok())));
        // In a directory, a remote that has been emptied can be told from one that was never there.
        let was_emptied = || collectionfs_common::uri::file_path(&self.url).is_some_and(|top| top.join(PACKS).is_dir());
        if labels.is_empty() && !self.exists()? && !was_emptied() {
            return Err(Error::unavailable(format!("there is nothing to verify at {}; check the URI", self.shown())));
        }
        let mut verifier = Verifier::new(self, environment);
        for label in labels {
            // A root that has gone since the listing is no damage.
            self.find_root(&label).transpose().map_or(Ok(()), |found| verifier.check(&label, found))?;
        }
        Ok(verifier.finish())
    }

    /// Checks the snapshot of one name or id, and for a name its id too. This needs no listing.
    pub fn verify(&self, label: &str, environment: &Environment) -> Result<Audit> {
        let (mut verifier, found) = (Verifier::new(self, environment), self.root(label));
        let id = found.as_ref().ok().map(|found| found.root.outline.id.to_string());
        verifier.check(label, found)?;
        if let Some(id) = id {
            self.find_root(&id).transpose().map_or(Ok(()), |found| verifier.check(&id, found))?;
        }
        Ok(verifier.finish())
    }
}

impl<'a> Verifier<'a> {
    fn new(remote: &'a Remote, environment: &'a Environment) -> Self {
        let (audit, sound_members, checked_roots, damaged_packs) = Default::default();
        let reader = RemoteReader::new(remote.clone(), Arc::default(), Arc::default());
        Self { remote, environment, reader, audit, sound_members, checked_roots, damaged_packs }
    }

    fn check(&mut self, label: &str, found: Result<FoundRoot>) -> Result<()> {
        let known = self.audit.damage.len();
        let checked = found.and_then(|found| self.check_root(label, found));
        self.note(checked)?;
        let named: Vec<_> = self.audit.damage.drain(known..).map(|error| error.at(one_line(label))).collect();
        self.audit.damage.extend(named);
        Ok(())
    }

    fn check_root(&mut self, label: &str, FoundRoot { root, id: by_id, .. }: FoundRoot) -> Result<()> {
        let (remote, id) = (self.remote, root.outline.id);
        if by_id.is_some_and(|by_id| by_id != id) {
            return Err(Error::damage(format!("{}: it has the root of another id, {id}", remote.shown())));
        } else if by_id.is_none()
            && remote.read_current(&format!("{IDS}{id}"))?.is_none()
            && remote.find_root(label)?.is_some_and(|still| still.root.outline.id == id)
        {
            let lost = format!("{}: its id {id} has no root; `gc` or a push restores that", remote.shown());
            self.audit.damage.push(Error::damage(lost));
        }
        // An id usually has the same tables as a name, and those need not be checked again.
        if !self.checked_roots.insert(blake3::hash(&to_bytes(&(&root.outline, &root.placement)))) && by_id.is_some() {
            return Ok(());
        }
        // Readers turn to a newer placement at their first miss, so that is the one which must be whole.
        let mut newer = remote.newer_placement(&root)?;
        if let Some(placement) = newer.as_ref().filter(|_| !remote.is_on_web())
            && !remote.packs_of(placement)?.has(placement)
            && remote.packs_of(&root.placement)?.has(&root.placement)
        {
            newer = None;
        }
        let snapshot = self.reader.snapshot_of(root, newer, OpenedBy::Name, false, self.environment)?;
        self.check_members(&snapshot)?;
        snapshot.check_pages()?;
        self.reader.check_list(&snapshot, id)
    }

    fn check_members(&mut self, snapshot: &Snapshot) -> Result<()> {
        for member in snapshot.members() {
            let checked = member.and_then(|member| {
                let object = *member.document.content.whole();
                let key = (object, self.reader.supplier.locations(&object));
                if !self.sound_members.contains(&key) {
                    let read = member.document.stream(snapshot.store(), |_| Ok(()));
                    read.map_err(|error| error.at(show(member.path())))?;
                    self.sound_members.insert(key);
                    self.audit.objects += 1;
                    self.audit.bytes += object.len;
                }
                Ok(())
            });
            self.note(checked)?;
        }
        Ok(())
    }

    /// Records damage, and the packs that caused it. Any other failure stays an error, and ends the check.
    fn note(&mut self, result: Result<()>) -> Result<()> {
        // If the read succeeded in the end, the object had only moved, and the pack that failed is not damaged.
        let failed = self.reader.supplier.fetcher.take_failed_packs();
        match result {
            Err(error) if error.is_damage() => {
                self.audit.damage.push(error);
                self.damaged_packs.extend(failed);
                Ok(())
            }
            other => other,
        }
    }

    /// Marks the damaged packs if the storage allows, so that the next push sends those objects again.
    fn finish(mut self) -> Audit {
        for pack in self.damaged_packs.into_iter().filter(|_| !self.remote.is_on_web()) {
            let _ = self.remote.mark_damaged(pack).inspect_err(|error| log::warn!("{}", error.message()));
        }
        self.audit.damage.dedup();
        self.audit
    }
}
