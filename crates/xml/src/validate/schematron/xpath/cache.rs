//! The documents that rules load, such as lists of codes, which a worker parses once for many members.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use collectionfs_common::uri::show_url;
use url::Url;

use super::document::Document;
use crate::dependencies::Dependencies;
use crate::loader::{LoadFailure, LoadFailureKind, Loader};
use crate::reach::Reach;
use crate::xml::read;
use crate::xml::source::XmlSource;

/// About how many bytes one node takes, in its tree and in its [`Document`].
const NODE_SIZE: u64 = 256;

/// The cache may fill this fraction of `process-memory`.
const MEMORY_SHARE: u64 = 4;

const MAX_DOCUMENTS: usize = 256;

struct CachedDocument {
    url: Url,
    reach: Reach,
    document: Rc<Document>,
    dependencies: Dependencies,
    size: u64,
}

/// The most recently used document is first.
#[derive(Default)]
pub struct DocumentCache(RefCell<VecDeque<CachedDocument>>);

impl DocumentCache {
    /// Whether it is read now or was read before, its files become dependencies of the member that `loader` serves.
    pub fn load(&self, url: &Url, reach: Reach, loader: &mut Loader) -> Result<Rc<Document>, LoadFailure> {
        let mut cache = self.0.borrow_mut();
        let index = cache.iter().position(|known| known.url == *url && known.reach == reach);
        let cached = match index.and_then(|index| cache.remove(index)).filter(|known| known.dependencies.still_holds())
        {
            Some(known) => known,
            None => {
                let mut own = Loader::new(loader.settings, reach.clone());
                let (document, size) =
                    parse(url, &mut own).inspect_err(|_| loader.dependencies.extend(&own.dependencies))?;
                CachedDocument { url: url.clone(), reach, document, dependencies: own.dependencies, size }
            }
        };
        loader.dependencies.extend(&cached.dependencies);
        let document = cached.document.clone();
        cache.push_front(cached);
        let (mut total, budget) = (0, loader.settings.limits.process_memory / MEMORY_SHARE);
        let fitting = cache.iter().take(MAX_DOCUMENTS).take_while(|known| {
            total += known.size;
            total <= budget
        });
        let kept = fitting.count().max(1);
        cache.truncate(kept);
        Ok(document)
    }
}

/// The document, and about how much memory it takes.
fn parse(url: &Url, loader: &mut Loader) -> Result<(Rc<Document>, u64), LoadFailure> {
    let loaded = loader.load(url.as_str(), None)?;
    let source = XmlSource { bytes: &loaded.bytes, url: &loaded.url, charset: None, needs_dtd: false };
    let tree = read::parse(&source, loader).map_err(|error| LoadFailure {
        kind: LoadFailureKind::Denied,
        message: error.inside(&show_url(&loaded.url), None).message,
    })?;
    let document = Document::new(loaded.url, &tree.children);
    let size = document.entries.len() as u64 * NODE_SIZE + loaded.bytes.len() as u64 + tree.added;
    Ok((document, size))
}
