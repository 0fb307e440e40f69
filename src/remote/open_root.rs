//! A root that is being read, and the copy of it that lets its id be opened with the server away.

use std::sync::Arc;

use blake3::Hash;
use collectionfs_common::error::Result;
use collectionfs_store::Object;
use parking_lot::Mutex;

use super::fetch::Fetcher;
use super::format::{Placement, PushedRoot, Version, seal, unseal};

/// How a root was opened. A name's root may have another date and message than its id's.
#[derive(Clone, Copy, PartialEq)]
pub enum OpenedBy {
    Id,
    Name,
}

pub struct OpenRoot {
    pub root: PushedRoot,
    /// The top page of each table.
    pub tops: Vec<Object>,
    opened_by: OpenedBy,
    /// Where its objects are, as far as is known.
    placement: Mutex<Arc<Placement>>,
}

impl OpenRoot {
    pub fn new(root: PushedRoot, placement: Arc<Placement>, opened_by: OpenedBy) -> Self {
        let tops = root.placement.tops.iter().map(|top| Object::of(&top.page)).collect();
        Self { tops, opened_by, root, placement: placement.into() }
    }

    pub fn placement(&self) -> Arc<Placement> {
        self.placement.lock().clone()
    }

    /// Asks the remote where the objects are now, and returns whether they have moved since it was last asked.
    pub fn renew_placement(&self, fetcher: &Fetcher) -> Result<bool> {
        let newer = fetcher.remote.newer_placement(&self.root)?;
        let (has_moved, now) = (newer.is_some(), Arc::new(newer.unwrap_or_else(|| self.root.placement.clone())));
        let has_changed = std::mem::replace(&mut *self.placement.lock(), now.clone()) != now;
        if has_changed && has_moved {
            self.cache(fetcher);
        }
        Ok(has_changed)
    }

    /// Keeps the root in the cache with the placement that is being read, if it serves the members that its id does.
    pub fn cache(&self, fetcher: &Fetcher) {
        if self.opened_by == OpenedBy::Id || self.root.is_like_id() {
            let name = cache_name(fetcher, self.root.outline.id, self.opened_by);
            fetcher.extents.put_root(
                &name,
                &seal(Version::Two, &(&self.root, self.placement())),
                &fetcher.remote.limits,
            );
        }
    }
}

fn cached(fetcher: &Fetcher, id: Hash, opened_by: OpenedBy) -> Option<(PushedRoot, Placement)> {
    unseal(&fetcher.extents.root(&cache_name(fetcher, id, opened_by))?).ok()
}

/// Where an earlier reader found the objects of a root. Starting there spares finding out again that they have moved.
pub fn cached_placement(fetcher: &Fetcher, root: &PushedRoot, opened_by: OpenedBy) -> Option<Placement> {
    cached(fetcher, root.outline.id, opened_by).filter(|(same, _)| same.placement == root.placement).map(|(_, it)| it)
}

/// A root with this id, and its placement, if every page and every byte that this leads to is in the cache.
pub fn wholly_cached(fetcher: &Fetcher, id: Hash, opened_by: OpenedBy) -> Option<(PushedRoot, Placement)> {
    let (root, placement) = cached(fetcher, id, opened_by)?;
    fetcher.extents.forget_listings();
    let offline = fetcher.offline();
    offline.earlier_copies.lock().set_current(&placement.packs);
    let is_cached = |top| offline.top_page(top).and_then(|page| offline.has_cached_all_below(&page)) == Ok(true);
    placement.tops.iter().all(is_cached).then(|| (root, placement.clone()))
}

/// Two remotes may serve one id with different times or execute bits, so the name has the remote in it.
fn cache_name(fetcher: &Fetcher, id: Hash, opened_by: OpenedBy) -> String {
    format!("{id}.{}.{}", if opened_by == OpenedBy::Id { "id" } else { "name" }, fetcher.remote.tag())
}
