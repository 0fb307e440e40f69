//! Validates a document, event by event.

mod derivatives;
mod ids;
mod messages;
mod validator;

use std::fmt::{self, Display};

pub(crate) use derivatives::Derivatives;
pub use validator::Validator;

use crate::document::{Location, Violation};

/// The name of an element or an attribute in a document. The prefix and the namespace are empty if there is none.
#[derive(Clone, Copy, Debug)]
pub struct NameRef<'a> {
    pub prefix: &'a str,
    pub local: &'a str,
    pub namespace: &'a str,
}

impl NameRef<'_> {
    fn written(&self) -> [&str; 3] {
        [self.prefix, if self.prefix.is_empty() { "" } else { ":" }, self.local]
    }
}

impl Display for NameRef<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.written().into_iter().try_for_each(|part| f.write_str(part))
    }
}

/// What is wrong with a document.
#[derive(Debug, Default)]
pub struct Report {
    /// In the order of the document, and then the references that lead to no id.
    pub violations: Vec<Violation>,
    /// How many more there are.
    pub omitted: u64,
    limit: usize,
}

impl Report {
    /// Whether nothing is wrong.
    pub fn is_valid(&self) -> bool {
        self.violations.is_empty() && self.omitted == 0
    }

    /// A message takes far longer to make than a derivative, so it is made only if it will be shown.
    fn add(&mut self, location: Location, message: impl FnOnce() -> String) {
        if self.violations.len() < self.limit {
            self.violations.push(location.violation(message()));
        } else {
            self.omitted += 1;
        }
    }
}
