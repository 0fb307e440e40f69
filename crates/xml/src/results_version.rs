//! Tells when stored results were made by other software or settings, and so must be made again.

use super::{catalog, libxml};
use crate::options::Processing;

/// Changes whenever the same inputs may give other output, so that stored results are made again.
const REVISION: u32 = 11;

/// What decides the results under these options, besides the limits and the files that are read.
/// Results that were stored under another version must be made again.
pub fn results_version(options: &Processing, copies: &catalog::LocalCopies) -> String {
    let parser = options.parses().then(|| (libxml::version(), catalog_lists(), copies));
    format!("{REVISION} {parser:?} {:?}", Some(&options.filters).filter(|filters| !filters.is_empty()))
}

/// What [`results_version`] gave, for options with no filter, in the release that wrote stores of format 2. It is needed
/// to tell with which options such a store's snapshots were taken, and must never change.
pub fn format_2_results_version(parses: bool) -> String {
    format!("6 {:?} None", parses.then(|| (libxml::version(), catalog_lists())))
}

fn catalog_lists() -> Vec<Vec<String>> {
    let lists = catalog::CatalogSetting::from_environment().0;
    lists.into_iter().map(|list| list.into_iter().map(Into::into).collect()).collect()
}
