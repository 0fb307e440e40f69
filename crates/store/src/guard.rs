//! Guards: how something in memory keeps objects from being freed.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::object::Object;

/// One temporary root. This is also its form in the file of temporary roots.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Need {
    Object(Object),
    /// The top page of a table, and so all that is below it.
    Table(Object),
    /// A leaf page, and the objects of just these of its slots.
    Slots(Object, Vec<u16>),
}

/// Something in memory that keeps objects from being freed. It may start to need an object only while another guard or
/// a batch has that object. So the object is protected already, and the store need not be told.
pub trait Guarding: Send + Sync {
    fn needs(&self, each: &mut dyn FnMut(Need));
}

impl Guarding for Need {
    fn needs(&self, each: &mut dyn FnMut(Need)) {
        each(self.clone());
    }
}

/// Keeps one thing in the store until its last clone is dropped.
#[derive(Clone, Debug)]
pub struct Guard {
    _need: Arc<Need>,
}

/// All the guards of one store. Dead ones are swept out when the list would have to grow.
#[derive(Default)]
pub struct Guards(Mutex<Vec<Weak<dyn Guarding>>>);

impl Guards {
    pub fn guard(&self, need: Need) -> Guard {
        let need = Arc::new(need);
        self.register(Arc::downgrade(&need) as Weak<dyn Guarding>);
        Guard { _need: need }
    }

    pub fn register(&self, guard: Weak<dyn Guarding>) {
        let mut guards = self.0.lock();
        if guards.len() == guards.capacity() {
            guards.retain(|guard| guard.strong_count() > 0);
            let living = guards.len();
            guards.reserve(living);
        }
        guards.push(guard);
    }

    /// What all the guards need. None can be dropped until all have been asked, so an object that is being handed from
    /// one guard to another is not missed.
    pub(super) fn needs(&self) -> Vec<Need> {
        let living: Vec<_> = self.0.lock().iter().filter_map(Weak::upgrade).collect();
        let mut needs = Vec::new();
        living.iter().for_each(|guard| guard.needs(&mut |need| needs.push(need)));
        needs
    }
}
