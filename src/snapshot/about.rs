//! What is recorded of a snapshot besides its members: where it came from, and what its maker said of it.

use collectionfs_common::text::one_line;
use serde::{Deserialize, Serialize};

use crate::uri::Options;

/// The options whose values may name a local file.
const LOCAL_OPTIONS: [&str; 2] = ["schema", "schematron"];

/// It is stored in roots, field by field in this order. Snapshots of earlier releases have none of it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct About {
    /// The source's URI, without credentials or a query, which may hold a signature.
    pub source: Option<String>,
    /// Each option that had a value, defaults included, by its keyword.
    pub options: Vec<(String, String)>,
    /// The commit's id, if the source is a git revision.
    pub commit: Option<String>,
    pub message: Option<String>,
}

impl About {
    /// The warning for one who asks for this kept snapshot with options that it was not taken with.
    pub fn warning_about(&self, asked: &Options) -> Option<String> {
        let defaults = Options::default().recorded();
        let others = asked.recorded().into_iter().filter(|it| !defaults.contains(it) && !self.options.contains(it));
        let others = Vec::from_iter(others.map(|(keyword, value)| format!("`{keyword}={}`", one_line(&value))));
        (!self.options.is_empty() && !others.is_empty()).then(|| {
            let others = others.join(", ");
            format!("the kept snapshot is used as it was taken, so these options are ignored: {others}")
        })
    }

    /// What may be told to another machine.
    pub fn portable(&self) -> Self {
        let names_local_file = |(keyword, value): &(String, String)| {
            LOCAL_OPTIONS.contains(&keyword.as_str()) && (value.contains("file:") || value.starts_with('/'))
        };
        let options = self.options.iter().filter(|option| !names_local_file(option)).cloned().collect();
        Self { source: None, options, ..self.clone() }
    }
}
