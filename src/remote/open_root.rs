//! A root that is being read, and the copy of it that lets its id be opened with the server away.

use std::sync::Arc;

use blake3::Hash;
use collectionfs_common::error::Result;
use collectionfs_store::Object;
use parking_lot::Mutex;

use super::fetch::Fetcher;
use super::format::{Placement, PushedRoot, Version, seal, unseal};

pub struct OpenRoot {
    pub root: PushedRoot,
    /// The top page of each table.
    pub tops: Vec<Object>,
    /// Whether the root serves just what its id does.
    is_like_id: bool,
    /// Where its objects are, as far as is known.
    placement: Mutex<Arc<Placement>>,
}

impl OpenRoot {
    pub fn new(root: PushedRoot, placement: Arc<Placement>, is_by_id: bool) -> Self {
        let tops = root.placement.tops.iter().map(|top| Object::of(&top.page)).collect();
        Self { tops, is_like_id: is_by_id || root.is_like_id(), root, placement: placement.into() }
    }

    pub fn placement(&self) -> Arc<Placement> {
        self.placement.lock().clone()
    }

    /// Asks the remote where the objects are now, and returns whether that is news.
    pub fn renew_placement(&self, fetcher: &Fetcher) -> Result<bool> {
        let newer = fetcher.remote.newer_placement(&self.root)?;
        let (has_moved, now) = (newer.is_some(), Arc::new(newer.unwrap_or_else(|| self.root.placement.clone())));
        let is_news = std::mem::replace(&mut *self.placement.lock(), now.clone()) != now;
        if is_news && has_moved {
            self.cache(fetcher);
        }
        Ok(is_news)
    }

    /// Keeps the root in the cache under its id, with the placement that is being read.
    pub fn cache(&self, fetcher: &Fetcher) {
        if self.is_like_id {
            let copy = seal(Version::Two, &(&self.root, self.placement()));
            fetcher.extents.put_root(&cache_name(fetcher, self.root.outline.id), &copy, &fetcher.remote.limits);
        }
    }
}

fn cached(fetcher: &Fetcher, id: Hash) -> Option<(PushedRoot, Placement)> {
    unseal(&fetcher.extents.root(&cache_name(fetcher, id))?).ok()
}

/// Where an earlier reader found the objects of a root. Starting there spares finding out again that they have moved.
pub fn cached_placement(fetcher: &Fetcher, root: &PushedRoot) -> Option<Placement> {
    cached(fetcher, root.outline.id).filter(|(same, _)| same.placement == root.placement).map(|(_, it)| it)
}

/// The root of an id, with a placement, if every page and every byte that this leads to is in the cache.
pub fn wholly_cached(fetcher: &Fetcher, id: Hash) -> Option<(PushedRoot, Placement)> {
    let (root, placement) = cached(fetcher, id)?;
    fetcher.extents.forget_listings();
    let offline = fetcher.offline();
    offline.earlier_copies.lock().set_current(&placement.packs);
    let is_cached = |top| offline.top_page(top).and_then(|page| offline.has_cached_all_below(&page)) == Ok(true);
    placement.tops.iter().all(is_cached).then(|| (root, placement.clone()))
}

/// Two remotes may serve one id with different times or execute bits, so the name has the remote in it.
fn cache_name(fetcher: &Fetcher, id: Hash) -> String {
    format!("{id}.{}", fetcher.remote.tag())
}
