//! `status`: the state of each collection of a mount.

use std::path::Path;

use collectionfs_common::error::Result;
use collectionfs_common::limits::show_size;
use collectionfs_common::text::{count, one_line, show_age};

use super::exit::report;
use super::output::Out;
use crate::collection::CollectionStatus;
use crate::daemon::program::Target;
use crate::daemon::protocol::{ControlRequest, MountStatus};

/// Enough of an id to be unique in practice.
const SHORT_ID: usize = 12;

/// With no mount point, a mount that does not answer is reported after the others are shown.
pub fn status(mountpoint: Option<&Path>, json: bool, check: bool, out: &mut Out) -> Result<u8> {
    if let Some(mountpoint) = mountpoint {
        let status = Target::find(mountpoint)?.ask(&ControlRequest::Status)?;
        return print_status(&status, json, out).map(|()| u8::from(check && !is_healthy(&status)));
    }
    let (mut shown, mut are_healthy, mut failures) = (0, true, Vec::new());
    for target in Target::own_mounts()? {
        match target.ask::<MountStatus>(&ControlRequest::Status) {
            Ok(status) => {
                if !json {
                    out.line(format_args!("{}{}:", if shown > 0 { "\n" } else { "" }, status.mountpoint))?;
                }
                print_status(&status, json, out)?;
                (shown, are_healthy) = (shown + 1, are_healthy && is_healthy(&status));
            }
            Err(error) if target.is_mounted() => failures.push(error),
            Err(_) => {}
        }
    }
    if shown == 0 && failures.is_empty() && !json {
        log::info!("you have no mounts; `collectionfs snapshots` lists your pins");
    }
    out.flush().map(|()| report(&failures).max(u8::from(check && !are_healthy)))
}

/// What `--check` asks.
fn is_healthy(status: &MountStatus) -> bool {
    status.damage.is_none() && status.collections.iter().all(|collection| collection.failure.is_none())
}

fn print_status(status: &MountStatus, json: bool, out: &mut Out) -> Result<()> {
    if json {
        return out.json_line(status);
    }
    let rows: Vec<_> = status.collections.iter().map(row).collect();
    out.table(["COLLECTION", "STATE", "SNAPSHOT", ">MEMBERS", ">BYTES", ">AGE", ">ERRORS"], &rows)?;
    out.line("")?;
    for collection in &status.collections {
        let notes = [
            collection.failure.as_deref().map(|failure| format!("last failure: {failure}")),
            (collection.read_errors > 0).then(|| format!("{} failed", count(collection.read_errors, "read"))),
            (collection.fetched_bytes > 0).then(|| format!("fetched {}", show_size(collection.fetched_bytes))),
            (!collection.settled).then(|| "settled: false, because its sources kept changing".into()),
            collection.polling.as_ref().map(|why| format!("polling, because {why}")),
            collection.progress.map(|(done, total)| format!("reading member {done} of {total}")),
        ];
        notes.iter().flatten().try_for_each(|note| out.line(one_line(&format!("{}: {note}", collection.name))))?;
    }
    status.damage.iter().try_for_each(|damage| out.line(one_line(damage)))?;
    out.line(format_args!("store: {} in {}", show_size(status.store_bytes), status.store))?;
    if let Some(pid) = status.supervisor_pid {
        out.line(format_args!("supervised by process {pid}, with {}", count(status.restarts, "restart")))?;
    }
    status.log.iter().try_for_each(|log| out.line(format_args!("log:   {log}")))
}

fn row(status: &CollectionStatus) -> [String; 7] {
    let (name, state) = (one_line(&status.name), format!("{:?}", status.state).to_lowercase());
    let Some((id, age)) = status.id.as_ref().zip(status.age) else {
        return [&name, &state, "-", "-", "-", "-", "-"].map(str::to_owned);
    };
    let state = if status.failure.is_some() { "failing".into() } else { state };
    let id = id.chars().take(SHORT_ID).collect();
    [name, state, id, status.members.to_string(), show_size(status.bytes), show_age(age), status.errors.to_string()]
}
