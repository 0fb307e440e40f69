//! A context as a mounted file system.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};

use collectionfs_common::error::Result;

use super::engine::Engine;
use crate::daemon::mountpoint::Mountpoint;
use crate::daemon::{Serving, Setup};

/// A mounted [`Context`](crate::Context). Dropping it unmounts.
#[must_use = "dropping it unmounts"]
pub struct Mount {
    serving: Serving,
    ended: Receiver<Result<()>>,
    path: PathBuf,
    _engine: Arc<Engine>,
}

impl Mount {
    pub(super) fn new(engine: &Arc<Engine>, path: &Path) -> Result<Self> {
        let (mut mountpoint, registry) = (Mountpoint::prepare(path)?, engine.registry.clone());
        registry.exclude(&mountpoint.path());
        let (end, ended) = channel();
        let setup = Setup { registry, only: None, mountpoint: mountpoint.path(), sources: None, no_exec: false };
        let serving = Serving::start(setup, Arc::new(move |result| _ = end.send(result)), None, |_, _| {})?;
        mountpoint.keep();
        Ok(Self { serving, ended, path: mountpoint.path(), _engine: engine.clone() })
    }

    /// Where it was mounted, with links resolved.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Takes the mount out of the tree. Files that are still open in it stay readable, and the context goes on as
    /// before: its items can be read, and it can be mounted again.
    ///
    /// # Errors
    ///
    /// The system refused to unmount.
    pub fn unmount(self) -> Result<()> {
        self.serving.detach()
    }

    /// Serves until someone else unmounts, as `collectionfs unmount` does.
    ///
    /// # Errors
    ///
    /// The connection to the kernel failed.
    pub fn wait(self) -> Result<()> {
        self.ended.recv().unwrap_or(Ok(()))
    }
}

impl fmt::Debug for Mount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mount").field("path", &self.path).finish_non_exhaustive()
    }
}
