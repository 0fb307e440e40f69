//! Turns the URIs that a source lists into members.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use url::Url;

use super::member::{Entry, LocalFile, Name, Origin};
use super::{Environment, unsupported_scheme};
use crate::error::{Error, cause};
use crate::local::Tracer;
use crate::uri;

/// What one collection keeps from one look at its source to the next.
#[derive(Default)]
pub struct Session {
    tracer: Mutex<Option<Arc<Tracer>>>,
}

impl Session {
    /// Forgets what may have changed since the last look.
    pub fn begin(&self, environment: &Environment) {
        *self.tracer.lock() = Some(Arc::new(Tracer::new(&environment.fence)));
    }

    /// The member at `url`. If it cannot be had, reading it says why.
    pub fn entry_at(&self, url: &Url, environment: &Environment) -> Entry {
        let Some(path) = uri::file_path(url) else {
            let shown = uri::without_credentials(url).into();
            let origin = Origin::failed(Some(shown), unsupported_scheme(url));
            return Entry { name: b"member"[..].into(), origin };
        };
        let name: Name = path.file_name().map_or(&b"member"[..], OsStrExt::as_bytes).into();
        let tracer = self.tracer.lock().get_or_insert_with(|| Arc::new(Tracer::new(&environment.fence))).clone();
        let origin = match tracer.trace(&path).1.allowed() {
            Ok(_) => Origin::File(LocalFile {
                directory: Arc::new(path.parent().unwrap_or(Path::new("/")).into()),
                relative: name.clone(),
            }),
            Err(error) => Origin::failed(Some(uri::file_uri(&path)), Error::unavailable(cause(&error))),
        };
        Entry { name, origin }
    }
}
