//! Keeps the keys between requests, and renews them.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use collectionfs_common::error::Error;
use parking_lot::{Mutex, MutexGuard};

use super::chain;
use crate::http::failure::HttpFailure;
use crate::s3::keys::Signer;
use crate::variables::Variables;

/// Keys are renewed this long before they expire, so that a request under way does not outlive them.
const MARGIN: Duration = Duration::from_secs(300);
/// How long to wait before an issuer is asked again, if the last request for new keys did not help.
const COOLDOWN: Duration = Duration::from_secs(5);

/// Finds the keys when they are first needed, and again when they expire or are refused.
pub struct Keyring {
    variables: Variables,
    cached: Mutex<CachedKeys>,
    /// The server has accepted a request since the keys were found.
    have_worked: AtomicBool,
}

#[derive(Default)]
struct CachedKeys {
    signer: Option<Signer>,
    renew_at: Option<SystemTime>,
    /// When a refusal last made us look for new keys.
    last_refusal: Option<Instant>,
}

impl Keyring {
    pub fn new(variables: Variables) -> Self {
        Self { variables, cached: Mutex::default(), have_worked: false.into() }
    }

    pub fn signer(&self, timeout: Duration) -> Result<Signer, HttpFailure> {
        let (mut cached, now) = (self.lock(timeout)?, SystemTime::now());
        let Some(old) = cached.signer.clone() else { return self.find(&mut cached, timeout) };
        if cached.renew_at.is_none_or(|time| now < time) {
            return Ok(old);
        }
        self.find(&mut cached, timeout).or_else(|failure| {
            // Keys that have not expired yet still serve while their issuer is away.
            let Some(expires) = old.expires.filter(|&expires| SystemTime::now() < expires) else { return Err(failure) };
            log::debug!("{}", failure.error.message());
            cached.renew_at = Some(expires.min(SystemTime::now() + COOLDOWN));
            Ok(old)
        })
    }

    pub fn note_success(&self) {
        self.have_worked.store(true, Ordering::Relaxed);
    }

    /// Looks for other keys than the `refused` ones, and says whether it found any. A mount outlives temporary keys,
    /// which tools replace in the shared files. `are_blamed` means that the server called the keys themselves invalid.
    pub fn renew(&self, refused: &Signer, are_blamed: bool, timeout: Duration) -> Result<bool, HttpFailure> {
        let mut cached = self.lock(timeout)?;
        if cached.signer.as_ref().is_some_and(|current| current.keys != refused.keys) {
            return Ok(true);
        }
        let have_lapsed = are_blamed && self.have_worked.load(Ordering::Relaxed);
        if refused.is_issued && !have_lapsed && cached.last_refusal.is_some_and(|time| time.elapsed() < COOLDOWN) {
            return Ok(false);
        }
        let found = self.find(&mut cached, timeout);
        cached.last_refusal = Some(Instant::now());
        Ok(found?.keys != refused.keys)
    }

    fn lock(&self, timeout: Duration) -> Result<MutexGuard<'_, CachedKeys>, Error> {
        self.cached
            .try_lock_for(timeout)
            .ok_or_else(|| Error::unavailable("new AWS keys have not come yet").transient())
    }

    fn find(&self, cached: &mut CachedKeys, timeout: Duration) -> Result<Signer, HttpFailure> {
        self.have_worked.store(false, Ordering::Relaxed);
        let signer = chain::find(&self.variables, timeout)?;
        // Keys with a short life get a shorter margin, or each request would ask for new ones.
        let margin =
            |expires: SystemTime| MARGIN.min(expires.duration_since(SystemTime::now()).unwrap_or_default() / 2);
        cached.renew_at = signer.expires.map(|expires| expires - margin(expires));
        Ok(cached.signer.insert(signer).clone())
    }
}
