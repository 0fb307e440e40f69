//! Finding every object that a root or a holder needs.

use std::collections::{HashMap, HashSet};
use std::sync::atomic::Ordering;

use blake3::Hash;
use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::count;

use super::chunk::list_hash;
use super::hold::Need;
use super::object::{Object, Prefix};
use super::open::Store;
use super::read::Caching;
use super::root::PIN;

/// What is needed, as of the moment when marking began.
pub struct Marks {
    /// Sorted.
    needed: Vec<Prefix>,
    /// The needed objects that are cut into chunks, by the hash of their top list.
    pub chunked: HashMap<Hash, Object>,
    pub pins: PinHealth,
}

/// Whether the store has all that its pins need, which decides what garbage collection may free.
pub enum PinHealth {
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
    needed: Vec<Prefix>,
    chunked: HashMap<Hash, Object>,
    /// Pages that were walked whole. Snapshots share most of theirs, and each is walked once.
    walked: HashSet<Hash>,
    /// The first thing that could not be read. Marking goes on past it.
    failure: Option<Error>,
}

impl Store {
    /// What the pins lack, as far as is known without reading members.
    pub fn pin_damage(&self) -> Option<Error> {
        let is_known = self.pins_were_whole.load(Ordering::Relaxed) && !self.has_seen_damage.load(Ordering::Relaxed);
        let has_pins = || self.root_names().is_ok_and(|names| names.iter().any(|name| name.starts_with(PIN)));
        (!is_known && has_pins()).then(|| self.mark().ok()?.pins.damage().cloned())?
    }

    pub fn are_pins_whole(&self) -> Result<bool> {
        Ok(self.mark()?.pins.damage().is_none())
    }

    /// What just these tables need. Fails if any of it is missing.
    pub(super) fn mark_tables(&self, tops: &[Object]) -> Result<Marks> {
        let mut marker = Marker::new(self);
        tops.iter().for_each(|top| marker.table(top, None));
        marker.sort();
        match marker.failure {
            Some(error) => Err(error),
            None if !marker.needed.iter().all(|it| self.has_sound_frame(*it)) => Err(self.lacks("part of a snapshot")),
            None => Ok(Marks { needed: marker.needed, chunked: marker.chunked, pins: PinHealth::Whole }),
        }
    }

    /// Finds all that the roots and holders need. Damage goes in the result, so this fails only for a reason that may
    /// pass.
    pub(super) fn mark(&self) -> Result<Marks> {
        let roots_are_still = self.roots.lock();
        let read = |name: String| (self.read_root_unlocked(&name), name);
        let mut roots: Vec<_> = self.root_names()?.into_iter().map(read).collect();
        let holders = self.holders.living();
        drop(roots_are_still);

        let mut marker = Marker::new(self);
        // The pins come first, so that any damage found up to then is known to be theirs.
        let mut unreadable = None;
        for (root, name) in roots.extract_if(.., |(_, name)| name.starts_with(PIN)) {
            match root {
                Ok(root) => root.iter().flat_map(|root| &root.tables).for_each(|top| marker.table(top, None)),
                Err(error) => marker.note(Err(error)),
            }
            let pin = name.splitn(3, '.').last().unwrap_or_default();
            unreadable = unreadable.or(marker.take_damage()?.map(|error| (pin.to_owned(), error)));
        }
        marker.sort();
        let lacking = marker.needed.iter().filter(|prefix| !self.has_sound_frame(**prefix)).count() as u64;

        // The other roots are among the holders, since reading a root holds its tables.
        roots.into_iter().for_each(|(root, _)| marker.note(root.map(drop)));
        let mut partial = Vec::new();
        holders.iter().for_each(|holder| {
            holder.needs(&mut |need| match need {
                Need::Object(object) => marker.object(&object),
                Need::Table(top) => marker.table(&top, None),
                Need::Slots(page, slots) => partial.push((page, slots)),
            });
        });
        partial.iter().for_each(|(page, slots)| marker.slots(page, slots));
        // Damage is ignored here: the holders cannot read it either, and a new snapshot reads it from the source.
        marker.take_damage()?;
        marker.sort();

        const FIX: &str = "`collectionfs verify` names what is lost; refresh, restore the store, or unpin";
        let pins = match (unreadable, lacking) {
            (Some((pin, error)), _) => {
                let message =
                    format!("nothing is freed, since the pin `{pin}` might need it: {}; {FIX}", error.message());
                PinHealth::Unreadable(error.reworded(message))
            }
            (None, 0) => PinHealth::Whole,
            (None, lacking) => PinHealth::Lacking(Error::damage(format!(
                "the store is damaged: its pins lack {}, so no damaged pack is freed; {FIX}",
                count(lacking, "object")
            ))),
        };
        self.pins_were_whole.store(pins.damage().is_none(), Ordering::Relaxed);
        Ok(Marks { needed: marker.needed, chunked: marker.chunked, pins })
    }
}

impl<'a> Marker<'a> {
    fn new(store: &'a Store) -> Self {
        Self { store, needed: Vec::new(), chunked: HashMap::new(), walked: HashSet::new(), failure: None }
    }

    fn object(&mut self, object: &Object) {
        if object.is_chunked() && self.chunked.insert(list_hash(object), *object).is_some() {
            return;
        }
        let walked = self.store.parts(object, &(0..object.len), &mut |part| {
            self.needed.push(part.prefix());
            Ok(())
        });
        self.note(walked);
    }

    /// Marks a page and all below it. `level` is what the link to the page says, if there is one; checking it bounds
    /// the depth of a damaged table.
    fn table(&mut self, top: &Object, level: Option<u8>) {
        if !self.walked.insert(top.hash) {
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
        if self.walked.contains(&leaf.hash) {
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

    /// Keeps the first failure. One that may pass replaces damage, since it leaves the marks incomplete.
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

    fn sort(&mut self) {
        self.needed.sort_unstable();
        self.needed.dedup();
    }
}
