//! Suppliers: where a store that has no packs of its own gets its objects.

use std::any::Any;
use std::ops::Range;

use collectionfs_common::error::Result;

use super::object::Object;
use super::page::Page;

/// A source of objects, which checks all that it gives against their hashes. Its calls may wait for a server.
pub trait Supplier: Any + Send + Sync {
    fn page(&self, object: &Object) -> Result<Page>;

    /// Fills an empty buffer with a range of the object. The range is never empty.
    fn read(&self, object: &Object, range: Range<u64>, buffer: &mut Vec<u8>) -> Result<()>;
}
