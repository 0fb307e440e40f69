//! `show`: what is recorded of one snapshot.

use std::collections::BTreeMap;

use collectionfs_common::error::Result;
use collectionfs_common::limits::show_size;
use collectionfs_common::text::{one_line, show_age};
use serde::Serialize;

use super::arguments::SnapshotArgument;
use super::locate::locate;
use super::output::Out;
use crate::snapshot::{About, Summary};

/// The field names are those of `show --json`.
#[derive(Serialize)]
struct Record<'a> {
    id: String,
    /// In Unix seconds.
    taken: i64,
    members: u64,
    bytes: u64,
    source: Option<&'a str>,
    options: BTreeMap<&'a str, &'a str>,
    commit: Option<&'a str>,
    message: Option<&'a str>,
}

pub fn show(argument: &SnapshotArgument, json: bool, out: &mut Out) -> Result<()> {
    let located = locate(argument)?;
    let Summary { id, taken, members, bytes } = located.snapshot.summary()?;
    let About { source, options, commit, message } = &*located.snapshot.about;
    if json {
        let [source, commit, message] = [source, commit, message].map(Option::as_deref);
        let options = options.iter().map(|(keyword, value)| (keyword.as_str(), value.as_str())).collect();
        return out.json_line(&Record {
            id: id.to_string(),
            taken: taken.seconds,
            members,
            bytes,
            source,
            options,
            commit,
            message,
        });
    }
    let options: Vec<_> = options.iter().map(|(keyword, value)| format!("{keyword}={value}")).collect();
    let lines = [
        ("id", Some(id.to_string())),
        ("taken", Some(format!("{} ({} ago)", taken.date(), show_age(taken.age())))),
        ("members", Some(members.to_string())),
        ("bytes", Some(format!("{bytes} ({})", show_size(bytes)))),
        ("source", source.clone()),
        ("options", Some(options.join(";")).filter(|options| !options.is_empty())),
        ("commit", commit.clone()),
        ("message", message.clone()),
    ];
    let mut given = lines.iter().filter_map(|(name, value)| Some((name, value.as_ref()?)));
    given.try_for_each(|(name, value)| out.line(format_args!("{name:<9}{}", one_line(value))))
}
