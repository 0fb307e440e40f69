//! The scope in which collections are asked for.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use collectionfs_common::error::{Error, Result};

use super::engine::Engine;
use super::item::Item;
use super::mount::Mount;
use super::reader::{Keeper, KeptDocument};
use super::snapshot::Snapshot;
use crate::collection::{LOG_WARNING, Registry};
use crate::resolve::{self, Session};

/// An execution scope, as XPath has it: asked the same question twice, it gives the same answer,
/// whatever happens to the sources meanwhile. Every collection in it is stable, until you
/// [`refresh`](Snapshot::refresh) or [`forget`](Self::forget) it.
///
/// Clones are the same context, and it can be used from any thread.
#[derive(Clone)]
pub struct Context(pub(super) Arc<Engine>);

impl Context {
    fn registry(&self) -> &Registry {
        &self.0.registry
    }

    /// The snapshot of a collection, which is taken at the first call. It stays in the store and not in memory, so
    /// this is the way to a large collection.
    ///
    /// # Errors
    ///
    /// Those of [`collection`](Self::collection), which takes the same URIs.
    pub fn snapshot(&self, uri: Option<&str>) -> Result<Snapshot> {
        let taken = self.0.open(&self.registry().select(uri)?)?;
        Ok(Snapshot::new(&self.0, uri, taken))
    }

    /// XPath's `fn:collection`: the items of a collection, in order and all at once.
    ///
    /// A relative URI resolves against the base URI, and `None` means the default collection:
    ///
    /// ```
    /// # let directory = tempfile::tempdir()?;
    /// # let base = directory.path().to_str().ok_or("no text")?;
    /// # std::fs::create_dir(format!("{base}/plays"))?;
    /// use collectionfs::{Context, Kind};
    ///
    /// std::fs::write(format!("{base}/plays/cast.json"), "[]")?;
    /// std::fs::write(format!("{base}/plays/hamlet.xml"), "<play/>")?;
    /// let context = Context::builder().base_uri(base).default_collection("plays").build()?;
    ///
    /// let items = context.collection(Some("plays"))?;
    /// assert_eq!(items, context.collection(Some(&format!("file://{base}/plays")))?);
    /// assert_eq!(items, context.collection(None)?);
    ///
    /// // Items need not be XML, and a collection may be empty.
    /// assert_eq!((items[0].kind(), items[1].kind()), (Kind::Json, Kind::Xml));
    /// assert!(context.collection(Some("plays?select=*.txt"))?.is_empty());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// The result is deterministic, and its documents are those that [`doc`](Self::doc) gives:
    ///
    /// ```
    /// # let directory = tempfile::tempdir()?;
    /// # let base = directory.path().to_str().ok_or("no text")?;
    /// std::fs::write(format!("{base}/a.xml"), "<old/>")?;
    /// let context = collectionfs::Context::builder().base_uri(base).build()?;
    /// let first = context.collection(Some("?stable=no"))?;
    ///
    /// std::fs::write(format!("{base}/a.xml"), "<new/>")?;
    /// std::fs::write(format!("{base}/b.xml"), "<new/>")?;
    /// assert_eq!(context.collection(Some("?stable=no"))?, first);
    /// assert_eq!(first[0].text()?, "<old/>");
    /// assert_eq!(context.doc(&first[0].uri().ok_or("no URI")?)?, first[0]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// ```
    /// # let directory = tempfile::tempdir()?;
    /// # let base = directory.path().to_str().ok_or("no text")?;
    /// let context = collectionfs::Context::builder().build()?;
    /// let code = |uri| context.collection(uri).err().and_then(|error| error.kind().code());
    ///
    /// // There is no default collection.
    /// assert_eq!(code(None), Some("FODC0002"));
    /// // The URI is relative, and there is no base URI.
    /// assert_eq!(code(Some("plays")), Some("FODC0002"));
    /// // Nothing is available at the URI.
    /// let missing = format!("{base}/missing");
    /// assert_eq!(code(Some(&missing)), Some("FODC0002"));
    /// assert_eq!(code(Some("urn:unknown")), Some("FODC0002"));
    /// // It is not a valid URI.
    /// assert_eq!(code(Some("/plays%zz")), Some("FODC0004"));
    ///
    /// // The same result cannot be delivered again: `copy=no` keeps no bytes.
    /// std::fs::write(format!("{base}/a.xml"), "<old/>")?;
    /// let items = context.collection(Some(&format!("{base}?copy=no")))?;
    /// std::fs::write(format!("{base}/a.xml"), "<new/>")?;
    /// assert_eq!(items[0].bytes().err().and_then(|error| error.kind().code()), Some("FODC0003"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn collection(&self, uri: Option<&str>) -> Result<Vec<Item>> {
        self.snapshot(uri)?.iter().collect()
    }

    /// XPath's `fn:uri-collection`: the absolute URIs of a collection's members, in order.
    /// Members that have no URI are left out.
    ///
    /// No member is opened, so a URI may name something that [`doc`](Self::doc) then fails on.
    /// For the same reason this takes no snapshot: a later [`collection`](Self::collection) sees
    /// the sources as they are then.
    ///
    /// ```
    /// # let directory = tempfile::tempdir()?;
    /// # let base = directory.path().to_str().ok_or("no text")?;
    /// let catalog = r#"<collection><doc href="b.xml"/><doc href="gone.xml"/></collection>"#;
    /// std::fs::write(format!("{base}/catalog.xml"), catalog)?;
    /// std::fs::write(format!("{base}/b.xml"), "<b/>")?;
    /// let context = collectionfs::Context::builder().base_uri(base).default_collection("catalog.xml").build()?;
    ///
    /// let uris = context.uri_collection(Some("catalog.xml"))?;
    /// assert_eq!(uris, [format!("file://{base}/b.xml"), format!("file://{base}/gone.xml")]);
    /// assert_eq!(context.doc(&uris[0])?.text()?, "<b/>");
    /// assert!(context.doc(&uris[1]).is_err());
    ///
    /// // The result is deterministic, and `None` means the default collection.
    /// std::fs::write(format!("{base}/catalog.xml"), "<collection/>")?;
    /// assert_eq!(context.uri_collection(None)?, uris);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Those of [`collection`](Self::collection), but never `FODC0003`: a list is always kept.
    ///
    /// ```
    /// let context = collectionfs::Context::builder().build()?;
    /// let code = |uri| context.uri_collection(uri).err().and_then(|error| error.kind().code());
    ///
    /// assert_eq!(code(None), Some("FODC0002"));
    /// assert_eq!(code(Some("relative")), Some("FODC0002"));
    /// assert_eq!(code(Some("/no/such/collection")), Some("FODC0002"));
    /// assert_eq!(code(Some("/plays%zz")), Some("FODC0004"));
    /// # Ok::<(), collectionfs::Error>(())
    /// ```
    pub fn uri_collection(&self, uri: Option<&str>) -> Result<Vec<String>> {
        let collection = self.registry().select(uri)?;
        if let Some(uris) = self.0.listed.lock().get(&collection.serial) {
            return Ok(uris.clone());
        }
        let definition = collection.definition();
        let uris = if collection.current().is_some() || definition.snapshot.is_some() {
            let snapshot = self.0.open(&collection)?;
            let uris = snapshot.orders().in_order.all().map(|row| Ok(row?.locator().uri()));
            uris.filter_map(Result::transpose).collect::<Result<_>>()?
        } else {
            let uri = definition.uri.as_ref().map_err(Error::clone)?;
            let resolved = resolve::resolve(uri, &self.registry().environment(), &Session::default(), None);
            let entries = resolved.map_err(|error| error.at(&collection.name))?.entries;
            let uris = (0..entries.len()).map(|position| Ok(entries.get(position)?.origin.uri()));
            uris.filter_map(Result::transpose).collect::<Result<_>>()?
        };
        Ok(self.0.listed.lock().entry(collection.serial).or_insert(uris).clone())
    }

    /// XPath's `fn:doc`: the item at a URI, which may have options after a `?`.
    ///
    /// One URI with the same options is one item throughout the context, in every collection too.
    ///
    /// ```
    /// # let directory = tempfile::tempdir()?;
    /// # let base = directory.path().to_str().ok_or("no text")?;
    /// std::fs::write(format!("{base}/a.xml"), "<a/>")?;
    /// let context = collectionfs::Context::builder().base_uri(base).build()?;
    /// let document = context.doc("a.xml")?;
    ///
    /// std::fs::write(format!("{base}/a.xml"), "<changed/>")?;
    /// assert_eq!(context.doc("./a.xml")?, document);
    /// assert_eq!(context.collection(Some(""))?, [document]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// `FODC0002` if it cannot be read or processed, and `FODC0004` for an invalid URI.
    pub fn doc(&self, uri: &str) -> Result<Item> {
        let (name, document, guards) = self.registry().doc(uri, LOG_WARNING)?;
        Ok(Item::new(
            name,
            KeptDocument { document, keeper: Keeper::Guards { _guards: guards }, engine: self.0.clone() },
        ))
    }

    /// The names of a collection's [pins](Snapshot::pin), sorted. The source is not looked at.
    ///
    /// # Errors
    ///
    /// The URI is invalid, or the store cannot be read.
    pub fn pins(&self, uri: Option<&str>) -> Result<Vec<String>> {
        Ok(self.registry().select(uri)?.pin_names()?.into_iter().collect())
    }

    /// The snapshot that a pin keeps. The source is not looked at, and need not exist.
    ///
    /// # Errors
    ///
    /// `FODC0002` if the collection has no such pin.
    pub fn pinned(&self, uri: Option<&str>, pin: &str) -> Result<Snapshot> {
        let collection = self.registry().select(uri)?;
        let pinned = collection.pinned(pin)?.ok_or_else(|| collection.no_such_pin(pin).at(&collection.name))?;
        Ok(Snapshot::new(&self.0, uri, pinned))
    }

    /// Removes a pin. Snapshots and items that were made from it stay readable.
    ///
    /// # Errors
    ///
    /// `FODC0002` if the collection has no such pin.
    pub fn unpin(&self, uri: Option<&str>, pin: &str) -> Result<()> {
        self.registry().select(uri)?.unpin(pin)
    }

    /// Lets go of a collection's snapshot, so that the next call for it looks at the source again.
    ///
    /// To give the same answer twice, a context keeps the snapshot of each URI that it was asked for. That takes no
    /// thread and little memory, but the members stay in the store. A program that goes through URIs without end calls
    /// this for each. Pins stay, and so do snapshots and items that are in use.
    ///
    /// # Errors
    ///
    /// The URI is invalid, or is that of a registered collection.
    pub fn forget(&self, uri: &str) -> Result<()> {
        let collection = self.registry().select(Some(uri))?;
        self.registry().forget(&collection).inspect(|()| _ = self.0.listed.lock().remove(&collection.serial))
    }

    /// Mounts each registered collection as a directory of `mountpoint`, which is made if it is
    /// missing. Readers see the same snapshots as this context's own calls do.
    ///
    /// ```
    /// # let directory = tempfile::tempdir()?;
    /// # let base = directory.path().to_str().ok_or("no text")?;
    /// # std::fs::create_dir(format!("{base}/plays"))?;
    /// std::fs::write(format!("{base}/plays/hamlet.xml"), "<play/>")?;
    /// let context = collectionfs::Context::builder().base_uri(base).collection("all", "plays").build()?;
    ///
    /// let mount = context.mount(format!("{base}/mnt"))?;
    /// assert_eq!(std::fs::read(format!("{base}/mnt/all/hamlet.xml"))?, b"<play/>");
    /// mount.unmount()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// FUSE is missing or forbidden, or the context is mounted already.
    pub fn mount(&self, mountpoint: impl AsRef<Path>) -> Result<Mount> {
        Mount::new(&self.0, mountpoint.as_ref())
    }
}

impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.registry().collections().iter().map(|collection| collection.name.clone()).collect();
        let store = self.registry().store().directory();
        f.debug_struct("Context").field("store", &store).field("collections", &names).finish_non_exhaustive()
    }
}
