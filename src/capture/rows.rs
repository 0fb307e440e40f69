//! Making the table of a draft. Many threads make a row for each entry, and these replace the previous scan's rows.

use std::borrow::Cow;
use std::iter::Peekable;
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use collectionfs_common::error::Result;
use collectionfs_store::{Cell, Table, TableBuilder};
use rayon::prelude::*;

use super::context::{RowRequest, ScanContext};
use super::draft::Span;
use super::progress::Progress;
use super::row_maker::make_row;
use super::source_index::SourceIndex;
use crate::local::{Bottleneck, in_parallel};
use crate::resolve::{Entries, Entry, Origin};
use crate::snapshot::{Locator, Row};

/// The most rows that wait in memory to be entered in order.
const ROWS_AT_ONCE: usize = 8192;

/// Finds the row that the document pool has for a source's key.
pub type PoolLookup<'a> = &'a (dyn Fn(&[u8]) -> Result<Option<Row>> + Sync);

/// The work of making one scan's rows.
pub struct RowsJob<'a> {
    pub context: &'a ScanContext<'a>,
    pub entries: &'a Entries,
    /// The rows of the previous scan.
    pub known: &'a Table<Row>,
    /// Pages of `known` may be shared without being read. Otherwise all are written again, which repairs them.
    pub shares_pages: bool,
    pub pool: Option<PoolLookup<'a>>,
    pub progress: &'a Progress,
    /// One bad member fails the collection, so after the first no more are fetched: their server may be dead.
    pub stops_at_bad_member: bool,
}

/// What became of an entry.
enum EntryOutcome {
    /// The known row at this position is still right.
    Known(u64),
    New(Box<Row>),
    Gone,
}

/// What the threads of one job share.
#[derive(Default)]
struct JobState {
    /// The known rows by source. It is built only if a row is not found where it was expected.
    index: OnceLock<Result<SourceIndex>>,
    has_bad_member: AtomicBool,
    /// Some entry has a URI, so one source may be listed twice.
    has_uris: AtomicBool,
}

impl RowsJob<'_> {
    /// The known rows, with those in `spans` replaced by the entries'.
    pub fn run(&self, spans: Vec<Span>) -> Result<Table<Row>> {
        let (total, state, batch) = (self.entries.len(), JobState::default(), self.context.reader.batch);
        self.progress.begin(total as u64);
        let mut splice = Splice {
            builder: TableBuilder::new(batch),
            known: self.known,
            spans: spans.into_iter().peekable(),
            next: 0,
        };
        let decide_all = |positions: Range<usize>| {
            let decide = |last: &mut Option<Cell>, position| {
                self.decide(position, last, &state).map(|outcome| (position, outcome))
            };
            positions.into_par_iter().map_init(|| None, decide).collect::<Result<Vec<_>>>()
        };
        in_parallel(total, self.bottleneck(), || {
            let mut waiting = Vec::new();
            for start in (0..total + ROWS_AT_ONCE).step_by(ROWS_AT_ONCE) {
                let enter = |(position, outcome)| splice.enter(self.entries.names().get(position), outcome);
                let (entered, decided) = rayon::join(
                    || waiting.drain(..).try_for_each(enter),
                    || decide_all(start.min(total)..total.min(start + ROWS_AT_ONCE)),
                );
                waiting = entered.and(decided)?;
            }
            Ok::<(), collectionfs_common::error::Error>(())
        })?;
        let rows = splice.finish()?;
        batch.flush()?;
        let may_repeat = state.has_uris.into_inner() && !self.context.from_directory && rows != *self.known;
        drop(state.index);
        if may_repeat { SourceIndex::new(&rows)?.with_repeats_unified(batch) } else { Ok(rows) }
    }

    fn bottleneck(&self) -> Bottleneck {
        let options = self.context.reader.options;
        if self.entries.are_remote {
            Bottleneck::Network
        } else if options.parses() && options.filters.is_empty() {
            Bottleneck::Workers
        } else {
            Bottleneck::Disk
        }
    }

    /// Finds or makes the row of the entry at `position`. `last` is the known row that this thread met last.
    fn decide(&self, position: usize, last: &mut Option<Cell>, state: &JobState) -> Result<EntryOutcome> {
        self.progress.advance()?;
        let entry = self.entries.get(position)?;
        let locator = Locator::of(&entry.origin);
        let previous = match self.previous(position as u64, &entry, &locator, last, state) {
            Err(error) if error.is_damage() => None,
            previous => previous?,
        };
        let (known_position, previous) = previous.unzip();
        if locator != Locator::None && !state.has_uris.load(Ordering::Relaxed) {
            state.has_uris.store(true, Ordering::Relaxed);
        }
        let row = match self.pool.zip(locator.key()).map_or(Ok(None), |(pool, key)| pool(key))? {
            Some(pooled) => Some(Cow::Owned(self.context.take_unchecked(pooled)?)),
            None if matches!(entry.origin, Origin::Other(_)) && state.has_bad_member.load(Ordering::Relaxed) => {
                previous.as_ref().filter(|row| row.outcome.is_ok()).map(Cow::Borrowed)
            }
            None => make_row(self.context, &RowRequest { entry: &entry, locator, previous: previous.as_ref() })?,
        };
        let Some(row) = row else { return Ok(EntryOutcome::Gone) };
        if self.stops_at_bad_member && row.outcome.is_err() {
            state.has_bad_member.store(true, Ordering::Relaxed);
        }
        let is_known =
            |previous: &Row| previous.name == entry.name && (matches!(row, Cow::Borrowed(_)) || *row == *previous);
        Ok(match known_position.filter(|_| self.shares_pages && previous.as_ref().is_some_and(is_known)) {
            Some(position) => EntryOutcome::Known(position),
            None => EntryOutcome::New(Box::new(Row { name: entry.name, ..row.into_owned() })),
        })
    }

    /// The known row of the same source, with its position. The row after `last` is tried first, since a source
    /// usually lists its entries in the same order as before.
    fn previous(
        &self,
        position: u64,
        entry: &Entry,
        locator: &Locator,
        last: &mut Option<Cell>,
        state: &JobState,
    ) -> Result<Option<(u64, Row)>> {
        if self.known.is_empty() {
            return Ok(None);
        }
        let key = locator.key_or(&entry.name);
        let if_same_source = |cell: Option<Cell>, last: &mut Option<Cell>| -> Result<Option<(u64, Row)>> {
            let Some(cell) = cell.filter(|cell| cell.key() == &*entry.name) else { return Ok(None) };
            let (position, row) = (cell.position, cell.record::<Row>()?);
            *last = Some(cell);
            Ok((row.source_key() == key).then_some((position, row)))
        };
        let guess = last.as_ref().map_or(position, |last| last.position + 1);
        let guessed = self.known.cell_near(guess, last.clone()).and_then(Result::ok);
        if let Some(found) = if_same_source(guessed, last)? {
            return Ok(Some(found));
        } else if self.context.from_directory {
            return if_same_source(self.known.find(&entry.name)?, last);
        }
        let found =
            state.index.get_or_init(|| SourceIndex::new(self.known)).as_ref().map_err(Clone::clone)?.find(&key)?;
        if let Some((position, _)) = &found {
            *last = self.known.cell(*position).and_then(Result::ok);
        }
        Ok(found)
    }
}

/// Enters rows in order, and between them keeps the known rows that no span covers.
struct Splice<'a> {
    builder: TableBuilder<'a, Row>,
    known: &'a Table<Row>,
    spans: Peekable<std::vec::IntoIter<Span>>,
    /// The first known row that was neither kept nor replaced yet.
    next: u64,
}

impl Splice<'_> {
    fn enter(&mut self, name: &[u8], outcome: EntryOutcome) -> Result<()> {
        self.keep_until(Some(name))?;
        match outcome {
            EntryOutcome::Known(position) => self.builder.keep(self.known, position..position + 1),
            EntryOutcome::New(row) => self.builder.push(&row),
            EntryOutcome::Gone => Ok(()),
        }
    }

    /// Keeps the known rows that lie before the span that has `name`; with `None`, before the last span.
    fn keep_until(&mut self, name: Option<&[u8]>) -> Result<()> {
        while let Some(span) = self.spans.peek() {
            self.builder.keep(self.known, self.next..span.positions.start)?;
            self.next = span.positions.end;
            if name.is_some_and(|name| span.end.as_ref().is_none_or(|end| name < &end[..])) {
                break;
            }
            self.spans.next();
        }
        Ok(())
    }

    fn finish(mut self) -> Result<Table<Row>> {
        self.keep_until(None)?;
        self.builder.keep(self.known, self.next..self.known.len())?;
        self.builder.finish()
    }
}
