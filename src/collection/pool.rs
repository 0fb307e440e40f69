//! The document pool: one URI with the same options is one document in every stable collection.
//!
//! The pool has no copy of its own: it looks into the rows of those collections. So it costs nothing until a second
//! collection asks, and a document leaves it with the last collection that has it.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use collectionfs_common::error::Result;
use collectionfs_store::{Guard, Store, Table, TableBuilder};
use parking_lot::Mutex;

use super::journal::{Entry, Journal};
use super::records::CollectionRecord;
use crate::capture::{Capture, Draft, SourceIndex};
use crate::snapshot::{OptionsHash, Row};

/// A row, with what keeps its bytes and its dependencies.
type GuardedRow = (Row, Vec<Guard>);

#[derive(Default)]
pub struct DocumentPool {
    /// Held through an offer, so that if two collections open together, the second gets the documents of the first.
    offering: Mutex<()>,
    /// Oldest first. If two have other documents for one source, the newer comes from a refresh, and wins.
    contributions: Mutex<Vec<Arc<Contribution>>>,
    /// What `doc` has given out, by options hash and source. It stays for as long as the pool does.
    asked: Mutex<HashMap<OptionsHash, HashMap<Vec<u8>, GuardedRow>>>,
    /// Set in a supervised mount.
    pub(super) journal: OnceLock<Arc<Journal>>,
    /// The journal's entries for `asked`.
    entries: Mutex<HashMap<(OptionsHash, Vec<u8>), JournaledRow>>,
}

/// A row's entry in the journal, with the table that the entry names.
type JournaledRow = (Entry, Table<Row>, Row);

/// One stable collection's documents.
struct Contribution {
    collection: u64,
    options_hash: OptionsHash,
    rows: Table<Row>,
    index: OnceLock<SourceIndex>,
}

/// The pool for one options hash. The bytes of each row that it gives stay in the store until the view is dropped.
pub struct PoolView<'a> {
    pool: &'a DocumentPool,
    store: &'a Store,
    options_hash: OptionsHash,
    contributions: Vec<Arc<Contribution>>,
    guards: Mutex<Vec<Guard>>,
}

impl Contribution {
    fn find(&self, key: &[u8]) -> Result<Option<Row>> {
        static BUILDING: Mutex<()> = Mutex::new(());
        if self.index.get().is_none() {
            let _one_thread_for_all = BUILDING.lock();
            if self.index.get().is_none() {
                let _ = self.index.set(SourceIndex::new(&self.rows)?);
            }
        }
        Ok(self.index.get().map_or(Ok(None), |index| index.find(key))?.map(|(_, row)| row))
    }
}

impl PoolView<'_> {
    pub fn is_empty(&self) -> bool {
        self.contributions.is_empty() && !self.pool.asked.lock().contains_key(&self.options_hash)
    }

    /// The row of a source's document, unless its bytes or dependencies are damaged.
    pub fn find(&self, key: &[u8]) -> Result<Option<Row>> {
        let asked = self.pool.asked.lock().get(&self.options_hash).and_then(|asked| asked.get(key).cloned());
        let mut found = asked.map(|(row, guards)| {
            self.guards.lock().extend(guards);
            row
        });
        let mut newest_first = self.contributions.iter().rev();
        while let (None, Some(contribution)) = (&found, newest_first.next()) {
            found = contribution.find(key)?.filter(|row| row.outcome.is_ok());
        }
        Ok(found.filter(|row| row.is_sound_member(self.store)))
    }
}

fn guarded(row: Row, store: &Store) -> GuardedRow {
    let guards = row.objects().map(|object| store.guard(object)).collect();
    (row, guards)
}

impl DocumentPool {
    /// What the collection `except` may take from the others.
    pub fn view<'a>(&'a self, store: &'a Store, options_hash: OptionsHash, except: u64) -> PoolView<'a> {
        let mut contributions = self.contributions.lock().clone();
        contributions
            .retain(|contribution| contribution.options_hash == options_hash && contribution.collection != except);
        PoolView { pool: self, store, options_hash, contributions, guards: Mutex::default() }
    }

    /// Pools the documents of a stable draft. Where the pool has one already, the draft takes that
    /// in place of its own, unless it is `renewing` the pool.
    pub fn offer(&self, collection: u64, capture: &Capture, draft: &mut Draft, renewing: bool) -> Result<()> {
        if !draft.stable {
            self.withdraw(collection);
            return Ok(());
        }
        let _one_at_a_time = self.offering.lock();
        let (store, options_hash) = (capture.batch.store(), OptionsHash::of(&capture.uri.options));
        let others = self.view(store, options_hash, collection);
        if renewing {
            self.renew_asked(store, options_hash, &draft.rows)?;
        } else if !others.is_empty() {
            draft.rows = with_pooled(&draft.rows, &others, capture)?;
            capture.batch.commit()?;
        }
        self.contribute(collection, options_hash, &draft.rows);
        Ok(())
    }

    /// Makes these rows the collection's documents in the pool.
    pub fn contribute(&self, collection: u64, options_hash: OptionsHash, rows: &Table<Row>) {
        let contribution = Contribution { collection, options_hash, rows: rows.clone(), index: OnceLock::new() };
        let mut contributions = self.contributions.lock();
        contributions.retain(|other| other.collection != collection);
        contributions.push(Arc::new(contribution));
    }

    /// Pools again what `doc` gave out under an earlier daemon.
    pub fn restore(&self, store: &Store, options_hash: OptionsHash, key: &[u8], row: Row) {
        self.journal_asked(options_hash, key, &row);
        self.asked.lock().entry(options_hash).or_default().insert(key.into(), guarded(row, store));
    }

    fn journal_asked(&self, options_hash: OptionsHash, key: &[u8], row: &Row) {
        let Some(journal) = self.journal.get() else { return };
        let (mut entries, place) = (self.entries.lock(), (options_hash, key.to_vec()));
        if entries.get(&place).is_some_and(|(.., known)| known == row) {
            return;
        }
        let batch = journal.store.batch(0);
        match TableBuilder::build(&batch, [Ok(row.clone())]).and_then(|table| batch.commit().map(|()| table)) {
            Ok(table) => {
                journal.sync_store();
                let (options_hash, source, top) = (options_hash.0, key.into(), table.top().cloned());
                let entry = journal.record(&CollectionRecord::Pooled { options_hash, source, table: top });
                entries.insert(place, (entry, table, row.clone()));
            }
            Err(error) => log::error!("a restart will take a document out of the pool: {error}"),
        }
    }

    fn renew_asked(&self, store: &Store, options_hash: OptionsHash, rows: &Table<Row>) -> Result<()> {
        let any_asked = self.asked.lock().contains_key(&options_hash);
        for row in rows.all().take_while(|_| any_asked) {
            let (row, mut asked) = (row?, self.asked.lock());
            let key = row.locator().key().filter(|_| row.outcome.is_ok());
            if let Some((key, known)) = key.and_then(|key| Some((key, asked.get_mut(&options_hash)?.get_mut(key)?))) {
                self.journal_asked(options_hash, key, &row);
                *known = guarded(row, store);
            }
        }
        Ok(())
    }

    pub fn withdraw(&self, collection: u64) {
        self.contributions.lock().retain(|contribution| contribution.collection != collection);
    }

    /// The pooled row of a source, or else the one that `load` gives. A document stays pooled from now on.
    pub fn ask(
        &self,
        store: &Store,
        options_hash: OptionsHash,
        key: &[u8],
        load: impl FnOnce() -> Result<Row>,
    ) -> Result<GuardedRow> {
        let view = self.view(store, options_hash, 0);
        let found = guarded(view.find(key)?.map_or_else(load, Ok)?, store);
        // A collection may have pooled it while it was loaded.
        let view = self.view(store, options_hash, 0);
        let found = view.find(key)?.map_or(found, |pooled| guarded(pooled, store));
        if found.0.outcome.is_err() {
            return Ok(found);
        }
        let mut asked = self.asked.lock();
        let known = asked.entry(options_hash).or_default().entry(key.into()).or_insert_with(|| found.clone());
        if !known.0.is_sound_member(store) {
            *known = found;
        }
        self.journal_asked(options_hash, key, &known.0);
        Ok(known.clone())
    }
}

/// The same rows, but with the pool's document wherever it has another.
fn with_pooled(rows: &Table<Row>, pool: &PoolView, capture: &Capture) -> Result<Table<Row>> {
    let (mut builder, permissions) = (TableBuilder::new(capture.batch), capture.permission_check());
    for (own, position) in rows.all().zip(0..) {
        let own = own?;
        let mut pooled = own.locator().key().filter(|_| own.outcome.is_ok()).map_or(Ok(None), |key| pool.find(key))?;
        if let (Some(pooled), Some(permissions)) = (&mut pooled, &permissions) {
            permissions.narrow_earlier(pooled)?;
        }
        match pooled.filter(|pooled| pooled.outcome != own.outcome) {
            Some(pooled) => builder.push(&Row { name: own.name, ..pooled })?,
            None => builder.keep(rows, position..position + 1)?,
        }
    }
    builder.finish()
}
