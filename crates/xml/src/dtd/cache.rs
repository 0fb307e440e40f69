//! The external subsets that a worker has read.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use url::Url;

use super::flat::FlatDtd;
use crate::dependencies::Dependencies;
use crate::libxml::{Declaration, Subject};
use crate::reach::Reach;

/// How many DTDs a worker keeps.
const MAX_DTDS: usize = 64;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct DtdKey {
    pub url: Url,
    /// Decides which of the DTD's modules can be read.
    pub reach: Reach,
    /// The DTD must be valid itself, and not only well-formed.
    pub validates: bool,
}

/// An external subset as it is when no internal subset comes before it.
pub struct SharedDtd {
    pub flat: FlatDtd,
    /// The entities that were expanded while it was read, as `%name` or `&name`.
    pub expanded: HashSet<String>,
    /// How many bytes those expansions count towards the limit `entity-expansion`.
    pub added: u64,
}

impl SharedDtd {
    /// Whether an internal subset would make it read differently, by declaring one of its entities first. In a parse
    /// that `validates`, the two subsets may also conflict about an element.
    pub fn is_altered_by(&self, internal: &[Declaration], validates: bool) -> bool {
        internal.iter().any(|declaration| match &declaration.subject {
            Subject::Entity(name, _) | Subject::UnparsedEntity(name) => self.expanded.contains(&format!("&{name}")),
            Subject::ParameterEntity(name) => self.expanded.contains(&format!("%{name}")),
            Subject::Element(_) => validates,
            Subject::Notation => false,
        })
    }
}

/// A DTD with the files that it was read from. A faulty DTD is `None`, so that each member reads it and reports why.
type CachedDtd = (Option<Rc<SharedDtd>>, Rc<Dependencies>);

#[derive(Default)]
pub struct DtdCache(RefCell<HashMap<DtdKey, CachedDtd>>);

impl DtdCache {
    /// Calls `read` unless the DTD is known and its files are unchanged. Those files are added to `dependencies`.
    pub fn get(
        &self,
        key: &DtdKey,
        dependencies: &mut Dependencies,
        read: impl FnOnce() -> (Option<SharedDtd>, Dependencies),
    ) -> Option<Rc<SharedDtd>> {
        let known = self.0.borrow().get(key).cloned();
        let (dtd, files) = known.filter(|(_, files)| files.still_holds()).unwrap_or_else(|| {
            let (dtd, files) = read();
            let (fresh, mut kept) = ((dtd.map(Rc::new), Rc::new(files)), self.0.borrow_mut());
            if kept.len() >= MAX_DTDS {
                kept.clear();
            }
            kept.insert(key.clone(), fresh.clone());
            fresh
        });
        dtd.inspect(|_| dependencies.extend(&files))
    }
}
