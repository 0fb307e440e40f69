//! The document pool: one URI with the same options is one document in every stable collection.
//!
//! The pool is the rows of those collections themselves, so it costs nothing until a second one
//! asks, and it lets go of a document when they do.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use triomphe::Arc as SlimArc;

use crate::snapshot::{Document, Draft, Row, RowIndex};
use crate::uri::{Options, Processing};

/// The options that decide what a source becomes.
#[derive(Clone, PartialEq)]
pub struct Recipe {
    processing: Processing,
    copy: bool,
}

impl Recipe {
    pub fn of(options: &Options) -> Self {
        // Where members are parsed anyway, `on-error` says only what happens to bad ones.
        let processing = Processing { checked: options.processing.parses(), ..options.processing.clone() };
        Self { processing, copy: options.copy }
    }
}

#[derive(Default)]
pub struct Pool(Mutex<Contents>);

#[derive(Default)]
struct Contents {
    /// Oldest first. Where two differ, a refresh has renewed the newer.
    shelves: Vec<Arc<Shelf>>,
    /// What `doc` has given out, by source. It stays for as long as the pool does.
    asked: HashMap<Vec<u8>, Vec<(Recipe, SlimArc<Document>)>>,
}

/// One stable collection's documents.
struct Shelf {
    collection: u64,
    recipe: Recipe,
    rows: Arc<Vec<Row>>,
    index: OnceLock<RowIndex>,
}

/// The pool for one recipe, as it was at one moment.
pub struct Shelves {
    shelves: Vec<Arc<Shelf>>,
    asked: HashMap<Vec<u8>, SlimArc<Document>>,
}

impl Shelf {
    fn find(&self, key: &[u8]) -> Option<&SlimArc<Document>> {
        // A member with no URI is known by a name that means nothing in another collection.
        let row = self.index.get_or_init(|| RowIndex::new(&self.rows)).find(&self.rows, key)?;
        row.document().filter(|document| document.provenance.locator.is_named())
    }
}

impl Shelves {
    pub fn is_empty(&self) -> bool {
        self.shelves.is_empty() && self.asked.is_empty()
    }

    pub fn find(&self, key: &[u8]) -> Option<SlimArc<Document>> {
        let found = self.asked.get(key).or_else(|| self.shelves.iter().rev().find_map(|shelf| shelf.find(key)));
        found.filter(|document| !document.content.is_damaged()).cloned()
    }
}

impl Contents {
    fn shelves(&self, recipe: &Recipe, except: u64) -> Shelves {
        let shelves = self.shelves.iter().filter(|shelf| shelf.recipe == *recipe && shelf.collection != except);
        let asked = self.asked.keys().filter_map(|key| Some((key.clone(), self.asked(recipe, key)?)));
        Shelves { shelves: shelves.cloned().collect(), asked: asked.collect() }
    }

    fn asked(&self, recipe: &Recipe, key: &[u8]) -> Option<SlimArc<Document>> {
        self.asked.get(key)?.iter().find(|(own, _)| own == recipe).map(|(_, document)| document.clone())
    }

    fn find(&self, recipe: &Recipe, key: &[u8]) -> Option<SlimArc<Document>> {
        let mut shelves = self.shelves.iter().rev().filter(|shelf| shelf.recipe == *recipe);
        self.asked(recipe, key).or_else(|| shelves.find_map(|shelf| shelf.find(key)).cloned())
    }
}

impl Pool {
    /// What the collection `except` may take from the others.
    pub fn shelves(&self, recipe: &Recipe, except: u64) -> Shelves {
        self.0.lock().shelves(recipe, except)
    }

    /// Pools the documents of a stable draft. Where the pool has one already, the draft takes that
    /// in place of its own, unless it is `renewing` and its own is different.
    pub fn offer(&self, collection: u64, recipe: &Recipe, draft: &mut Draft, renewing: bool) {
        let mut contents = self.0.lock();
        contents.shelves.retain(|shelf| shelf.collection != collection);
        if !draft.stable {
            return;
        }
        let others = contents.shelves(recipe, collection);
        for position in (0..draft.rows.len()).take_while(|_| !others.is_empty()) {
            let Some(own) = draft.rows[position].document() else { continue };
            let Some(key) = own.provenance.locator.key() else { continue };
            match others.find(&key) {
                Some(pooled) if pooled.serial == own.serial => {}
                Some(pooled) if !renewing || pooled.looks_like(own) => {
                    Arc::make_mut(&mut draft.rows)[position].outcome = Ok(pooled)
                }
                _ => {
                    let asked = contents.asked.get_mut(&key).into_iter().flatten();
                    asked.filter(|(its, _)| its == recipe).for_each(|(_, document)| *document = own.clone());
                }
            }
        }
        let shelf = Shelf { collection, recipe: recipe.clone(), rows: draft.rows.clone(), index: OnceLock::new() };
        contents.shelves.push(Arc::new(shelf));
    }

    pub fn withdraw(&self, collection: u64) {
        self.0.lock().shelves.retain(|shelf| shelf.collection != collection);
    }

    /// The pooled document of a source, or else `loaded`. From now on it stays pooled.
    pub fn ask(&self, recipe: &Recipe, key: &[u8], loaded: Option<SlimArc<Document>>) -> Option<SlimArc<Document>> {
        let mut contents = self.0.lock();
        let document = contents.find(recipe, key).or(loaded)?;
        if contents.asked(recipe, key).is_none() {
            contents.asked.entry(key.into()).or_default().push((recipe.clone(), document.clone()));
        }
        Some(document)
    }
}
