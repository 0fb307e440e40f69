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
pub struct Slot<'a> {
    /// The record's key, or that of the first record below.
    pub key: &'a [u8],
    /// The object that the record holds, or the page below.
    pub object: Option<Object>,
    /// The number of records at or below the slot.
    pub count: u64,
    /// The rest of the record, or the totals of the records below.
    pub value: &'a [u8],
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
            match (level, slot.count, slot.object) {
                (0, 1, _) => {}
                (1.., 1.., Some(_)) => ends.push(slot.count.checked_add(ends.last().copied().unwrap_or(0))?),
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
        let Slot { key, object, count, value } = self.slot(index);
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
