//! What resolving a collection's URI finds out.

use std::path::PathBuf;

use collectionfs_common::error::Diagnostic;
use collectionfs_common::files::{FileDependency, FileIdentity};
use collectionfs_common::text::show;

use crate::local::Access;
use crate::resolve::member::entries::Entries;
use crate::resolve::member::path::{INFO, Name, last_part};
use crate::uri::{Layout, Options};

/// A source directory that was read.
#[derive(Clone, Debug)]
pub(crate) struct ListedDirectory {
    /// The directory's path in the collection: empty for the top.
    pub name: Name,
    pub dependency: FileDependency,
    pub identity: FileIdentity,
    pub canonical: PathBuf,
    pub access: Access,
}

/// The members of a source, and what else was learned while it was listed.
#[derive(Default)]
pub(crate) struct Resolved {
    pub entries: Entries,
    /// The source's own default for `layout` is `tree`.
    pub hierarchical: bool,
    /// The members are in bytewise order of their names.
    pub is_sorted: bool,
    /// The source's own default for `stable` is `no`.
    pub live: bool,
    /// The source can change with no local file changing, so a live collection must poll it.
    pub silent: bool,
    /// Other users may see the list of members. The modes of any dependencies also apply.
    pub public: bool,
    /// The directory from which members may load DTDs, includes and schemas.
    pub home: Option<PathBuf>,
    /// The id of the commit, for a git revision.
    pub commit: Option<String>,
    /// The catalog or archive that the list was read from.
    pub dependencies: Vec<FileDependency>,
    /// For a directory source, the directories that were read.
    pub directories: Vec<ListedDirectory>,
    /// For a directory source, the symbolic links that were met. A target can change while no directory's fingerprint does.
    pub links: Vec<FileDependency>,
    /// What was left out though a user might expect it as a member, such as a dangling link, by its path in the
    /// collection.
    pub skipped: Vec<(Name, Diagnostic)>,
    /// Warnings about the list as a whole, such as that a pattern matches nothing.
    pub warnings: Vec<Diagnostic>,
}

impl Resolved {
    pub fn layout(&self, options: &Options) -> Layout {
        let by_source = if self.hierarchical { Layout::Tree } else { Layout::Flat };
        options.layout.unwrap_or(by_source)
    }

    pub fn is_stable(&self, options: &Options) -> bool {
        options.stable.unwrap_or(!self.live)
    }

    /// Warns of each member that the layout must rename, because its path would be `.collection` or lie below that.
    pub fn warn_of_reserved_names(&mut self, options: &Options) {
        const MESSAGE: &str = "the name `.collection` is reserved, so the source's own gets a number, as in \
            `.collection~2`; rename it, or leave it out with `exclude=.collection`";
        let (layout, keeps_extension) = (self.layout(options), options.processing.extension().is_none());
        let is_reserved = |name: &&[u8]| match layout {
            Layout::Tree => {
                name.strip_prefix(INFO).is_some_and(|rest| rest.starts_with(b"/") || rest.is_empty() && keeps_extension)
            }
            Layout::Flat => keeps_extension && last_part(name) == INFO,
            Layout::Ordered => false,
        };
        let reserved = self.entries.names().iter().filter(is_reserved);
        self.warnings.extend(reserved.map(|name| Diagnostic::warning(MESSAGE).with_example(show(name))));
    }
}
