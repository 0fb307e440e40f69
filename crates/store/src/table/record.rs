//! What a table can hold.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::object::Object;
use crate::page::Slot;

/// One entry of a table.
pub trait Record: Sized {
    type Totals: Summable;

    /// The keys decide where pages end. If the records are sorted by key, they can be found by key too.
    fn key(&self) -> &[u8];

    /// The object that the record keeps in the store.
    fn object(&self) -> Option<Object> {
        None
    }

    /// Further objects that the record keeps in the store. Garbage collection finds them in its slot.
    fn further_objects(&self) -> &[Object] {
        &[]
    }

    fn totals(&self) -> Self::Totals {
        Self::Totals::default()
    }

    /// Appends the record to `value`, without its key and its objects, which the slot has.
    fn encode(&self, value: Vec<u8>) -> postcard::Result<Vec<u8>>;

    fn decode(slot: Slot) -> Option<Self>;
}

/// What each link knows of the records below it, so that a sum over a range loads few pages.
pub trait Summable: Default + Serialize + DeserializeOwned {
    fn add(&mut self, other: &Self);
}

impl Summable for () {
    fn add(&mut self, _: &Self) {}
}
