//! A collection at one moment.

use std::fmt;
use std::iter::FusedIterator;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use collectionfs_common::error::Result;
use collectionfs_common::text::one_line;
use collectionfs_store::Cell;

use super::difference::Difference;
use super::digest::Digest;
use super::engine::Engine;
use super::item::Item;
use super::reader::{Keeper, KeptDocument};
use crate::capture::Progress;
use crate::collection::{Collection, LOG_WARNING};
use crate::export::Export;
use crate::remote::{PushOptions, Remote};
use crate::snapshot::{self, Member};

/// The names and bytes that a collection had at one moment. It never changes, and is cheap to clone and to keep:
/// members are loaded from the store as they are asked for.
///
/// ```
/// # let directory = tempfile::tempdir()?;
/// # let plays = directory.path().to_str().ok_or("no text")?;
/// use collectionfs::{Context, Difference};
///
/// std::fs::write(format!("{plays}/hamlet.xml"), "<old/>")?;
/// let before = Context::builder().build()?.snapshot(Some(plays))?;
///
/// std::fs::write(format!("{plays}/hamlet.xml"), "<new/>")?;
/// let after = before.refresh()?;
///
/// assert_eq!(before.diff(&after)?, [Difference::Modified("hamlet.xml".into())]);
/// assert_eq!(before.get("hamlet.xml")?.ok_or("no such item")?.text()?, "<old/>");
/// for item in &after {
///     assert_eq!(item?.text()?, "<new/>");
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// Any method that returns a `Result` fails with `FODC0003` if the store is damaged. For a snapshot in a remote, it
/// also fails if what it needs cannot be fetched.
#[derive(Clone)]
pub struct Snapshot {
    stored: Arc<snapshot::Snapshot>,
    /// The URI or name by which its collection was asked for.
    uri: Option<Arc<str>>,
    engine: Arc<Engine>,
}

impl Snapshot {
    pub(super) fn new(engine: &Arc<Engine>, uri: Option<&str>, stored: Arc<snapshot::Snapshot>) -> Self {
        Self { stored, uri: uri.map(Into::into), engine: engine.clone() }
    }

    /// The hash of its paths, their order and their bytes: the same on every machine, and in `.collection/id`.
    pub fn id(&self) -> Result<Digest> {
        self.stored.id().map(Digest::of)
    }

    /// When it was taken.
    pub fn taken(&self) -> SystemTime {
        self.stored.taken.to_system_time()
    }

    /// The source that it was taken from, without credentials or a query. A pushed snapshot has none, and neither has one
    /// that an earlier release took.
    pub fn source(&self) -> Option<&str> {
        self.stored.about.source.as_deref()
    }

    /// The options that it was taken with, defaults included, as keywords and values. A pushed snapshot lacks those that
    /// name a local file.
    pub fn options(&self) -> impl Iterator<Item = (&str, &str)> {
        self.stored.about.options.iter().map(|(keyword, value)| (keyword.as_str(), value.as_str()))
    }

    /// The id of the commit, if its source is a git revision.
    pub fn commit(&self) -> Option<&str> {
        self.stored.about.commit.as_deref()
    }

    /// What was said of it when it was pinned or pushed.
    pub fn message(&self) -> Option<&str> {
        self.stored.about.message.as_deref()
    }

    /// The same snapshot with a message, which [`pin`](Self::pin) and [`push`](Self::push) then keep.
    #[must_use]
    pub fn with_message(&self, message: &str) -> Self {
        Self { stored: Arc::new(self.stored.with_message(Some(message))), ..self.clone() }
    }

    /// The number of its items.
    pub fn len(&self) -> u64 {
        self.stored.size().0
    }

    /// Whether it has no item.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The number of bytes in all of its items.
    pub fn size(&self) -> u64 {
        self.stored.size().1
    }

    /// The item at a relative path, as [`Item::path`] gives it. A directory is no item.
    pub fn get(&self, path: impl AsRef<Path>) -> Result<Option<Item>> {
        let plain: PathBuf = path.as_ref().components().filter(|part| *part != Component::CurDir).collect();
        Ok(self.stored.find_member(plain.as_os_str().as_bytes())?.map(|member| self.item(member)))
    }

    /// Its items, in collection order.
    pub fn iter(&self) -> Items {
        self.clone().into_iter()
    }

    /// What `on-error` dropped and what the source skipped, each with its cause, as `.collection/errors` has them.
    pub fn problems(&self) -> Result<Vec<String>> {
        Ok(self.stored.problems()?.iter().map(ToString::to_string).collect())
    }

    /// The paths whose bytes differ in `newer`, sorted. The work follows the size of the difference, since what two
    /// snapshots of one source share is not loaded.
    pub fn diff(&self, newer: &Self) -> Result<Vec<Difference>> {
        Ok(self.stored.changes_to(&newer.stored)?.into_iter().filter_map(Difference::of).collect())
    }

    /// Takes a new snapshot of the same collection, reading only what has changed. From now on the context and its
    /// mount give the new one. This one stays as it is.
    ///
    /// # Errors
    ///
    /// Those of [`Context::collection`](crate::Context::collection). The context then keeps the snapshot that it had.
    pub fn refresh(&self) -> Result<Self> {
        Ok(Self { stored: self.engine.refresh(&self.collection()?)?, ..self.clone() })
    }

    /// Keeps it under a name, durably, until [`Context::unpin`](crate::Context::unpin). A later context with the same
    /// [`store`](crate::ContextBuilder::store) gets it from [`Context::pinned`](crate::Context::pinned).
    ///
    /// ```
    /// # let directory = tempfile::tempdir()?;
    /// # let plays = directory.path().to_str().ok_or("no text")?;
    /// let context = collectionfs::Context::builder().build()?;
    /// context.snapshot(Some(&format!("{plays}?select=*.xml")))?.with_message("As printed").pin("v1")?;
    ///
    /// let kept = context.snapshot(Some(&format!("{plays}?snapshot=v1")))?;
    /// assert_eq!((kept.source(), kept.message(), kept.commit()), (Some(plays), Some("As printed"), None));
    /// assert!(kept.options().any(|option| option == ("select", "*.xml")));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// The name is invalid or has another snapshot, `copy=no` has kept no bytes, or the disk is full.
    pub fn pin(&self, name: &str) -> Result<()> {
        self.collection()?.pin(name, &self.stored, LOG_WARNING)?;
        if self.engine.has_temporary_store() {
            log::warn!("the pin `{}` will go with its context; give the context a `store` to keep it", one_line(name));
        }
        Ok(())
    }

    /// Sends it to a remote, as `snapshot+s3://BUCKET/PREFIX/NAME` or `snapshot+file:///DIRECTORY/NAME`. Any machine
    /// can then open or mount that URI. Only what the remote lacks is sent; returns how many bytes that was.
    ///
    /// # Errors
    ///
    /// The name has another snapshot, or the remote cannot be written to.
    pub fn push(&self, uri: &str) -> Result<u64> {
        self.send(uri, false)
    }

    /// Like [`push`](Self::push), but takes the name even if another snapshot has it.
    pub fn push_replacing(&self, uri: &str) -> Result<u64> {
        self.send(uri, true)
    }

    fn send(&self, uri: &str, replace: bool) -> Result<u64> {
        let environment = self.engine.registry.environment();
        let (remote, name) =
            Remote::of_snapshot(&collectionfs_common::uri::resolve(uri, environment.base.as_ref())?, &environment)?;
        remote.push(&self.stored, &name, &PushOptions { replace, message: None }, &Progress::default())
    }

    /// Writes its items as ordinary files, with their times and execute bits, as `collectionfs export` does. A `target`
    /// that ends in `.tar`, `.tar.gz`, `.tar.zst` or `.zip` is an archive, `-` is tar on standard output, and any other
    /// is a directory.
    ///
    /// ```
    /// # let directory = tempfile::tempdir()?;
    /// # let (plays, copy) = (directory.path().join("plays"), directory.path().join("copy"));
    /// # std::fs::create_dir(&plays)?;
    /// std::fs::write(plays.join("hamlet.xml"), "<play/>")?;
    /// collectionfs::Context::builder().build()?.snapshot(plays.to_str())?.export(&copy)?;
    /// assert_eq!(std::fs::read_to_string(copy.join("hamlet.xml"))?, "<play/>");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    ///
    /// The target is not empty; it is, holds or lies in the snapshot's source, a store or a mount; or it cannot be
    /// written. No failure leaves part of a file under an item's name.
    pub fn export(&self, target: impl AsRef<Path>) -> Result<()> {
        self.write_to(target.as_ref(), false)
    }

    /// Like [`export`](Self::export), but makes a target that is not empty equal to the snapshot. Only the files that
    /// differ are written, and all that is no item is deleted.
    pub fn export_replacing(&self, target: impl AsRef<Path>) -> Result<()> {
        self.write_to(target.as_ref(), true)
    }

    fn write_to(&self, target: &Path, replace: bool) -> Result<()> {
        let source = self.collection()?.definition().uri.clone()?.source;
        Export { snapshot: &self.stored, source: Some(&source), replace, progress: &Progress::default() }.to(target)
    }

    fn collection(&self) -> Result<Arc<Collection>> {
        self.engine.registry.select(self.uri.as_deref())
    }

    fn item(&self, member: Member) -> Item {
        let (path, keeper) = (member.path().into(), Keeper::Snapshot(self.stored.clone()));
        Item::new(path, KeptDocument { document: member.document, keeper, engine: self.engine.clone() })
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").field("len", &self.len()).field("size", &self.size()).finish_non_exhaustive()
    }
}

impl IntoIterator for Snapshot {
    type Item = Result<Item>;
    type IntoIter = Items;

    fn into_iter(self) -> Items {
        Items { snapshot: self, position: 0, last: None }
    }
}

impl IntoIterator for &Snapshot {
    type Item = Result<Item>;
    type IntoIter = Items;

    fn into_iter(self) -> Items {
        self.iter()
    }
}

/// The items of a [`Snapshot`], loaded a page at a time. A page that cannot be read is one error, and the items after
/// it follow.
#[derive(Clone)]
pub struct Items {
    snapshot: Snapshot,
    /// The next row. Rows of dropped members are passed over.
    position: u64,
    last: Option<Cell>,
}

impl Iterator for Items {
    type Item = Result<Item>;

    fn next(&mut self) -> Option<Result<Item>> {
        loop {
            let cell = match self.snapshot.stored.orders().in_order.cell_near(self.position, self.last.take())? {
                Ok(cell) => cell,
                Err(gap) => {
                    self.position = gap.positions.end.max(self.position + 1);
                    return Some(Err(gap.error));
                }
            };
            (self.position, self.last) = (self.position + 1, Some(cell.clone()));
            if let Some(member) = self.snapshot.stored.member(cell).transpose() {
                return Some(member.map(|member| self.snapshot.item(member)));
            }
        }
    }
}

impl FusedIterator for Items {}

impl fmt::Debug for Items {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Items").field("snapshot", &self.snapshot).finish_non_exhaustive()
    }
}
