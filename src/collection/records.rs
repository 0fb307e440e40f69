//! What the collections keep in the journal. A collection is given by its serial.

use collectionfs_store::Link;
use serde::{Deserialize, Serialize};

use super::journal::{Entry, Journaled};
use crate::uri::Override;

/// The configuration file as it was last loaded. What is on the disk may be half edited, or not meant yet.
#[derive(Serialize, Deserialize)]
pub struct ConfigRecord(pub Option<Vec<u8>>);

impl Journaled for ConfigRecord {
    const TOPIC: &str = "configuration";
}

#[derive(Serialize, Deserialize)]
pub enum CollectionRecord {
    /// `name` is `None` for the collection of a mount of one.
    Exists { serial: u64, name: Option<String>, registration: Option<Registration> },
    /// The record's snapshot is current.
    Shows { serial: u64, settled: bool },
    /// It follows its source.
    IsLive(u64),
    /// A reload has changed it, and its snapshot is still of the old definition.
    IsOutdated(u64),
    /// A document that `doc` has given out, as a table of one row.
    Pooled { options_hash: [u8; 8], source: Vec<u8>, table: Option<Link> },
}

impl Journaled for CollectionRecord {
    const TOPIC: &str = "collection";
}

/// The arguments of `register`, and the configuration that gave them their meaning.
#[derive(Serialize, Deserialize)]
pub struct Registration {
    pub uri: String,
    pub options: Vec<Override>,
    pub config: ConfigRecord,
}

/// One collection's entries. There are none in a mount without a supervisor.
#[derive(Default)]
pub struct CollectionEntries {
    pub exists: Option<Entry>,
    pub shows: Option<Entry>,
    pub is_live: Option<Entry>,
}
