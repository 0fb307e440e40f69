//! What one collection keeps from one look at its source to the next.

use std::sync::Arc;

use collectionfs_transport::http::{Connections, HttpClient};
use parking_lot::Mutex;
use url::Url;

use super::environment::Environment;
use super::fetch::lister::Lister;
use super::fetch::look::Look;
use super::member::entry::Entry;
use super::schemes;
use crate::uri::NameEncoding;

/// One collection's HTTP connections and its last look, whose downloads let the next look ask whether they changed.
#[derive(Default)]
pub struct Session {
    connections: Arc<Connections>,
    look: Mutex<Option<Arc<Look>>>,
}

impl Session {
    /// Starts a new look, which checks again whatever the last one fetched.
    pub fn begin(&self, environment: &Environment) {
        self.begin_with(environment, None);
    }

    /// [`Session::begin`], with the encoding of the names in the archives that `jar:` members are in.
    pub(super) fn begin_with(&self, environment: &Environment, name_encoding: Option<NameEncoding>) -> Arc<Look> {
        let Environment { limits, fence, headers, .. } = environment;
        let client = HttpClient::new(self.connections.clone(), headers, limits.http_timeout);
        let mut look = self.look.lock();
        let next = Look::new(client, limits, fence, schemes::members, name_encoding, look.as_deref());
        look.insert(next).clone()
    }

    /// The member at `url`. A member that cannot be reached still gets an entry, which fails when it is opened.
    pub fn entry_at(&self, url: &Url, environment: &Environment) -> Entry {
        let look = self.look.lock().clone();
        look.unwrap_or_else(|| self.begin_with(environment, None)).entry(url, &Lister::User { public: true })
    }
}
