//! Who listed a member: the user or a catalog.

use collectionfs_common::error::{Error, Result};
use collectionfs_transport::http;
use collectionfs_transport::http::Referral;
use url::Url;

use super::container::Container;

/// Who listed a member. That decides which URIs the member may have and who may read it.
pub enum Lister {
    /// The user, or a resolver that the user set up.
    User {
        public: bool,
    },
    Catalog {
        url: Url,
        container: Box<Container>,
    },
}

impl Lister {
    /// Fails for a remote catalog, which must not be able to expose this machine's files.
    pub fn may_name_local_files(&self) -> Result<()> {
        match self {
            Self::Catalog { container, .. } if container.download.is_some() => {
                Err(Error::unavailable("a remote catalog cannot name a local file; use a local copy of the catalog"))
            }
            _ => Ok(()),
        }
    }

    /// How the members' URLs were learned, which decides what may be sent to them and who may read them.
    pub fn referral(&self) -> Referral {
        match self {
            Self::User { public } => Referral { public: *public, ..Referral::DIRECT },
            Self::Catalog { container, .. } => {
                container.download.as_ref().map_or(Referral::DIRECT, |from| from.referral)
            }
        }
    }

    /// `url`, with the catalog's credentials if it is on the catalog's server.
    pub fn authorize(&self, url: &Url) -> Url {
        match self {
            Self::Catalog { url: catalog, .. } => http::inherit_credentials(url.clone(), catalog),
            Self::User { .. } => url.clone(),
        }
    }
}
