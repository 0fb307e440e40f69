//! Results that are worked out once for each key, however many threads ask.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, OnceLock};

use collectionfs_common::error::{ErrorKind, Result};
use parking_lot::Mutex;

/// A result that the first thread to need it works out for all.
pub type OnceResult<T> = Arc<OnceLock<Result<T>>>;

/// The result for `key`, which `make` gives on the first call. A failure of this machine, such as a lack of
/// descriptors, is not kept, so the next call tries again.
pub fn once<K: Clone + Eq + Hash, T: Clone>(
    results: &Mutex<HashMap<K, OnceResult<T>>>,
    key: &K,
    make: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let shared = results.lock().entry(key.clone()).or_default().clone();
    let result = shared.get_or_init(make).clone();
    if result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Other) {
        results.lock().remove(key);
    }
    result
}
