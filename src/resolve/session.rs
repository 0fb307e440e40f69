//! What one collection keeps from one scan of its source to the next.

use std::sync::Arc;

use collectionfs_transport::http::{Connections, HttpClient};
use collectionfs_xml::FilterProcesses;
use parking_lot::Mutex;
use url::Url;

use super::environment::Environment;
use super::fetch::lister::Lister;
use super::fetch::scan::Scan;
use super::member::entry::Entry;
use super::schemes;
use crate::uri::NameEncoding;

/// One collection's HTTP connections and its last scan, whose downloads let the next scan ask whether they changed.
#[derive(Default)]
pub struct Session {
    connections: Arc<Connections>,
    scan: Mutex<Option<Arc<Scan>>>,
    pub filter_processes: Arc<FilterProcesses>,
}

impl Session {
    /// Starts a new scan, which checks again whatever the last one fetched.
    pub fn begin(&self, environment: &Environment) {
        self.begin_with(environment, None);
    }

    /// [`Session::begin`], with the encoding of the names in the archives that `jar:` members are in.
    pub(super) fn begin_with(&self, environment: &Environment, name_encoding: Option<NameEncoding>) -> Arc<Scan> {
        let Environment { limits, excluded_paths, headers, .. } = environment;
        let client = HttpClient::new(self.connections.clone(), headers, limits.http_timeout);
        let mut scan = self.scan.lock();
        let next = Scan::new(client, limits, excluded_paths, schemes::members, name_encoding, scan.as_deref());
        scan.insert(next).clone()
    }

    /// The member at `url`. A member that cannot be reached still gets an entry, which fails when it is opened.
    pub fn entry_at(&self, url: &Url, environment: &Environment) -> Entry {
        let scan = self.scan.lock().clone();
        scan.unwrap_or_else(|| self.begin_with(environment, None)).entry(url, &Lister::User { public: true })
    }
}
