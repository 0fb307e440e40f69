//! Fetching and checking all that the names of a remote need.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use blake3::Hash;
use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::{one_line, show};
use collectionfs_store::{Audit, Object};

use super::address::Remote;
use super::format::{IDS, Location, PACKS, index_file, to_bytes};
use super::reader::RemoteReader;
use crate::resolve::Environment;
use crate::snapshot::Snapshot;

impl Remote {
    /// Checks every snapshot, by each of its names and by its id. The index of each damaged pack is deleted if the
    /// storage allows, so that the next push sends those objects again.
    pub fn verify(&self, names: &[String], environment: &Environment) -> Result<Audit> {
        let mut ids: BTreeSet<_> = self.list(IDS)?.into_iter().map(|file| file.name[IDS.len()..].to_owned()).collect();
        ids.retain(|id| Hash::from_hex(id).is_ok());
        // In a directory, a remote that has been emptied can be told from one that was never there.
        let was_emptied = || collectionfs_common::uri::file_path(&self.url).is_some_and(|top| top.join(PACKS).is_dir());
        if names.is_empty() && ids.is_empty() && self.list(PACKS)?.is_empty() && !was_emptied() {
            return Err(Error::unavailable(format!("there is nothing to verify at {}; check the URI", self.shown())));
        }
        let (reader, mut audit) = (RemoteReader::new(self.clone(), Arc::default(), environment), Audit::default());
        let (mut sound, mut checked_roots) = (HashSet::new(), HashSet::new());
        for name in names.iter().chain(&ids) {
            let found = audit.damage.len();
            let checked = self.root(name).and_then(|root| {
                let (id, is_id) = (root.outline.id, Hash::from_hex(name).is_ok());
                if is_id && id.to_hex().as_str() != name {
                    return Err(Error::damage(format!("{}: it has the root of another id, {id}", self.shown())));
                } else if !is_id && self.read_current(&format!("{IDS}{id}"))?.is_none() {
                    let lost = format!("{}: its id {id} has no root; `gc` or a push restores that", self.shown());
                    audit.damage.push(Error::damage(lost));
                }
                // An id usually has the very root of a name.
                if !checked_roots.insert(blake3::hash(&to_bytes(&root))) && is_id {
                    return Ok(());
                }
                let snapshot = reader.open(name, None, environment)?;
                check_members(&snapshot, &reader, &mut sound, &mut audit)?;
                snapshot.check_pages()?;
                reader.check_list(&snapshot, id)
            });
            audit.damage.extend(unless_damage(checked)?);
            let named: Vec<_> = audit.damage.drain(found..).map(|error| error.at(one_line(name))).collect();
            audit.damage.extend(named);
        }
        audit.damage.dedup();
        for pack in reader.supplier.fetcher.failed_packs() {
            let _ = self.storage.delete(&index_file(pack)).inspect_err(|error| log::warn!("{}", error.message()));
        }
        Ok(audit)
    }
}

/// Reads each member that is not in `sound` yet, and records the outcome in `audit`.
fn check_members(
    snapshot: &Snapshot,
    reader: &RemoteReader,
    sound: &mut HashSet<(Object, Vec<Location>)>,
    audit: &mut Audit,
) -> Result<()> {
    for member in snapshot.members() {
        let checked = member.and_then(|member| {
            let content = &member.document.content;
            // Two names may have one object in different packs.
            let object = Object { hash: *content.hash(), len: content.len() };
            let key = (object, reader.supplier.locations(&object));
            if !sound.contains(&key) {
                member.document.stream(snapshot.store(), |_| Ok(())).map_err(|error| error.at(show(member.path())))?;
                sound.insert(key);
                (audit.objects, audit.bytes) = (audit.objects + 1, audit.bytes + content.len());
            }
            Ok(())
        });
        audit.damage.extend(unless_damage(checked)?);
    }
    Ok(())
}

/// Turns damage into a finding. Any other failure stays an error, and ends the check.
fn unless_damage(result: Result<()>) -> Result<Option<Error>> {
    match result {
        Err(error) if error.is_damage() => Ok(Some(error)),
        other => other.map(|()| None),
    }
}
