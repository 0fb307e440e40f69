//! Keeping a collection up with its source: one step from the last draft to the next snapshot.

use std::sync::Arc;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::files::Timestamp;
use collectionfs_store::Locks;

use super::diagnostics::{DiagnosticLog, refusal};
use super::inbox::Writing;
use super::saved::LastSnapshot;
use super::state::Collection;
use super::warnings::UNSETTLED;
use super::watch::Watch;
use crate::capture::{Capture, Captured, Draft, Scope, Trust};
use crate::config::Definition;
use crate::remote::{is_remote, with_remote_resolver};
use crate::resolve::{Environment, Session};
use crate::snapshot::{OptionsHash, Snapshot};
use crate::uri::{CollectionUri, Mtime};

/// Why a collection's source is scanned.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reason {
    Open,
    Refresh(Trust),
    /// An event, or a retry after a failure.
    Change,
    Poll,
}

impl Reason {
    /// Whether a caller waits for the result.
    pub fn is_awaited(self) -> bool {
        matches!(self, Self::Open | Self::Refresh(_))
    }

    fn is_refresh(self) -> bool {
        matches!(self, Self::Refresh(_))
    }

    fn trust(self) -> Trust {
        match self {
            Self::Refresh(trust) => trust,
            Self::Poll => Trust::All,
            Self::Open | Self::Change => Trust::Strong,
        }
    }
}

/// The result of a capture that ran to its end.
pub enum Outcome {
    Shown(Arc<Snapshot>),
    /// A member is bad, and `on-error` is `fail`. The draft is good, so the next scan can start from it.
    Refused(Error),
}

/// What is carried from one capture to the next. All of it is dropped when the collection's settings change.
pub struct Scanner {
    collection: Arc<Collection>,
    pub last: LastSnapshot,
    session: Arc<Session>,
    /// What the next scan starts from.
    pub draft: Option<Draft>,
    pub watch: Option<Watch>,
    log: DiagnosticLog,
    /// Until the first capture has ended, other processes with the same source and settings wait for its result.
    first_capture: Option<Locks>,
    /// For a source in a remote: the registry's environment, and the copy that [`Scanner::own_environment`] made of it.
    environments: Option<(Arc<Environment>, Arc<Environment>)>,
}

impl Scanner {
    /// Starts from what the store has for these settings.
    pub fn new(collection: &Arc<Collection>, uri: &CollectionUri, settings: String) -> Result<Self> {
        let first_capture = collection.shared.store.lock_unless_stalled(&format!("capture {settings}"))?;
        let (last, rows) = LastSnapshot::load(collection.clone(), settings)?;
        uri.warnings.iter().for_each(|warning| log::warn!("{}: {warning}", collection.name));
        let (session, log) = Default::default();
        Ok(Self {
            collection: collection.clone(),
            last,
            session,
            draft: rows.map(Draft::of_rows),
            watch: None,
            log,
            first_capture,
            environments: None,
        })
    }

    /// Captures `scope` of the source, and makes the result current unless `on-error=fail` refuses it.
    pub fn renew(
        &mut self,
        definition: &Definition,
        uri: &CollectionUri,
        environment: &Arc<Environment>,
        reason: Reason,
        scope: Scope,
    ) -> Result<Outcome> {
        let _until_saved = self.first_capture.take();
        self.forget_for(reason);
        let (collection, session) = (self.collection.clone(), self.session.clone());
        let (shared, environment) = (&collection.shared, &*self.own_environment(uri, environment));
        let pool = shared.pool.view(&shared.store, OptionsHash::of(&uri.options), collection.serial);
        let find_pooled = |key: &[u8]| pool.find(key);
        let capture = Capture {
            uri,
            environment,
            session: &session,
            batch: &shared.store.batch(environment.limits.min_free),
            is_dry_run: false,
            pool: (!reason.is_refresh() && !pool.is_empty()).then_some(&find_pooled),
            progress: &collection.progress,
            trust: reason.trust(),
        };
        let (mut draft, covered, is_settled) = self.scan(&capture, definition, scope)?;
        if let Some(refusal) = refusal(&draft, uri.options.on_error)? {
            let (processing, is_local) = (&uri.options.processing, uri.source.scheme() == "file");
            // Local files that were only copied are quick to read again.
            let is_worth_saving =
                draft.rows.totals().members > 0 && (processing.parses() || !processing.filters.is_empty() || !is_local);
            if reason.is_awaited() && is_worth_saving {
                self.last.save_draft(&draft.rows);
            }
            return Ok(Outcome::Refused(refusal));
        }
        shared.pool.offer(collection.serial, &capture, &mut draft, reason.is_refresh())?;
        self.draft = Some(draft.clone());
        collection.journal_liveness(!draft.stable);

        let snapshot = self.assemble(&capture, &draft, &covered)?;
        let unchanged = collection.current().filter(|current| current.is_same_as(&snapshot));
        match reason.is_awaited() {
            true => self.last.save(&snapshot),
            false if unchanged.is_none() => self.last.save_later(),
            false => {}
        }
        self.report(uri, &draft, &covered, is_settled, reason)?;
        unchanged.map_or_else(|| collection.publish(snapshot, is_settled), Ok).map(Outcome::Shown)
    }

    /// A source in a remote gets a resolver of its own, so that what it fetches is counted for this collection.
    fn own_environment(&mut self, uri: &CollectionUri, shared: &Arc<Environment>) -> Arc<Environment> {
        if !is_remote(uri.source.as_str()) {
            return shared.clone();
        }
        self.environments.take_if(|(original, _)| !Arc::ptr_eq(original, shared));
        let (cache, stats) = (&self.collection.shared.remote_cache, &self.collection.read_stats);
        let copy = || with_remote_resolver(Environment::clone(shared), cache.clone(), stats.sharing_fetched_bytes());
        self.environments.get_or_insert_with(|| (shared.clone(), Arc::new(copy()))).1.clone()
    }

    /// Drops what a refresh must not rely on.
    fn forget_for(&mut self, reason: Reason) {
        if let Reason::Refresh(trust) = reason {
            // New watches see a file system that was mounted over a watched directory, and may succeed where the old
            // ones failed.
            self.watch = None;
            if trust == Trust::Nothing {
                self.session = Arc::default();
            }
        }
    }

    /// Gives the new draft, the part of it that was scanned, and whether that held still meanwhile.
    fn scan(&mut self, capture: &Capture, definition: &Definition, scope: Scope) -> Result<(Draft, Scope, bool)> {
        let collection = &self.collection;
        let watch = self.watch.get_or_insert_with(|| {
            Watch::new(collection.inbox.clone(), capture.uri, capture.environment, definition.poll.is_some())
        });
        let Captured { draft, covered, unsettled } = capture.run(self.draft.as_ref(), scope, watch)?;
        capture.batch.commit()?;
        let before = self.draft.replace(draft.clone()).map_or(0, |before| before.rows.len());
        collection.shared.gc_thread.nudge_for(before.max(draft.rows.len()));
        let is_settled = unsettled.is_empty();
        if !is_settled && !draft.stable {
            collection.inbox.note_change(unsettled, Writing::Unknown);
        }
        Ok((draft, covered, is_settled))
    }

    /// Makes a snapshot of the draft, which shares what it can with the one before.
    fn assemble(&self, capture: &Capture, draft: &Draft, covered: &Scope) -> Result<Snapshot> {
        let current = self.collection.current();
        let mut earlier = current.as_deref().or(self.last.saved.as_ref());
        if *covered == Scope::Everything && !earlier.map_or(Ok(true), Snapshot::has_sound_pages)? {
            // Writing every page again repairs those that are damaged.
            earlier = None;
        }
        if capture.uri.options.mtime == Mtime::Source {
            let snapshot = capture.assemble(draft, earlier)?;
            return capture.batch.commit().map(|()| snapshot);
        }
        let (last, now) = (self.collection.last_of_source(capture.uri)?, Timestamp::now());
        let mut snapshot = capture.assemble(&draft.retimed(capture.batch, last.as_deref(), now)?, earlier)?;
        snapshot.taken = now;
        capture.batch.commit()?;
        if current.as_ref().is_none_or(|current| !current.is_same_as(&snapshot)) {
            self.collection.save_as_latest(capture.uri, &snapshot)?;
        }
        Ok(snapshot)
    }

    /// Logs what is wrong or doubtful in the draft, and keeps it for the commands that ask.
    fn report(
        &mut self,
        uri: &CollectionUri,
        draft: &Draft,
        covered: &Scope,
        is_settled: bool,
        reason: Reason,
    ) -> Result<()> {
        let collection = &self.collection;
        let warnings = self.log.report(&collection.name, draft, covered, uri.options.on_error)?;
        if !is_settled && reason == Reason::Open {
            log::warn!("{}: {UNSETTLED}", collection.name);
        }
        let mut state = collection.state.lock();
        state.settled = is_settled;
        if *covered == Scope::Everything {
            state.warnings = warnings;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use collectionfs_common::files::ExcludedPaths;
    use collectionfs_common::uri::file_uri;
    use collectionfs_store::Store;
    use tempfile::TempDir;

    use super::*;
    use crate::collection::{Registry, environment, saved};
    use crate::config::Config;

    /// A collection of the directory `d`, whose scanners the test drives itself.
    struct Fixture(TempDir, Arc<Collection>);

    impl Fixture {
        fn new(query: &str) -> Self {
            let (top, config) = (tempfile::tempdir().unwrap(), Config::default());
            fs::create_dir(top.path().join("d")).unwrap();
            let environment = environment(&config, ExcludedPaths::default(), false);
            let registry = Registry::new(Store::open(&top.path().join("store")).unwrap(), "", config, environment);
            let uri = format!("{}?stable=yes;{query}", file_uri(&top.path().join("d")));
            Self(top, registry.unwrap().select(Some(&uri)).unwrap())
        }

        fn write(&self, name: &str, text: &str) {
            fs::write(self.0.path().join("d").join(name), text).unwrap();
        }

        fn scanner(&self) -> Scanner {
            let definition = self.1.definition();
            let settings = saved::settings_hash(&definition, &self.1.shared.environment());
            Scanner::new(&self.1, definition.uri.as_ref().unwrap(), settings).unwrap()
        }

        fn renew(&self, scanner: &mut Scanner, reason: Reason) -> Result<Arc<Snapshot>> {
            let (definition, environment) = (self.1.definition(), self.1.shared.environment());
            let uri = definition.uri.as_ref().unwrap();
            match scanner.renew(&definition, uri, &environment, reason, Scope::Everything).unwrap() {
                Outcome::Shown(snapshot) => Ok(snapshot),
                Outcome::Refused(error) => Err(error),
            }
        }
    }

    #[test]
    fn a_scan_that_finds_nothing_new_keeps_the_current_snapshot() {
        let fixture = Fixture::new("");
        fixture.write("a", "one");
        let scanner = &mut fixture.scanner();
        let first = fixture.renew(scanner, Reason::Open).unwrap();
        assert!(Arc::ptr_eq(&first, &fixture.renew(scanner, Reason::Poll).unwrap()));
        assert_eq!(scanner.last.due, None);
    }

    #[test]
    fn an_awaited_snapshot_is_saved_at_once_and_any_other_later() {
        let fixture = Fixture::new("");
        fixture.write("a", "one");
        let scanner = &mut fixture.scanner();
        fixture.renew(scanner, Reason::Open).unwrap();
        fixture.write("b", "two");
        assert_eq!(fixture.renew(scanner, Reason::Change).unwrap().size().0, 2);
        assert!(scanner.last.due.is_some());
        assert_eq!(fixture.scanner().draft.unwrap().rows.len(), 1);
    }

    #[test]
    fn a_refused_draft_is_saved_and_the_snapshot_before_it_stays_current() {
        let fixture = Fixture::new("on-error=fail");
        fixture.write("a.xml", "<a/>");
        let scanner = &mut fixture.scanner();
        let first = fixture.renew(scanner, Reason::Open).unwrap();
        fixture.write("b.xml", "<b>");
        let refusal = fixture.renew(scanner, Reason::Refresh(Trust::Strong)).err().unwrap();
        assert!(refusal.message().contains("b.xml"));
        assert!(Arc::ptr_eq(&first, &fixture.1.current().unwrap()));
        assert_eq!(fixture.scanner().draft.unwrap().rows.totals().dropped, 1);
    }

    #[test]
    fn a_warning_is_kept_for_commands_for_as_long_as_it_holds() {
        let fixture = Fixture::new("select=*.xml");
        fixture.write("a.txt", "");
        let scanner = &mut fixture.scanner();
        fixture.renew(scanner, Reason::Open).unwrap();
        assert!(fixture.1.state.lock().warnings[0].contains("matches nothing"));
        fixture.write("a.xml", "");
        fixture.renew(scanner, Reason::Poll).unwrap();
        assert_eq!(fixture.1.state.lock().warnings, [""; 0]);
    }
}
