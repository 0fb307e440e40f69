//! A remote as the supplier of a store. Each object is checked against the hash in the page above it, and each top
//! page against the root.

use std::any::Any;
use std::collections::{HashSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use blake3::Hash;
use collectionfs_common::error::Result;
use collectionfs_store::{Object, Page, Supplier};
use parking_lot::Mutex;

use super::blocks::BLOCK;
use super::fetch::Fetcher;
use super::format::{ChunkMap, Location, Placement, PushedRoot};
use super::locations::{HashPrefix, Locations, prefix};
use super::objects::LocatedPage;
use super::open_root::{OpenRoot, OpenedBy};
use crate::snapshot::Snapshot;
use crate::snapshot::path::is_member_path;

const MAX_MEMBER_SIZE: u64 = 1 << 50;
const MAX_OPEN_MAPS: usize = 16;
/// How often one read follows an object that `gc` keeps moving.
const MAX_MOVES: usize = 8;

/// Gives a store the pages and members of a remote, each checked against its hash.
pub struct RemoteSupplier {
    pub fetcher: Fetcher,
    /// Where objects are, as the location tables of the pages loaded so far have said.
    pub(super) locations: Mutex<Locations>,
    /// The roots of all that may still be read, the newest first.
    roots: Mutex<Vec<Arc<OpenRoot>>>,
    /// Checked maps of the chunked objects that were read last.
    maps: Mutex<VecDeque<OpenMap>>,
}

struct OpenMap {
    object: Object,
    /// Where the map was read from. An object whose chunks have moved has another map, in another place.
    pieces: Vec<Location>,
    map: Arc<ChunkMap>,
}

/// The root that a snapshot was opened from, if it is in a remote.
pub fn pushed_root_of(snapshot: &Snapshot) -> Option<PushedRoot> {
    let supplier: &RemoteSupplier = (snapshot.store().supplier()? as &dyn Any).downcast_ref()?;
    let outline = snapshot.outline().ok()?;
    let open = supplier.roots().into_iter().find(|open| open.root.outline.has_the_members_of(&outline))?;
    Some(PushedRoot { outline, ..open.root.clone() })
}

impl RemoteSupplier {
    pub fn new(fetcher: Fetcher) -> Self {
        Self { fetcher, locations: Mutex::default(), roots: Mutex::default(), maps: Mutex::default() }
    }

    fn roots(&self) -> Vec<Arc<OpenRoot>> {
        self.roots.lock().clone()
    }

    /// Adds a root that was just opened, whose members have `bytes`. With no `placement`, it is read from where it
    /// was last found.
    pub fn add_root(&self, root: PushedRoot, placement: Option<Placement>, opened_by: OpenedBy, bytes: u64) {
        let mut roots = self.roots.lock();
        let known = roots.iter().position(|open| open.root.placement == root.placement).map(|it| roots.remove(it));
        if known.is_none() {
            self.fetcher.begin_snapshot(bytes);
        }
        let placement = placement.map(Arc::new).or(known.map(|known| known.placement()));
        let placement = placement.unwrap_or_else(|| root.placement.clone().into());
        let open = Arc::new(OpenRoot::new(root, placement.clone(), opened_by));
        roots.insert(0, open.clone());
        drop(roots);
        placement.tops.iter().for_each(|top| self.locations.lock().insert(&blake3::hash(&top.page), top.location));
        // A top page that is refused here is refused again, with an error, when it is first needed.
        placement
            .tops
            .iter()
            .for_each(|top| _ = self.fetcher.top_page(top).and_then(|page| self.record_locations(&page)));
        open.cache(&self.fetcher);
        self.maps.lock().clear();
    }

    /// Lets go of the roots and the locations that are not needed to read what is below the `guarded` pages.
    pub fn keep_only_below(&self, mut guarded: Vec<Hash>) {
        let mut unreached: HashSet<HashPrefix> = guarded.iter().map(|page| prefix(page.as_bytes())).collect();
        let (mut roots, mut locations, mut is_newest) = (self.roots.lock(), self.locations.lock(), true);
        roots.retain(|open| {
            let tops = Vec::from_iter(open.tops.iter().map(|top| top.hash));
            let reached = locations.pages_from(&tops).iter().filter(|page| unreached.remove(page)).count();
            let is_kept = std::mem::take(&mut is_newest) || reached > 0;
            guarded.extend(tops.into_iter().filter(|_| is_kept));
            is_kept
        });
        locations.prune(&guarded);
        drop((roots, locations));
        self.update_fetcher();
    }

    fn update_fetcher(&self) {
        self.roots()
            .first()
            .inspect(|newest| self.fetcher.earlier_copies.lock().set_current(&newest.placement().packs));
        self.fetcher.set_current_packs(self.roots().iter().flat_map(|open| open.placement().packs.clone()).collect());
    }

    /// The location of an object or, if it is chunked, the locations of the pieces of its map.
    pub fn locations(&self, object: &Object) -> Vec<Location> {
        self.locations.lock().all_of(&object.hash)
    }

    /// Runs `fetch` on an object's locations, and again if it fails and the object turns out to have moved. An object
    /// moves when `gc` rewrites its pack, or when a push mends it.
    fn following_moves<T>(&self, object: &Object, mut fetch: impl FnMut(&[Location]) -> Result<T>) -> Result<T> {
        let (mut locations, mut moves) = (self.locations(object), 0..MAX_MOVES);
        loop {
            match fetch(&locations) {
                Err(error) if !error.may_pass() && moves.next().is_some() => {
                    locations = self.find_elsewhere(object, &locations)?.ok_or(error)?;
                }
                result => return result,
            }
        }
    }

    /// Where an open root has an object now, if that differs from `tried`.
    fn find_elsewhere(&self, object: &Object, tried: &[Location]) -> Result<Option<Vec<Location>>> {
        for open in self.roots() {
            let path_from = |top: &Object| Some((*top, self.locations.lock().path(&top.hash, &object.hash)?));
            let Some((top, path)) = open.tops.iter().find_map(path_from) else { continue };
            for _ in 0..MAX_MOVES {
                let placement = open.placement();
                match unless_transient(self.locate(&placement, &top, &path, object))? {
                    Some(found) if !found.is_empty() && found != tried => return Ok(Some(found)),
                    _ => {}
                }
                if unless_transient(open.renew_placement(&self.fetcher))? == Some(true) {
                    self.update_fetcher();
                }
                // Another thread may be the one that has renewed it.
                if open.placement() == placement {
                    break;
                }
            }
        }
        Ok(None)
    }

    /// The locations that a placement has for an object, found by loading the pages on the `path` from `top` to it.
    fn locate(
        &self,
        placement: &Placement,
        top: &Object,
        path: &[HashPrefix],
        object: &Object,
    ) -> Result<Vec<Location>> {
        let Some(mut page) = self.top_page(placement, top)? else { return Ok(Vec::new()) };
        let child = |page: &LocatedPage, wanted: HashPrefix| {
            let found = page.children().flatten().find(|(child, _)| prefix(child.hash.as_bytes()) == wanted);
            found.map(|(child, locations)| (child, locations.to_vec()))
        };
        for step in path {
            let Some((lower, locations)) = child(&page, *step) else { return Ok(Vec::new()) };
            page = self.fetcher.page(&lower, &locations)?;
            self.record_locations(&page)?;
        }
        Ok(child(&page, prefix(object.hash.as_bytes())).map(|(_, locations)| locations).unwrap_or_default())
    }

    /// The placement's own copy of a page, if that is one of its top pages.
    fn top_page(&self, placement: &Placement, object: &Object) -> Result<Option<LocatedPage>> {
        let Some(top) = placement.tops.iter().find(|top| Object::of(&top.page) == *object) else { return Ok(None) };
        let page = self.fetcher.top_page(top)?;
        self.record_locations(&page).map(|()| Some(page))
    }

    fn load_page(&self, object: &Object) -> Result<Page> {
        if let Some(open) = self.roots().iter().find(|open| open.tops.contains(object))
            && let Some(top) = self.top_page(&open.placement(), object)?
        {
            return Ok(top.page);
        }
        let page = self.following_moves(object, |locations| self.fetcher.page(object, locations))?;
        self.record_locations(&page).map(|()| page.page)
    }

    /// Records where the objects of a page's slots are. Refuses a page that has a path or a size which is not allowed.
    fn record_locations(&self, located: &LocatedPage) -> Result<()> {
        let (LocatedPage { object, page, .. }, remote) = (located, &self.fetcher.remote);
        let is_allowed = |key: &[u8]| {
            let depth = memchr::memchr_iter(b'/', key).count() as u64;
            key.is_empty() || is_member_path(key) && depth <= remote.limits.directory_depth
        };
        if !page.slots().all(|slot| is_allowed(slot.key) && slot.object.is_none_or(|it| it.len <= MAX_MEMBER_SIZE)) {
            return Err(remote.damaged(format_args!("the page {} has a path or size that is not allowed", object.hash)));
        }
        let mut known = self.locations.lock();
        known.insert_children(&object.hash, page.level, page.slots().filter_map(|slot| Some(slot.object?.hash)));
        for (child, locations) in located.children().flatten() {
            match locations.first() {
                _ if child.is_chunked() => known.insert_chunked(&child.hash, locations.into()),
                Some(location) => known.insert(&child.hash, *location),
                None => {}
            }
        }
        Ok(())
    }

    fn map_of(&self, object: &Object, pieces: &[Location]) -> Result<Arc<ChunkMap>> {
        if let Some(open) = self.maps.lock().iter().find(|open| open.object == *object && open.pieces == pieces) {
            return Ok(open.map.clone());
        }
        let (map, mut maps) = (Arc::new(self.fetcher.chunk_map(object, pieces)?), self.maps.lock());
        maps.push_front(OpenMap { object: *object, pieces: pieces.into(), map: map.clone() });
        maps.truncate(MAX_OPEN_MAPS);
        Ok(map)
    }

    fn read_range(&self, object: &Object, range: &Range<u64>, buffer: &mut Vec<u8>) -> Result<()> {
        if !object.is_chunked() {
            let part = range.start as usize..range.end as usize;
            *buffer = self.following_moves(object, |locations| self.fetcher.member(object, locations, part.clone()))?;
            return Ok(());
        }
        let (start, end) = (range.start - range.start % BLOCK, range.end.next_multiple_of(BLOCK).min(object.len));
        self.following_moves(object, |pieces| {
            self.fetcher.blocks(object, &*self.map_of(object, pieces)?, start, end, buffer)
        })?;
        buffer.truncate((range.end - start) as usize);
        buffer.drain(..(range.start - start) as usize);
        Ok(())
    }

    fn record_in_stats<T>(&self, object: &Object, range: &Range<u64>, result: Result<T>) -> Result<T> {
        match &result {
            Ok(_) => self.fetcher.stats.note_read(object.hash, range),
            Err(error) => self.fetcher.stats.note_error(object.hash, range.start, error),
        }
        result
    }
}

/// Keeps a failure of the server as an error, and turns any other into `None`.
fn unless_transient<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.may_pass() => Err(error),
        other => Ok(other.ok()),
    }
}

impl Supplier for RemoteSupplier {
    fn page(&self, object: &Object) -> Result<Page> {
        self.record_in_stats(object, &(0..object.len), self.load_page(object))
    }

    fn read(&self, object: &Object, range: Range<u64>, buffer: &mut Vec<u8>) -> Result<()> {
        self.record_in_stats(object, &range, self.read_range(object, &range, buffer))
    }
}
