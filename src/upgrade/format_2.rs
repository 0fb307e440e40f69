//! Telling with which options a last snapshot of format 2 was taken. Its root does not list them, but its name ends in a
//! hash of them. Nothing here may change.

use std::path::PathBuf;

use collectionfs_common::limits::Limits;
use collectionfs_common::uri::show_url;
use collectionfs_xml::format_2_results_version;

use crate::uri::CollectionUri;

/// The options of that release, in the order in which it hashed them.
const KEYWORDS: &str = "select match exclude recurse stable copy layout on-error strip-space xinclude validation schema \
    xml-model dtd-validation filter parser unparsed encoding content-type name-encoding decompress rev dir";

/// The hashes that a snapshot of `uri` can have, if it was taken with no configuration.
pub fn settings_hashes(uri: &CollectionUri) -> Vec<String> {
    let limits = Limits::default();
    let bounds = [limits.parsed_size, limits.element_depth, limits.entity_expansion, limits.process_memory];
    let (parses, mut hashes) = (uri.options.processing.parses(), Vec::new());
    // Neither `stable` nor `--allow-other` changes which members there are, or their bytes.
    for (stable, shared) in [None, Some(true), Some(false)].into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let mut options = crate::uri::Options { stable, ..uri.options.clone() }.describe();
        options.sort_by_key(|(keyword, _)| KEYWORDS.split_whitespace().position(|known| known == *keyword));
        let (source, no_directories) = (Some((show_url(&uri.source), options, parses)), Vec::<PathBuf>::new());
        let settings = (source, no_directories, shared, bounds, None::<()>, Some(format_2_results_version(parses)));
        hashes.push(blake3::hash(format!("{settings:?}").as_bytes()).to_hex()[..16].to_owned());
    }
    hashes
}
