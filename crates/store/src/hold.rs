//! Holds: how something in memory keeps objects from being freed.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::object::Object;

/// What a holder needs.
#[derive(Clone, Debug)]
pub enum Need {
    Object(Object),
    /// The top page of a table, and so all that is below it.
    Table(Object),
    /// A leaf page, and the objects of just these of its slots.
    Slots(Object, Vec<u16>),
}

/// Something in memory that keeps objects from being freed. It may start to need an object only while another holder or
/// a batch has that object. Garbage collection relies on this rule to run beside everything else.
pub trait Holder: Send + Sync {
    fn needs(&self, each: &mut dyn FnMut(Need));
}

impl Holder for Need {
    fn needs(&self, each: &mut dyn FnMut(Need)) {
        each(self.clone());
    }
}

/// Keeps one thing in the store until its last clone is dropped.
#[derive(Clone, Debug)]
pub struct Hold {
    _need: Arc<Need>,
}

/// All the holders of one store. Dead ones are swept out when the list would have to grow.
#[derive(Default)]
pub struct Holders(Mutex<Vec<Weak<dyn Holder>>>);

impl Holders {
    pub fn hold(&self, need: Need) -> Hold {
        let need = Arc::new(need);
        self.register(Arc::downgrade(&need) as Weak<dyn Holder>);
        Hold { _need: need }
    }

    pub fn register(&self, holder: Weak<dyn Holder>) {
        let mut holders = self.0.lock();
        if holders.len() == holders.capacity() {
            holders.retain(|holder| holder.strong_count() > 0);
            let living = holders.len();
            holders.reserve(living);
        }
        holders.push(holder);
    }

    pub(super) fn living(&self) -> Vec<Arc<dyn Holder>> {
        self.0.lock().iter().filter_map(Weak::upgrade).collect()
    }
}
