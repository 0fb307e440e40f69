//! What sources keep from one scan to the next, such as connections.

use std::any::Any;
use std::sync::Arc;

use parking_lot::Mutex;

/// Holds one value of each type, so that a source needs no field of its own anywhere else.
#[derive(Default)]
pub struct SourceMemory(Mutex<Vec<Arc<dyn Any + Send + Sync>>>);

impl SourceMemory {
    /// The value of type `T`, which starts as its default.
    pub fn get<T: Any + Default + Send + Sync>(&self) -> Arc<T> {
        let mut values = self.0.lock();
        values.iter().find_map(|value| value.clone().downcast().ok()).unwrap_or_else(|| {
            let value = Arc::new(T::default());
            values.push(value.clone());
            value
        })
    }
}
