//! `doc`: loading one document into a registry's pool.

use collectionfs_common::error::{Error, Result, tally};
use collectionfs_store::Guard;

use super::registry::Registry;
use super::shared::Warn;
use crate::capture::{Capture, Progress, Trust};
use crate::resolve::{Name, Session};
use crate::snapshot::{Document, Locator, OptionsHash};
use crate::uri::CollectionUri;

impl Registry {
    /// The pooled document at a URI, with its name and guards on its bytes. It is loaded and pooled if it is new.
    pub fn doc(&self, text: &str, warn: Warn<'_>) -> Result<(Name, Document, Vec<Guard>)> {
        let (environment, session, progress) = (&*self.environment(), &Session::default(), &Progress::default());
        let uri = &self.roster.read().config.filters.bind(CollectionUri::parse(text, environment.base.as_ref())?)?;
        uri.options.validate()?;
        uri.warnings.iter().cloned().for_each(warn);
        session.begin(environment);
        let entry = session.entry_at(&uri.source, environment);
        let (locator, batch) = (Locator::of(&entry.origin), &self.store().batch(environment.limits.min_free));
        let load = || {
            let trust = Trust::Strong;
            let row = Capture { uri, environment, session, batch, is_dry_run: false, pool: None, progress, trust }
                .single(&entry)?;
            batch.commit()?;
            self.nudge_gc_thread();
            Ok(row)
        };
        let (row, guards) = self.shared.pool.ask(
            self.store(),
            OptionsHash::of(&uri.options),
            locator.key().unwrap_or_default(),
            load,
        )?;
        tally(&row.provenance.diagnostics).into_iter().for_each(warn);
        Ok((entry.name, row.outcome.map_err(|dropped| Error::unavailable(&dropped.error))?, guards))
    }
}
