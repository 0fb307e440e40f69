//! Warns of files that an archive holds in several versions. `tar -u` appends the newer version, and `tar -x` leaves
//! that one on disk. In a collection the first version keeps the name, which may surprise.

use std::collections::{HashMap, HashSet};

use collectionfs_common::error::Diagnostic;
use collectionfs_common::text::show;

use super::chosen::ChosenItem;
use super::files::Archive;
use crate::resolve::fetch::archive::ArchiveIndex;
use crate::resolve::fetch::zip::index::ZipItem;
use crate::resolve::listing::resolver::Listing;
use crate::resolve::member::href::jar_uri;
use crate::resolve::member::linked::PathNode;
use crate::resolve::member::path::{Name, last_part, with_suffix};
use crate::uri::Layout;

const MESSAGE: &str = "the archive has a newer copy of a file, as after `tar -u`, but the name, and any link or \
    reference to it, gives the oldest; to serve only the newest, unpack the archive and pack it again";

/// The warning for the file `name`, whose newest copy is found at `newest`.
pub fn warning(name: &[u8], newest: &str) -> Diagnostic {
    Diagnostic::warning(MESSAGE).with_example(format!("`{}`, whose newest copy is `{newest}`", show(name)))
}

/// Warns of each updated file that is a member, or that a member may lead to.
pub fn warn(archive: &Archive, chosen: &[ChosenItem], listing: &mut Listing<'_>) {
    let repeated: Vec<&Name> = match &*archive.index {
        ArchiveIndex::Zip(index, _) => {
            // `/a` and `a` become one name, but neither is an update of the other.
            let mut copies = HashMap::<_, usize>::new();
            let is_second_copy = |item: &&ZipItem| {
                let count = copies.entry((item.path.name.clone(), item.path.was_absolute)).or_default();
                *count += 1;
                *count == 2
            };
            let is_repeated = |item: &&ZipItem| archive.index.newest_occurrence(&item.path.name).is_some();
            index.items.iter().filter(is_repeated).filter(is_second_copy).map(|item| &item.path.name).collect()
        }
        ArchiveIndex::Tar(index, _) => {
            index.items.iter().filter(|item| item.occurrence == 2).map(|item| &item.name).collect()
        }
    };
    if repeated.is_empty() {
        return;
    }
    let mut members = HashMap::<&[u8], usize>::new();
    listing.names.iter().for_each(|name| *members.entry(name).or_default() += 1);
    let served: HashSet<usize> = chosen.iter().map(|item| item.position).collect();
    let is_linked = |name: &Name| match &*archive.index {
        ArchiveIndex::Tar(index, _) => {
            !matches!(index.files.0.get(name), Some(PathNode::File(first)) if !served.contains(first))
        }
        ArchiveIndex::Zip(..) => false,
    };
    let options = listing.request.options();
    let processing = &options.processing;
    let keeps_names =
        listing.resolved.layout(options) == Layout::Tree && !processing.decompress && processing.extension().is_none();
    for name in repeated {
        let Some(newest) = archive.index.newest_occurrence(name) else { continue };
        let copies = members.get(&**name).copied().unwrap_or(0);
        if copies > 0 || processing.parses() || is_linked(name) {
            // With other options the newer copy has another path, so the warning gives its URI, which is always right.
            let is_predictable = keeps_names
                && copies == newest
                && (2..=newest).all(|number| !members.contains_key(&numbered(name, number)[..]));
            let place = if is_predictable { show(numbered(name, newest)) } else { jar_uri(&archive.uri, name, newest) };
            listing.resolved.warnings.push(warning(name, &place));
        }
    }
}

/// The path that the layout gives a repeated name, such as `a~2.xml`.
fn numbered(name: &[u8], number: usize) -> Vec<u8> {
    let (directory, file) = name.split_at(name.len() - last_part(name).len());
    [directory, &with_suffix(file, &format!("~{number}"))].concat()
}
