//! `verify` and `gc`, of a store or a remote.

use std::time::Duration;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::limits::show_size;
use collectionfs_common::text::{count, show_path};
use collectionfs_store::Audit;

use super::arguments::AnyPlace;
use super::exit::report;
use super::locate::Wanted;
use super::output::Out;
use super::remote::RemoteArgument;
use crate::collection::stores::{self, StoreAddress};
use crate::daemon::announce::{announce_change, ask_all};
use crate::daemon::program::Target;
use crate::daemon::program::stored::former_mount;
use crate::daemon::protocol::ControlRequest;

pub fn verify(place: &AnyPlace, name: Option<&str>, out: &mut Out) -> Result<u8> {
    let Audit { objects, bytes, damage } = match RemoteArgument::at(place.path.as_deref(), name, &place.config_flags)? {
        Some(remote) => remote.verify()?,
        None => whole_store(place)?
            .map_or_else(|| existing_store(&StoreAddress::default_store()?), Ok)?
            .ask(&ControlRequest::Verify)?,
    };
    let conclusion = if damage.is_empty() { "all sound" } else { "found damage" };
    out.line(format_args!("checked {} ({}): {conclusion}", count(objects, "object"), show_size(bytes)))?;
    out.flush()?;
    Ok(report(&damage))
}

/// Frees garbage in a remote, in one store, or with no argument in the default store.
pub fn gc(place: &AnyPlace, grace: Option<Duration>, max_unused: Option<f64>, out: &mut Out) -> Result<u8> {
    if let Some(remote) = RemoteArgument::at(place.path.as_deref(), None, &place.config_flags)? {
        let freed = remote.gc(grace, max_unused)?;
        return out.line(format_args!("freed {}", show_size(freed))).map(|()| 0);
    }
    if grace.is_some() || max_unused.is_some() {
        return Err(Error::usage("--grace and --max-unused are for a remote; a store knows what its readers need"));
    }
    if let Some(target) = whole_store(place)? {
        return out.line(format_args!("freed {}", show_size(collect(&target)?))).map(|()| 0);
    }
    let mut failures = Vec::new();
    for address in stores::defaults().iter().filter(|address| !address.directories().is_empty()) {
        match with_earlier_stores(address).and_then(|target| collect(&target)) {
            Ok(freed) => out.line(format_args!("freed {} in {}", show_size(freed), show_path(&address.directory)))?,
            Err(error) => failures.push(error),
        }
    }
    Ok(report(&failures))
}

/// Returns the bytes freed.
fn collect(target: &Target) -> Result<u64> {
    // A mount lets go of an old snapshot by itself only after a second or so.
    ask_all(target.store(), &ControlRequest::LetGo, Duration::from_secs(2));
    let freed = target.ask(&ControlRequest::Gc);
    announce_change(target.store());
    freed
}

/// The store that is meant, by a mount, a former mount point, a source or `--store`. `None` if no argument was given.
fn whole_store(place: &AnyPlace) -> Result<Option<Target>> {
    let former = place.path.as_deref().filter(|_| place.store.is_none()).map(former_mount).transpose()?.flatten();
    match (place.collection(), &place.store, former) {
        (Some(place), None, Some((address, _))) if Target::locate(&place.path)?.is_none() => {
            Target::stored(&address, None)
        }
        (Some(place), ..) => place.target(Wanted::Pin("")),
        (None, ..) => return place.given_store()?.as_ref().map(existing_store).transpose(),
    }
    .map(Some)
}

fn existing_store(address: &StoreAddress) -> Result<Target> {
    address.check().and_then(|()| with_earlier_stores(address))
}

/// A store, once it has taken in all that earlier releases kept beside it and no daemon of theirs is using.
fn with_earlier_stores(address: &StoreAddress) -> Result<Target> {
    for earlier in address.earlier_scopes().iter().filter(|_| address.scope.is_empty()) {
        // One that cannot be taken in must not keep the others from being looked after.
        if let Err(error) = earlier.open(&mut || ()) {
            log::warn!("{}", error.message());
        }
    }
    Target::stored(address, None)
}
