//! What a validator has found in a document.

use crate::document::{Location, Violation};

/// What is wrong with a document.
#[derive(Debug, Default)]
pub struct Report {
    /// In the order of the document, and then the references that lead to no id.
    pub violations: Vec<Violation>,
    /// How many more there are.
    pub omitted: u64,
    pub(super) limit: usize,
}

impl Report {
    /// Whether nothing is wrong.
    pub fn is_valid(&self) -> bool {
        self.violations.is_empty() && self.omitted == 0
    }

    /// Adds a duplicate of what `first` is the file and line of.
    pub(super) fn add_duplicate(
        &mut self,
        location: Location,
        first: Option<(u32, u32)>,
        message: impl FnOnce() -> String,
    ) {
        let index = self.violations.len();
        self.add(location, message);
        if let Some(added) = self.violations.get_mut(index) {
            added.first = first;
        }
    }

    /// A message takes far longer to make than a derivative, so it is made only if it will be shown.
    pub(super) fn add(&mut self, location: Location, message: impl FnOnce() -> String) {
        if self.violations.len() < self.limit {
            self.violations.push(location.violation(message()));
        } else {
            self.omitted += 1;
        }
    }
}
