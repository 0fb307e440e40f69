//! `pin` and `unpin`.

use collectionfs_common::error::Result;
use collectionfs_common::text::one_line;

use super::arguments::{PinArguments, Place, Retention};
use super::locate::Wanted;
use super::output::Out;
use super::progress::Bar;
use super::remote::RemoteArgument;
use crate::collection::Kept;
use crate::daemon::announce::announce_change;
use crate::daemon::program::Target;
use crate::daemon::protocol::ControlRequest;
use crate::remote::is_remote;

pub fn pin(PinArguments { snapshot, name, message }: PinArguments, out: &mut Out) -> Result<()> {
    crate::config::check_name(&name)?;
    let target = snapshot.target()?;
    let request = match (target.path.clone(), message) {
        (path, Some(message)) => ControlRequest::PinWithMessage { path, name, message },
        (path, None) => ControlRequest::Pin { path, name },
    };
    let id: String = Bar::during(|| target.progress(), || target.ask(&request))?;
    announce_change(target.store());
    out.line(id)
}

pub fn unpin(place: &Place, name: Option<String>, rules: &Retention, out: &mut Out) -> Result<u8> {
    // A pushed snapshot can be pinned here too, and `REMOTE/NAME PIN` then means that pin.
    if is_remote(&place.path.to_string_lossy())
        && !name.as_deref().is_some_and(|name| place.has_saved(name))
        && let Some(remote) = RemoteArgument::at(Some(&place.path), name.as_deref(), &place.config_flags)?
    {
        return remote.unpin(rules, out);
    }
    let target = place.target(Wanted::Pin(name.as_deref().unwrap_or_default()))?;
    let unpin = |name| target.ask::<()>(&ControlRequest::Unpin { path: target.path.clone(), name });
    let unpinned = match name {
        Some(name) => unpin(name),
        None => expired(&target, rules)?.into_iter().try_for_each(|name| {
            if !rules.dry_run {
                unpin(name.clone())?;
            }
            out.line(one_line(&name))
        }),
    };
    announce_change(target.store());
    unpinned.map(|()| 0)
}

/// The pins that the rules do not keep.
fn expired(target: &Target, rules: &Retention) -> Result<Vec<String>> {
    let kept: Vec<Kept> = target.ask(&ControlRequest::Snapshots { path: target.path.clone() })?;
    let dated = |kept: &Kept| {
        let date = |position| kept.pinned.get(position).copied().unwrap_or(kept.summary.taken);
        Vec::from_iter(kept.pins.iter().enumerate().map(|(position, pin)| (pin.clone(), date(position))))
    };
    let expired = rules.expired(kept.iter().flat_map(dated).collect(), |(name, date)| (name, *date))?;
    Ok(expired.into_iter().map(|(name, _)| name).collect())
}
