//! Caches that are bounded in bytes.

use std::hash::Hash;
use std::sync::Arc;

use quick_cache::{OptionsBuilder, Weighter};

/// The bytes of memory that a value takes.
pub trait Weighed {
    fn weight(&self) -> usize;
}

impl Weighed for Vec<u8> {
    fn weight(&self) -> usize {
        self.capacity()
    }
}

/// Makes a cache count the bytes of its values.
#[derive(Clone)]
pub struct ByWeight;

impl<K, V: Weighed> Weighter<K, Arc<V>> for ByWeight {
    fn weight(&self, _: &K, value: &Arc<V>) -> u64 {
        const BOOKKEEPING: usize = 128;
        (value.weight() + BOOKKEEPING) as u64
    }
}

pub type Cache<K, V> = quick_cache::sync::Cache<K, Arc<V>, ByWeight>;

pub fn cache_of_size<K: Eq + Hash, V: Weighed>(bytes: u64) -> Cache<K, V> {
    // One shard, since a value must fit in its shard. Half of the room is for values seen only once, as all are for a
    // reader that goes through a collection.
    let options = OptionsBuilder::new()
        .shards(1)
        .weight_capacity(bytes)
        .estimated_items_capacity((bytes >> 14) as usize)
        .hot_allocation(0.5)
        .build();
    Cache::with_options(options.expect("constant options"), ByWeight, Default::default(), Default::default())
}
