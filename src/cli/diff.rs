//! `diff`: the members whose bytes differ between two snapshots.

use std::path::PathBuf;

use collectionfs_common::error::{ErrorKind, Result};
use serde_json::json;

use super::arguments::{DiffArguments, Place, SnapshotArgument};
use super::locate::{Wanted, locate};
use super::output::Out;
use super::progress::Bar;
use crate::collection::{CURRENT, DiffLine, differences};
use crate::config::check_name;
use crate::daemon::protocol::ControlRequest;
use crate::remote::is_remote;

pub fn diff(arguments: &DiffArguments, out: &mut Out) -> Result<()> {
    let DiffArguments { first, second, third, json } = arguments;
    let label = second.to_string_lossy();
    if let Some(third) =
        third.as_ref().filter(|_| is_remote(&first.place.path.to_string_lossy()) && !first.place.has_saved(&label))
    {
        let [old, new] = [&*label, third].map(|name| with_path(first, first.place.path.join(name)));
        return print_differences(between(&old, &new)?, *json, out);
    }
    // A pin of the first wins over a file of the same name.
    let as_pin = (third.is_some() || check_name(&label).is_ok() && !label.contains('?'))
        .then(|| in_one_collection(first, &label, third.as_deref().unwrap_or(CURRENT)));
    let lines = match as_pin {
        Some(Err(error))
            if third.is_none() && error.kind() == ErrorKind::Unavailable && second_may_be_snapshot(arguments) =>
        {
            between(first, &with_path(first, second.clone()))
        }
        Some(lines) => lines,
        None => between(first, &with_path(first, second.clone())),
    };
    print_differences(lines?, *json, out)
}

/// Whether the second argument, which is no pin, could be a snapshot of its own.
fn second_may_be_snapshot(DiffArguments { first, second, .. }: &DiffArguments) -> bool {
    let text = second.to_string_lossy();
    let is_configured = || first.place.config_flags.load().is_ok_and(|(config, _)| config.find(&text).is_some());
    second.exists() || !collectionfs_common::uri::is_relative(&text) || is_configured()
}

fn in_one_collection(collection: &SnapshotArgument, from: &str, to: &str) -> Result<Vec<DiffLine>> {
    let target = if [from, to].contains(&CURRENT) {
        collection.target()?
    } else {
        collection.place.target(Wanted::Kept(from))?
    };
    let request = ControlRequest::Diff { path: target.path.clone(), from: from.into(), to: to.into() };
    Bar::during(|| target.progress(), || target.ask(&request))
}

fn with_path(argument: &SnapshotArgument, path: PathBuf) -> SnapshotArgument {
    SnapshotArgument { place: Place { path, ..argument.place.clone() }, ..argument.clone() }
}

fn between(old: &SnapshotArgument, new: &SnapshotArgument) -> Result<Vec<DiffLine>> {
    let (old, new) = (locate(old)?, locate(new)?);
    differences(&old.snapshot, &new.snapshot)
}

pub fn print_differences(differences: Vec<DiffLine>, json: bool, out: &mut Out) -> Result<()> {
    differences.iter().try_for_each(|line| match json {
        true => {
            let mut object = json!(crate::snapshot::JsonPath::new(&collectionfs_common::text::unshow(&line.path)));
            object["change"] = json!(line.letter);
            out.json_line(&object)
        }
        false => out.line(format_args!("{}\t{}", line.letter, line.path)),
    })
}
