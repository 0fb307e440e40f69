//! Finding every object that a root or a guard needs.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::Ordering;

use blake3::Hash;
use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::count;

use super::chunk::list_hash;
use super::guard::Need;
use super::object::{Object, Prefix};
use super::open::Store;
use super::read::Caching;
use super::root::{Root, is_pin, pin_name};

/// The objects that a marking has found to be needed.
#[derive(Default)]
pub struct Marks {
    /// Sorted.
    needed: Vec<Prefix>,
    /// The needed objects that are cut into chunks, by the hash of their top list.
    pub chunked: HashMap<Hash, Object>,
    pub pins: PinHealth,
    /// Pages that were walked whole. Snapshots share most of theirs, and each is walked once.
    pub walked: HashSet<Hash>,
}

/// Whether the store has all that its pins need, which decides what garbage collection may free.
#[derive(Default)]
pub enum PinHealth {
    #[default]
    Whole,
    /// All that the pins need is known, but some of it is missing or damaged.
    Lacking(Error),
    /// A root, page or list of a pin cannot be read, so the pin may need anything.
    Unreadable(Error),
}

impl PinHealth {
    pub fn damage(&self) -> Option<&Error> {
        match self {
            Self::Whole => None,
            Self::Lacking(error) | Self::Unreadable(error) => Some(error),
        }
    }
}

impl Marks {
    pub fn needs(&self, prefix: Prefix) -> bool {
        self.needed.binary_search(&prefix).is_ok()
    }

    pub fn needed(&self) -> &[Prefix] {
        &self.needed
    }
}

/// The state of one marking.
struct Marker<'a> {
    store: &'a Store,
    marks: Marks,
    /// The first thing that could not be read. Marking goes on past it.
    failure: Option<Error>,
}

/// Roots by name, each as it was read or with the reason why it could not be.
pub type ReadRoots = Vec<(String, Result<Option<Root>>)>;

impl Store {
    /// What these pins lack, as far as is known without reading members.
    pub fn pin_damage(&self, pins: Vec<String>) -> Option<Error> {
        if self.pins_were_whole.load(Ordering::Relaxed) && !self.has_seen_damage() || pins.is_empty() {
            return None;
        }
        let damage = self.mark(Marks::default(), &self.read_roots(pins), &[]).ok()?.pins.damage().cloned();
        self.pins_were_whole.store(damage.is_none(), Ordering::Relaxed);
        damage
    }

    pub fn are_pins_whole(&self, pins: Vec<String>) -> Result<bool> {
        Ok(self.mark(Marks::default(), &self.read_roots(pins), &[])?.pins.damage().is_none())
    }

    pub(super) fn read_roots(&self, names: Vec<String>) -> ReadRoots {
        names.into_iter().map(|name| (name.clone(), self.read_root(&name))).collect()
    }

    /// What just these tables need. Fails if any of it is missing.
    pub(super) fn mark_tables(&self, tops: &[Object]) -> Result<Marks> {
        let mut marker = Marker { store: self, marks: Marks::default(), failure: None };
        tops.iter().for_each(|top| marker.table(top, None));
        match (marker.lacking_since(0), marker.failure) {
            (_, Some(error)) => Err(error),
            (1.., None) => Err(self.lacks("part of a snapshot")),
            (0, None) => Ok(marker.marks),
        }
    }

    /// Adds to `marks` all that some roots and temporary roots need. Damage goes in the result, so this fails only
    /// on a transient error.
    pub(super) fn mark(&self, marks: Marks, roots: &ReadRoots, temporary_roots: &[Need]) -> Result<Marks> {
        const FIX: &str = "`collectionfs verify` names what is lost; refresh, restore the store, or unpin";
        let (known, mut marker) = (marks.needed.len(), Marker { store: self, marks, failure: None });
        // The pins come first, so that any damage found up to then is known to be theirs.
        let (pins, caches): (Vec<_>, Vec<_>) = roots.iter().partition(|(name, _)| is_pin(name));
        for (name, root) in pins {
            marker.root(root);
            if let Some(error) = marker.take_damage()?
                && !matches!(marker.marks.pins, PinHealth::Unreadable(_))
            {
                let (pin, cause) = (pin_name(name), error.message());
                let message = format!("nothing is freed, since the pin `{pin}` might need it: {cause}; {FIX}");
                marker.marks.pins = PinHealth::Unreadable(error.reworded(message));
            }
        }
        if let (lacking @ 1.., PinHealth::Whole) = (marker.lacking_since(known), &marker.marks.pins) {
            let objects = count(lacking, "object");
            let message = format!("the store is damaged: its pins lack {objects}, so no damaged pack is freed; {FIX}");
            marker.marks.pins = PinHealth::Lacking(Error::damage(message));
        }

        caches.into_iter().for_each(|(_, root)| marker.root(root));
        // Slots come last, since their pages have mostly been walked whole by then.
        let (slots, whole): (Vec<_>, Vec<_>) = temporary_roots.iter().partition(|it| matches!(it, Need::Slots(..)));
        whole.into_iter().chain(slots).for_each(|need| match need {
            Need::Object(object) => marker.object(object),
            Need::Table(top) => marker.table(top, None),
            Need::Slots(page, slots) => marker.slots(page, slots),
        });
        // Damage is ignored here: the guards cannot read it either, and a new snapshot reads it from the source.
        marker.take_damage()?;
        marker.marks.needed.sort_unstable();
        marker.marks.needed.dedup();
        Ok(marker.marks)
    }
}

impl Marker<'_> {
    fn root(&mut self, root: &Result<Option<Root>>) {
        match root {
            Ok(root) => root.iter().flat_map(|root| &root.tables).for_each(|top| self.table(top, None)),
            Err(error) => self.note(Err(error.clone())),
        }
    }

    /// Sorts the marks after the first `known`, and counts those of them that the store lacks.
    fn lacking_since(&mut self, known: usize) -> u64 {
        let new = &mut self.marks.needed[known..];
        new.sort_unstable();
        new.chunk_by(PartialEq::eq).filter(|run| !self.store.has_sound_frame(run[0])).count() as u64
    }

    fn object(&mut self, object: &Object) {
        if object.is_chunked() && self.marks.chunked.insert(list_hash(object), *object).is_some() {
            return;
        }
        let walked = self.store.parts(object, &(0..object.len), &mut |part| {
            self.marks.needed.push(part.prefix());
            Ok(())
        });
        self.note(walked);
    }

    /// Marks a page and all below it. `level` is what the link to the page says, if there is one; checking it bounds
    /// the depth of a damaged table.
    fn table(&mut self, top: &Object, level: Option<u8>) {
        if !self.marks.walked.insert(top.hash) {
            return;
        }
        self.object(top);
        match self.store.page(top, Caching::Bypass) {
            Ok(page) if level.is_some_and(|level| level != page.level) => {
                self.note(Err(self.store.damaged(&top.hash, "it is not the page that its link describes")));
            }
            Ok(page) if page.level == 0 => page.slots().flat_map(|slot| slot.objects()).for_each(|it| self.object(&it)),
            Ok(page) => page.links().for_each(|(link, _)| self.table(&link.page, Some(link.level))),
            Err(error) => self.note(Err(error)),
        }
    }

    /// Marks a leaf, and the objects of just these of its slots.
    fn slots(&mut self, leaf: &Object, slots: &[u16]) {
        if self.marks.walked.contains(&leaf.hash) {
            return;
        }
        self.object(leaf);
        match self.store.page(leaf, Caching::Bypass) {
            Ok(page) => {
                slots.iter().flat_map(|&index| page.slot(index.into()).objects()).for_each(|it| self.object(&it))
            }
            Err(error) => self.note(Err(error)),
        }
    }

    /// Keeps the first failure. A transient error replaces damage, since it leaves the marks incomplete.
    fn note(&mut self, result: Result<()>) {
        if let Err(error) = result
            && self.failure.as_ref().is_none_or(|first| first.is_damage() && !error.is_damage())
        {
            self.failure = Some(error);
        }
    }

    /// Takes the noted failure: as a value if it is damage, and otherwise as an error.
    fn take_damage(&mut self) -> Result<Option<Error>> {
        self.failure.take().map(|error| if error.is_damage() { Ok(error) } else { Err(error) }).transpose()
    }
}
