//! `list`: prints the paths that a collection's members would have, without opening any member.

use collectionfs_common::error::Result;
use collectionfs_common::text::show;
use serde::Serialize;

use super::arguments::{ListArguments, uri_text};
use super::output::Out;
use crate::resolve::{self, Origin, Session};
use crate::snapshot::{JsonPath, PathAssigner};
use crate::uri::OnError;

/// One line of `list --json`.
#[derive(Serialize)]
struct ListedMember<'a> {
    #[serde(flatten)]
    path: JsonPath<'a>,
    uri: Option<String>,
}

pub fn list(arguments: &ListArguments, out: &mut Out) -> Result<()> {
    let (config, environment) = arguments.config_flags.load()?;
    let (name, definition) = config.select(arguments.uri.as_deref().map(uri_text).as_deref())?;
    let uri = definition.uri.map_err(|error| error.at(&name))?;
    uri.warnings.iter().for_each(|warning| log::warn!("{name}: {warning}"));
    if let Some(pin) = &definition.snapshot {
        log::warn!("{name}: listing its source, though a mount serves the pin `{pin}`");
    }
    let resolve = || resolve::resolve(&uri, &environment, &Session::default(), None);
    let resolved = uri.options.validate().and_then(|()| resolve()).map_err(|error| error.at(&name))?;
    if uri.options.on_error != OnError::Ignore {
        resolved.skipped.iter().for_each(|(_, problem)| log::warn!("{name}: {problem}"));
    }
    collectionfs_common::error::tally(&resolved.warnings).iter().for_each(|warning| log::warn!("{name}: {warning}"));
    let from_directory = !resolved.directories.is_empty();
    let mut assigner = PathAssigner::new(resolved.layout(&uri.options), resolved.entries.len() as u64)
        .with_extension(uri.options.processing.extension());
    resolved.entries.names().iter().for_each(|name| assigner.push(name));
    let (paths, _) = assigner.finish();
    let raw = arguments.null && !out.is_terminal();
    for position in 0..resolved.entries.len() {
        let entry = resolved.entries.get(position)?;
        // In a directory source, an entry that is not a local file is a subdirectory that could not be read.
        if let (Origin::Other(unread), true) = (&entry.origin, from_directory)
            && let Err(error) = unread.open(None).map_err(|error| error.at(entry.place()).at(&name))
        {
            match uri.options.on_error {
                OnError::Fail => return Err(error),
                OnError::Warning => log::warn!("{}", error.message()),
                OnError::Ignore => {}
            }
            continue;
        }
        let path = paths.get(position);
        match arguments {
            ListArguments { json: true, .. } => {
                out.json(&ListedMember { path: JsonPath::new(path), uri: entry.origin.uri() })?
            }
            ListArguments { uris: true, .. } => out.bytes(entry.origin.uri().unwrap_or_default().as_bytes())?,
            _ if raw => out.bytes(path)?,
            _ => out.bytes(show(path).as_bytes())?,
        }
        out.bytes(if arguments.null { b"\0" } else { b"\n" })?;
    }
    Ok(())
}
