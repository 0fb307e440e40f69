//! What is recorded of a snapshot besides its members: where it came from, and what its maker said of it.

use serde::{Deserialize, Serialize};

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
    /// What may be told to another machine.
    pub fn portable(&self) -> Self {
        let names_local_file = |(keyword, value): &(String, String)| {
            LOCAL_OPTIONS.contains(&keyword.as_str()) && (value.contains("file:") || value.starts_with('/'))
        };
        let options = self.options.iter().filter(|option| !names_local_file(option)).cloned().collect();
        Self { source: None, options, ..self.clone() }
    }
}
