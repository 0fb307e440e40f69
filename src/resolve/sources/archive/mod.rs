//! The archive source, ZIP or tar, and `jar:` members.

mod chosen;
mod files;
pub mod jar;
mod unzip;
mod updated;

use std::sync::Arc;

use chosen::ChosenItem;
use collectionfs_common::error::{Diagnostic, Error, Result};
use collectionfs_common::text::{one_line, show};

use self::files::Archive;
use crate::resolve::fetch::archive::ArchiveIndex;
use crate::resolve::fetch::compression::check_expansion;
use crate::resolve::fetch::container::Container;
use crate::resolve::fetch::tar::header::TarContent;
use crate::resolve::fetch::tar::index::TarIndex;
use crate::resolve::fetch::zip::index::ZipIndex;
use crate::resolve::fetch::zip::name::{ABSOLUTE_NAME, Decoding};
use crate::resolve::listing::resolver::{Listing, Request};
use crate::resolve::listing::walk::LinkWalk;
use crate::resolve::member::entry::Origin;
use crate::resolve::member::href;
use crate::resolve::member::path::{Name, contained, last_part};

/// Lists the files of an archive, in its order.
pub fn list(container: Container, index: ArchiveIndex, request: &Request<'_>, listing: &mut Listing<'_>) -> Result<()> {
    listing.resolved.hierarchical = true;
    listing.unmatched.sees_paths = true;
    let uri = href::shown(request.url());
    let chosen = match &index {
        ArchiveIndex::Zip(index, _) => choose_in_zip(index, listing)?,
        ArchiveIndex::Tar(index, _) => choose_in_tar(index, &uri, listing)?,
    };
    let archive = Arc::new(Archive { container, index: Arc::new(index), uri });
    updated::warn(&archive, &chosen, listing);
    listing.finish(move |member, name| {
        let ChosenItem { position, occurrence, refusal } = &chosen[member];
        Ok(match refusal.as_deref() {
            None => Origin::Other(archive.file(name, *occurrence, *position)),
            Some((written, error)) => {
                Origin::failed(Some(href::jar_uri(&archive.uri, written, *occurrence)), error.clone())
            }
        })
    });
    Ok(())
}

fn choose_in_zip(index: &ZipIndex, listing: &mut Listing<'_>) -> Result<Vec<ChosenItem>> {
    let mut chosen = Vec::new();
    for (position, item) in index.items.iter().enumerate() {
        let name = &item.path.name;
        if !listing.admits(name, name)? {
            continue;
        }
        let refusal = match &item.path.decoding {
            Decoding::Failed(encoding) => Some(Error::unavailable(format!(
                "its name is not valid {}; give another `name-encoding`",
                encoding.label()
            ))),
            _ => contained(name).err(),
        };
        let refusal = add(name, refusal, item.path.warnings(), listing)?;
        chosen.push(ChosenItem { position, occurrence: item.occurrence, refusal });
    }
    Ok(chosen)
}

fn choose_in_tar(index: &TarIndex, uri: &str, listing: &mut Listing<'_>) -> Result<Vec<ChosenItem>> {
    let finder_metadata =
        "the archive holds the Finder's metadata files, which are not documents; leave them out with `exclude=._*`";
    let (mut chosen, mut expanded) = (Vec::new(), 0u64);
    let mut walk = LinkWalk::new(&index.files, "the archive", &listing.request.scan.limits);
    for (own, item) in index.items.iter().enumerate() {
        let mut found = Vec::new();
        match &item.content {
            TarContent::Link(target) if contained(&item.name).is_ok() => {
                walk.link(0, &item.name, target, &item.name, listing)?;
                found.extend(walk.found.drain(..).map(|(name, file)| (name, file.copied())));
            }
            _ => found.extend(listing.admits(&item.name, &item.name)?.then(|| (item.name.clone(), Ok(own)))),
        }
        for (name, file) in found {
            let position = match file.map(|position| (position, &index.items[position].content)) {
                Ok((position, TarContent::File(file))) => {
                    // Links can serve one file many times.
                    expanded = expanded.saturating_add(file.size);
                    check_expansion("the archive", expanded, &listing.request.scan.limits).map(|()| position)?
                }
                Ok((position, TarContent::Link(_) | TarContent::Unreadable(_))) => position,
                skipped => {
                    let reason = skipped.err().unwrap_or_else(|| "it is a pipe, socket or device".into());
                    listing.skip(&name, one_line(&href::jar_uri(uri, &name, item.occurrence)), &reason);
                    continue;
                }
            };
            let warnings = [
                item.was_absolute.then_some(ABSOLUTE_NAME),
                last_part(&name).starts_with(b"._").then_some(finder_metadata),
            ];
            let refusal = add(&name, contained(&name).err(), warnings.into_iter().flatten(), listing)?;
            // A directory may have taken a link's place. Its own files then have the same paths, but need other URIs.
            let shadowed = if name == item.name { 0 } else { index.copies(&name) };
            if shadowed > 0 && item.occurrence == 1 {
                listing.resolved.warnings.push(updated::warning(&name, &href::jar_uri(uri, &name, shadowed)));
            }
            chosen.push(ChosenItem { position, occurrence: item.occurrence + shadowed, refusal });
        }
    }
    Ok(chosen)
}

/// Adds a member with its warnings. With a `refusal`, the member is added under the last part of its name, so that it
/// fails when opened, and the [`ChosenItem::refusal`] is returned.
fn add(
    name: &Name,
    refusal: Option<Error>,
    warnings: impl Iterator<Item = &'static str>,
    listing: &mut Listing<'_>,
) -> Result<Option<Box<(Name, Error)>>> {
    if let Some(error) = refusal {
        return listing.add(&href::file_name(name)).map(|()| Some(Box::new((name.clone(), error))));
    }
    listing.resolved.warnings.extend(warnings.map(|message| Diagnostic::warning(message).with_example(show(name))));
    listing.add(name).map(|()| None)
}
