//! The members that the kernel knows, of which there may be millions.
//!
//! For each member, only the place of its row is in memory. The rest is read from the row's page when it is needed.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::sync::Arc;

use collectionfs_common::error::{Error, Result};
use collectionfs_store::{Caching, Cell, Guard, Guarding, MAX_SLOTS, Need, Object, Store, SupplierTag};
use hashbrown::{DefaultHashBuilder, HashTable};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::lookups::Lookups;
use crate::collection::{Entry, Journal, Journaled};
use crate::snapshot::{Content, Identity, Member, Snapshot};

/// Set in the inode number of every member, and in no other.
const MEMBER: u64 = 1 << 62;
/// With this many shards, one that grows holds up its readers only briefly.
const SHARDS: usize = 256;

/// A member's inode. It is packed, as there is one for each member that the kernel knows.
#[derive(Clone, Copy)]
#[repr(Rust, packed(2))]
struct KnownFile {
    inode: u64,
    /// A second hash of the identity, which tells apart two documents that would share an inode number.
    check: u32,
    lookups: Lookups,
    /// The number of the [`KnownLeaf`] that has the row, and then the row's index in it.
    leaf: u32,
    index: u16,
}

/// A page with rows that the kernel knows.
#[derive(Clone)]
struct KnownLeaf {
    page: Object,
    /// The position of its first row in the table that it was first met in: a hint for reading ahead.
    start: u64,
    private: bool,
    is_at_source: bool,
    /// The serial of the collection that it was first met in.
    collection: u64,
    /// A remote's page stays in memory, with its store, so that attributes never wait for a server. The guard
    /// makes that store remember where the page's members are.
    remote: Option<(Cell, Arc<Store>, Guard)>,
    /// A bit for each row of the page, set if the kernel knows it.
    known: [u64; MAX_SLOTS / 64],
}

/// A page's hash, whether it is shown as private, and the remote that it came from, if any.
type LeafKey = ([u8; 32], bool, Option<SupplierTag>);

/// A [`KnownLeaf`] in the journal. Its members' inode numbers follow from their rows. A remote's has its snapshot too.
#[derive(Serialize, Deserialize)]
pub struct LeafRecord {
    page: Object,
    start: u64,
    private: bool,
    pub collection: u64,
}

impl Journaled for LeafRecord {
    const TOPIC: &str = "leaf";
}

/// Where a member was met.
#[derive(Clone, Copy)]
struct Origin<'a> {
    /// Its snapshot, if that is a remote's.
    remote: Option<&'a Arc<Snapshot>>,
    collection: u64,
}

#[derive(Default)]
struct KnownLeaves {
    journal: Option<Arc<Journal>>,
    entries: BTreeMap<u32, Entry>,
    by_number: BTreeMap<u32, KnownLeaf>,
    numbers: BTreeMap<LeafKey, u32>,
    last_number: u32,
}

/// The members' inodes. As a [`Guarding`], it keeps each one's page and bytes in the store until the kernel forgets it.
pub struct Files {
    shards: Box<[Mutex<HashTable<KnownFile>>]>,
    leaves: Mutex<KnownLeaves>,
    hasher: DefaultHashBuilder,
}

impl Files {
    pub fn new(journal: Option<Arc<Journal>>) -> Self {
        let shards = (0..SHARDS).map(|_| Mutex::default()).collect();
        Self {
            shards,
            leaves: Mutex::new(KnownLeaves { journal, ..KnownLeaves::default() }),
            hasher: DefaultHashBuilder::default(),
        }
    }

    pub fn is_member(inode: u64) -> bool {
        inode & MEMBER != 0
    }

    fn shard(&self, inode: u64) -> &Mutex<HashTable<KnownFile>> {
        &self.shards[inode as usize % SHARDS]
    }

    fn hash(&self, inode: u64) -> u64 {
        self.hasher.hash_one(inode)
    }

    /// The inode numbers that a document may get, and its [`KnownFile::check`]. The numbers after the first are for
    /// collisions, and lie in the same shard.
    fn numbers(&self, identity: Identity) -> (impl Iterator<Item = u64> + use<>, u32) {
        let numbers =
            (0..).map(move |step| (identity.0 as u64).wrapping_add(step * SHARDS as u64) & (MEMBER - 1) | MEMBER);
        (numbers, self.hasher.hash_one(identity) as u32)
    }

    /// Counts a lookup, and gives the member's inode number.
    pub fn remember(&self, member: &Member, snapshot: &Arc<Snapshot>, collection: u64) -> u64 {
        let origin = Origin { remote: snapshot.is_remote().then_some(snapshot), collection };
        self.enter(member, origin, |lookups| lookups.plus(1))
    }

    /// Takes on each member of a page in which an earlier daemon had some that the kernel knew.
    pub fn adopt(
        &self,
        local: &Store,
        leaf: &LeafRecord,
        remote: Option<&Arc<Snapshot>>,
        collection: u64,
    ) -> Result<()> {
        let store = remote.map_or(local, |snapshot| &**snapshot.store());
        // A remote's store learns where a page is only on the way down to it.
        for table in remote.map(|it| it.orders()).iter().flat_map(|it| [&it.listing, &it.by_path]) {
            if table.cell(leaf.start).is_some_and(|cell| cell.is_ok_and(|cell| cell.leaf == leaf.page)) {
                break;
            }
        }
        let (first, rows) = (Cell::at(store, leaf.page, 0, leaf.start)?, store.page(&leaf.page, Caching::Keep)?.len());
        for index in 0..rows {
            if let Some(member) = Member::in_cell(first.sibling(index), leaf.private)? {
                self.enter(&member, Origin { remote, collection }, |_| Lookups::DOUBTFUL);
            }
        }
        Ok(())
    }

    fn enter(&self, member: &Member, origin: Origin, update: impl Fn(Lookups) -> Lookups) -> u64 {
        let identity = member.identity();
        let ((numbers, check), mut inode) = (self.numbers(identity), MEMBER);
        let mut shard = self.shard(identity.0 as u64).lock();
        for number in numbers {
            inode = number;
            match shard.find_mut(self.hash(inode), |file| file.inode == inode) {
                Some(file) if file.check == check => {
                    file.lookups = update(file.lookups);
                    return inode;
                }
                Some(_) => {}
                None => break,
            }
        }
        let file = KnownFile {
            inode,
            check,
            lookups: update(Lookups::NONE),
            leaf: self.leaves.lock().add(member, origin),
            index: member.cell.index as u16,
        };
        shard.insert_unique(self.hash(inode), file, |file| self.hash(file.inode));
        inode
    }

    /// The inode number of a document that the kernel knows.
    pub fn number(&self, identity: Identity) -> Option<u64> {
        let (numbers, check) = self.numbers(identity);
        numbers.map_while(|inode| self.file(inode)).find(|file| file.check == check).map(|file| file.inode)
    }

    fn file(&self, inode: u64) -> Option<KnownFile> {
        self.shard(inode).lock().find(self.hash(inode), |file| file.inode == inode).copied()
    }

    fn place(&self, inode: u64) -> Option<(KnownLeaf, usize)> {
        let KnownFile { leaf, index, .. } = self.file(inode)?;
        Some((self.leaves.lock().by_number.get(&leaf)?.clone(), index.into()))
    }

    /// The member behind an inode, and the store that has its bytes. `None` if the kernel does not know the inode.
    pub fn load(&self, local: &Arc<Store>, inode: u64) -> Option<Result<(Member, Arc<Store>)>> {
        let (leaf, index) = self.place(inode)?;
        let (cell, store) = match leaf.remote {
            Some((cell, store, _)) => (Ok(cell.sibling(index)), store),
            None => (Cell::at(local, leaf.page, index, leaf.start + index as u64), local.clone()),
        };
        let member = cell.and_then(|cell| Member::in_cell(cell, leaf.private));
        Some(member.and_then(|member| Ok((member.ok_or_else(|| Error::other("a known row is no member"))?, store))))
    }

    /// The serial of the collection that a member was first met in.
    pub fn collection(&self, inode: u64) -> Option<u64> {
        Some(self.place(inode)?.0.collection)
    }

    /// The serial of a member's collection, if its bytes come from its source or a server and not from this machine's
    /// store.
    pub fn collection_if_elsewhere(&self, inode: u64) -> Option<u64> {
        let (leaf, _) = self.place(inode)?;
        (leaf.is_at_source || leaf.remote.is_some()).then_some(leaf.collection)
    }

    /// Drops `count` of the kernel's references to an inode. True if none is left.
    pub fn forget(&self, inode: u64, count: u64) -> bool {
        self.update_lookups(inode, |lookups| lookups.minus(count))
    }

    /// The inherited inodes to ask the kernel about, each with whether it is the second time.
    pub fn begin_asking(&self) -> impl Iterator<Item = (u64, bool)> {
        let begin = |file: &mut KnownFile| {
            let (lookups, is_second_time) = file.lookups.before_asking()?;
            file.lookups = lookups;
            Some((file.inode, is_second_time))
        };
        self.shards.iter().flat_map(move |shard| shard.lock().iter_mut().filter_map(begin).collect::<Vec<_>>())
    }

    /// Changes the count of an inode's lookups. True if that has removed the inode.
    pub fn update_lookups(&self, inode: u64, update: impl FnOnce(Lookups) -> Lookups) -> bool {
        let mut shard = self.shard(inode).lock();
        let Ok(mut entry) = shard.find_entry(self.hash(inode), |file| file.inode == inode) else { return false };
        let file = entry.get_mut();
        let lookups = update(file.lookups);
        file.lookups = lookups;
        if lookups != Lookups::NONE {
            return false;
        }
        let (KnownFile { leaf, index, .. }, _) = entry.remove();
        self.leaves.lock().remove(leaf, index.into());
        if shard.len() * 8 < shard.capacity() {
            shard.shrink_to_fit(|file| self.hash(file.inode));
        }
        true
    }
}

impl KnownLeaves {
    fn add(&mut self, Member { document, cell, private }: &Member, origin: Origin) -> u32 {
        let (Origin { remote, collection }, start) = (origin, cell.position - cell.index as u64);
        let number = *self.numbers.entry((cell.leaf.hash.into(), *private, cell.supplier())).or_insert_with(|| {
            self.last_number = self.last_number.wrapping_add(1);
            if let Some(journal) = &self.journal {
                let record = LeafRecord { page: cell.leaf, start, private: *private, collection };
                let entry =
                    remote.map_or_else(|| journal.record(&record), |it| journal.record_with(&record, collection, it));
                self.entries.insert(self.last_number, entry);
            }
            self.last_number
        });
        let leaf = self.by_number.entry(number).or_insert_with(|| KnownLeaf {
            page: cell.leaf,
            start,
            private: *private,
            is_at_source: matches!(document.content, Content::AtSource { .. }),
            collection,
            remote: remote.map(|it| (cell.clone(), it.store().clone(), it.store().guard_page(cell.leaf))),
            known: Default::default(),
        });
        leaf.known[cell.index / 64] |= 1 << (cell.index % 64);
        number
    }

    fn remove(&mut self, number: u32, index: usize) {
        let Some(leaf) = self.by_number.get_mut(&number) else { return };
        leaf.known[index / 64] &= !(1 << (index % 64));
        if leaf.known.iter().all(|&bits| bits == 0) {
            let supplier = leaf.remote.as_ref().and_then(|(cell, ..)| cell.supplier());
            self.numbers.remove(&(leaf.page.hash.into(), leaf.private, supplier));
            self.entries.remove(&number);
            self.by_number.remove(&number);
        }
    }
}

impl Guarding for Files {
    fn needs(&self, each: &mut dyn FnMut(Need)) {
        const AT_ONCE: usize = 256;
        let mut next = Some(0);
        while let Some(first) = next {
            let leaves = self.leaves.lock();
            let some: Vec<_> =
                leaves.by_number.range(first..).take(AT_ONCE).map(|(number, leaf)| (*number, leaf.clone())).collect();
            drop(leaves);
            next = some.last().and_then(|(number, _)| number.checked_add(1));
            for (_, KnownLeaf { page, known, .. }) in some.into_iter().filter(|(_, leaf)| leaf.remote.is_none()) {
                let is_known = |index: &u16| known[usize::from(index / 64)] >> (index % 64) & 1 == 1;
                each(Need::Slots(page, (0..MAX_SLOTS as u16).filter(is_known).collect()));
            }
        }
    }
}
