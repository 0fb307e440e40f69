//! A snapshot on its way to or from another machine, with nothing in it that is local.

use std::sync::{Arc, OnceLock};

use blake3::Hash;
use collectionfs_common::error::{Error, Result};
use collectionfs_common::files::Timestamp;
use collectionfs_common::text::show;
use collectionfs_store::{Batch, Link, Object, Store, Table, TableBuilder};
use serde::{Deserialize, Serialize};

use super::assemble::Ingredients;
use super::directory::Directory;
use super::document::{Content, Document, DocumentReader, Locator, OptionsHash};
use super::orders::{OrderLinks, Orders};
use super::permissions::Permissions;
use super::provenance::Provenance;
use super::row::Row;
use super::tree::{Contents, Snapshot};
use crate::local::Access;
use crate::uri::Layout;

/// The id of a portable snapshot, and the links to its tables. The fields are the format of remotes, in this order.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Outline {
    pub id: Hash,
    taken: Timestamp,
    orders: OrderLinks,
    directories: Option<Link>,
    top: Directory,
}

impl Outline {
    pub fn top_pages(&self) -> Vec<Object> {
        self.orders.iter().chain(&self.directories).map(|link| link.page).collect()
    }

    /// Whether both have the same members with the same attributes, whenever they were taken.
    pub fn has_the_members_of(&self, other: &Self) -> bool {
        self.orders == other.orders
    }

    /// The number of rows that the outline states for its longest table.
    pub fn most_rows(&self) -> u64 {
        let directories = self.directories.as_ref().map_or(0, |link| link.count);
        // Directories count for less, since each member can lie in many of its own.
        self.orders.iter().map(|link| link.count).fold(directories / 256, u64::max)
    }
}

impl Snapshot {
    /// A copy whose members have only their paths, order, hashes, kinds, times and execute bits. Its pages are in a
    /// store in memory, which lacks the members' bytes.
    pub fn portable(&self) -> Result<Self> {
        let nobody = |mode| Access { uid: 0, gid: 0, mode };
        let permissions = Permissions { directory: nobody(0o555), lists: nobody(0o444), ..Permissions::private() };
        let batch = Store::in_memory().batch(0);
        let portable = self.rebuilt(&batch, &permissions, |document| {
            let content = Content::Stored(*document.content.whole());
            Ok(Document { content, access: nobody(document.portable_mode()), ..document })
        })?;
        batch.commit().map(|()| portable)
    }

    /// A local copy of a remote snapshot, with all of its bytes put in `batch`. `shared` says that its modes were
    /// chosen for a mount that other users can enter.
    pub fn fetched_into(&self, batch: &Batch, shared: bool) -> Result<Self> {
        let permissions = Permissions {
            directory: self.top().access,
            lists: self.list_access(),
            narrowed: shared,
            ..Permissions::private()
        };
        let fetched = self.rebuilt(batch, &permissions, |document| {
            let (mut buffer, object) = (Vec::new(), document.content.object());
            match object.filter(|object| !batch.has(object)) {
                Some(large) if large.is_chunked() => {
                    batch.put_large(DocumentReader::new(self.store().clone(), document.clone()))?
                }
                Some(_) => batch.put(document.read(self.store(), 0, usize::MAX, &mut buffer)?)?,
                None => return Ok(document),
            };
            Ok(document)
        })?;
        match fetched.id()? == self.id()? {
            true => Ok(Self { about: self.about.clone(), ..fetched }),
            false => Err(Error::damage("the remote's list of members does not give the id that it states")),
        }
    }

    /// A snapshot of the same members without their locators, options hashes and provenance, each passed through `remake`.
    fn rebuilt(
        &self,
        batch: &Batch,
        permissions: &Permissions,
        remake: impl Fn(Document) -> Result<Document>,
    ) -> Result<Self> {
        let rows = self.members().map(|member| {
            let member = member?;
            let name = member.path().into();
            let document =
                remake(Document { locator: Locator::None, options_hash: OptionsHash::default(), ..member.document });
            let outcome = Ok(document.map_err(|error| error.at(show(&name)))?);
            Ok(Row { name, outcome, provenance: Provenance::default() })
        });
        let (rows, skipped) = (&TableBuilder::build(batch, rows)?, Vec::new());
        // The rows have their paths already, and `tree` keeps paths that do not clash.
        let (layout, taken) = (Layout::Tree, self.taken);
        Self::assemble(
            batch,
            &Ingredients {
                rows,
                layout,
                extension: None,
                from_directory: false,
                skipped,
                permissions,
                copied: true,
                taken,
            },
            None,
        )
    }

    /// For two snapshots with one id: whether their members have the same kinds, times and execute bits too.
    pub fn has_the_attributes_of(&self, other: &Self) -> Result<bool> {
        if self.orders() == other.orders() {
            return Ok(true);
        }
        let attributes = |it: Document| (it.portable_mode(), it.modified, it.media);
        for (ours, theirs) in self.members().zip(other.members()) {
            if attributes(ours?.document) != attributes(theirs?.document) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub fn outline(&self) -> Result<Outline> {
        let Contents { orders, directories, top, .. } = &self.contents;
        Ok(Outline {
            id: self.id()?,
            taken: self.taken,
            orders: orders.links(),
            directories: directories.top().cloned(),
            top: top.clone(),
        })
    }

    /// The remote snapshot that an outline describes. `store` must have a supplier. If `private`, only the mounting
    /// user may see the snapshot.
    pub fn of_outline(store: &Arc<Store>, outline: Outline, private: bool) -> Self {
        let contents = Contents {
            orders: outline.orders.into_orders(store),
            directories: Table::new(store, outline.directories),
            top: outline.top,
            skipped: Table::new(store, None),
            lists: Access::ours(0o444),
            narrowed: false,
            copied: true,
        };
        Self { private, ..Self::new(contents, None, outline.taken, Arc::new(OnceLock::from(outline.id))) }
    }

    /// Loads every page.
    pub fn check_pages(&self) -> Result<()> {
        let Contents { orders: Orders { in_order, by_path, listing }, directories, .. } = &self.contents;
        let others = [by_path, listing].into_iter().filter(|other| *other != in_order);
        others.chain([in_order]).flat_map(Table::all).try_for_each(|row| row.map(drop))?;
        directories.all().try_for_each(|directory| directory.map(drop))
    }
}
