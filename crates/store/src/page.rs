//! Pages: the objects that tables are made of.
//!
//! A page is its level and then its slots. At level 0, a leaf, each slot is one record. Above, each
//! slot is a link to a page of the level below.

use serde::{Deserialize, Serialize};

use super::cache::Weighed;
use super::object::Object;

/// Tells one supplier's pages from another's, and from those of this machine.
pub type SupplierTag = [u8; 8];

pub const MAX_SLOTS: usize = 512;
/// One record can hold a whole `data:` URI, so this is a little more than the default `parsed-size`.
pub const MAX_PAGE_SIZE: u64 = 272 << 20;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(from = "StoredSlot<'a>", into = "StoredSlot<'a>")]
pub struct Slot<'a> {
    /// The record's key, or that of the first record below.
    pub key: &'a [u8],
    /// The object that the record holds, or the page below.
    pub object: Option<Object>,
    /// Further objects that the record keeps in the store. Empty in a link.
    pub further: ObjectList<'a>,
    /// The number of records at or below the slot.
    pub count: u64,
    /// The rest of the record, or the totals of the records below.
    pub value: &'a [u8],
}

/// Objects as a slot lists them. Each is a hash and a little-endian length, so a reader can skip them all at once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ObjectList<'a>(&'a [u8]);

/// A slot as it is encoded: its key, objects, count and value.
#[derive(Serialize, Deserialize)]
struct StoredSlot<'a>(&'a [u8], StoredObjects<'a>, u64, &'a [u8]);

/// The first two variants have the bytes of an `Option<Object>`, which is what store format 2 and remotes have here.
#[derive(Serialize, Deserialize)]
enum StoredObjects<'a> {
    None,
    One(Object),
    WithFurther(Option<Object>, #[serde(borrow)] ObjectList<'a>),
}

impl Slot<'_> {
    /// Every object that the slot keeps in the store.
    pub fn objects(self) -> impl Iterator<Item = Object> {
        self.object.into_iter().chain(self.further.iter())
    }
}

impl<'a> From<StoredSlot<'a>> for Slot<'a> {
    fn from(StoredSlot(key, objects, count, value): StoredSlot<'a>) -> Self {
        let (object, further) = match objects {
            StoredObjects::None => (None, ObjectList::default()),
            StoredObjects::One(object) => (Some(object), ObjectList::default()),
            StoredObjects::WithFurther(object, further) => (object, further),
        };
        Self { key, object, further, count, value }
    }
}

impl<'a> From<Slot<'a>> for StoredSlot<'a> {
    fn from(Slot { key, object, further, count, value }: Slot<'a>) -> Self {
        let objects = match further.0 {
            [] => object.map_or(StoredObjects::None, StoredObjects::One),
            _ => StoredObjects::WithFurther(object, further),
        };
        Self(key, objects, count, value)
    }
}

impl<'a> ObjectList<'a> {
    const ENTRY_SIZE: usize = blake3::OUT_LEN + size_of::<u64>();

    /// Encodes `objects` into `buffer`.
    pub(super) fn new(objects: &[Object], buffer: &'a mut Vec<u8>) -> Self {
        buffer.clear();
        for object in objects {
            buffer.extend_from_slice(object.hash.as_bytes());
            buffer.extend_from_slice(&object.len.to_le_bytes());
        }
        Self(buffer)
    }

    pub fn iter(self) -> impl Iterator<Item = Object> {
        self.0.chunks_exact(Self::ENTRY_SIZE).filter_map(|entry| {
            let (hash, len) = (*entry.first_chunk()?, *entry.last_chunk()?);
            Some(Object { hash: blake3::Hash::from_bytes(hash), len: u64::from_le_bytes(len) })
        })
    }
}

/// A reference to a page, with what can be known of the page without loading it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Link {
    pub first_key: Vec<u8>,
    pub page: Object,
    pub level: u8,
    pub count: u64,
    pub totals: Vec<u8>,
}

pub struct Page {
    pub level: u8,
    /// Present if the page came from another machine.
    pub supplier: Option<SupplierTag>,
    bytes: Vec<u8>,
    /// Where each slot starts in `bytes`.
    offsets: Vec<u32>,
    /// For each slot, the number of records up to its end. Empty in a leaf, where each slot is one record.
    ends: Vec<u64>,
}

impl Page {
    /// `None` if the bytes are no page.
    pub fn decode(bytes: Vec<u8>) -> Option<Self> {
        let (&level, mut rest) = bytes.split_first()?;
        let (mut offsets, mut ends) = (Vec::new(), Vec::<u64>::new());
        while !rest.is_empty() && offsets.len() < MAX_SLOTS {
            offsets.push((bytes.len() - rest.len()) as u32);
            let slot: Slot;
            (slot, rest) = postcard::take_from_bytes(rest).ok()?;
            match (level, slot.count, slot.object, slot.further.0) {
                (0, 1, _, further) if further.len().is_multiple_of(ObjectList::ENTRY_SIZE) => {}
                (1.., 1.., Some(_), []) => ends.push(slot.count.checked_add(ends.last().copied().unwrap_or(0))?),
                _ => return None,
            }
        }
        (rest.is_empty() && !offsets.is_empty()).then_some(Self { level, supplier: None, bytes, offsets, ends })
    }

    pub(super) fn supplied_by(self, tag: SupplierTag) -> Self {
        Self { supplier: Some(tag), ..self }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The number of records at or below the page.
    pub fn count(&self) -> u64 {
        self.ends.last().copied().unwrap_or(self.offsets.len() as u64)
    }

    #[expect(clippy::len_without_is_empty, reason = "a page always has a slot")]
    pub fn len(&self) -> usize {
        self.offsets.len()
    }

    /// `index` must be below [`Page::len`].
    pub fn slot(&self, index: usize) -> Slot<'_> {
        postcard::from_bytes(&self.bytes[self.offsets[index] as usize..]).expect("it was decoded once already")
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot<'_>> {
        (0..self.len()).map(|index| self.slot(index))
    }

    /// The link in a slot of a page that is no leaf, and the number of this page's records before it.
    pub fn link(&self, index: usize) -> (Link, u64) {
        let Slot { key, object, count, value, .. } = self.slot(index);
        let page = object.expect("a page with a bare link does not decode");
        let link = Link { first_key: key.into(), page, level: self.level - 1, count, totals: value.into() };
        (link, self.ends[index] - count)
    }

    pub fn links(&self) -> impl Iterator<Item = (Link, u64)> {
        (0..self.ends.len()).map(|index| self.link(index))
    }

    /// The slot below which the record at `position` lies.
    pub fn slot_holding(&self, position: u64) -> usize {
        self.ends.partition_point(|&end| end <= position)
    }

    /// The number of leading slots whose keys pass a test.
    pub fn partition_point(&self, test: impl Fn(&[u8]) -> bool) -> usize {
        self.offsets.partition_point(|&offset| postcard::from_bytes(&self.bytes[offset as usize..]).is_ok_and(&test))
    }
}

impl Weighed for Page {
    fn weight(&self) -> usize {
        self.bytes.capacity() + self.offsets.capacity() * 4 + self.ends.capacity() * 8
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn page(level: u8, slot: Slot) -> Option<Page> {
        Page::decode(postcard::to_extend(&slot, vec![level]).unwrap())
    }

    #[test]
    fn a_slot_with_no_further_objects_has_the_bytes_of_format_2() {
        for object in [None, Some(Object::of(b"a"))] {
            let slot = Slot { key: b"key", object, further: ObjectList::default(), count: 1, value: b"value" };
            let format_2 = (slot.key, object, slot.count, slot.value);
            assert_eq!(postcard::to_stdvec(&slot).unwrap(), postcard::to_stdvec(&format_2).unwrap());
        }
    }

    #[test]
    fn only_a_leaf_has_further_objects_and_only_whole_ones() {
        let (objects, mut buffer) = ([b"a", b"b", b"c"].map(|bytes| Object::of(bytes)), Vec::new());
        let further = ObjectList::new(&objects[1..], &mut buffer);
        let slot = Slot { key: b"key", object: Some(objects[0]), further, count: 1, value: b"" };
        assert!(page(0, slot).unwrap().slot(0).objects().eq(objects));
        assert!(page(0, Slot { object: None, ..slot }).unwrap().slot(0).objects().eq(further.iter()));
        assert!(page(1, slot).is_none());
        assert!(page(0, Slot { further: ObjectList(&further.0[1..]), ..slot }).is_none());
    }
}
