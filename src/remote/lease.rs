//! Leases, by which a push keeps garbage collection away.
//!
//! A push writes its lease, and then lists the packs that have an index. `gc` deletes the indexes of the packs that
//! it means to delete, and then lists the leases. So when both run at once, at least one sees the other.

use std::time::Duration;

use collectionfs_common::error::Result;

use super::address::Remote;
use super::format::LEASES;
use crate::local::with_ticker;

const RENEWAL: Duration = Duration::from_secs(15);
/// A lease that was not renewed for this long belongs to a push that has died.
pub const LEASE_LIFE: Duration = Duration::from_secs(120);

impl Remote {
    /// Does `work` under a lease, which is renewed meanwhile. `work` is given a function that renews it at once.
    pub(super) fn with_lease<T>(&self, work: impl FnOnce(&dyn Fn() -> Result<()>) -> Result<T>) -> Result<T> {
        let file = self.unique_file(LEASES)?;
        let renew = || self.write(&file, b"a push is under way\n");
        renew()?;
        // A failed renewal is ignored: before a push writes its name, it checks that its packs are still there.
        let result = with_ticker(RENEWAL, || _ = renew(), || work(&renew));
        // After a failure of the server, deleting would only add another time-out, and the lease ends by itself.
        if !result.as_ref().is_err_and(|error| error.may_pass()) {
            let _ = self.storage.delete(&file).inspect_err(|error| log::debug!("{}", error.message()));
        }
        result
    }
}
