//! Members at `jar:` URIs.

use std::sync::Arc;

use collectionfs_common::error::{Diagnostic, Error, Result};
use collectionfs_common::uri::file_path;
use collectionfs_transport::http::{Referral, is_http};
use url::Url;

use super::files::{Archive, version};
use super::updated;
use crate::resolve::fetch::container::Container;
use crate::resolve::fetch::lister::Lister;
use crate::resolve::fetch::scan::{MemberScheme, Scan};
use crate::resolve::member::entry::{Body, FileTree, Origin, Source};
use crate::resolve::member::href::{self, Jar};
use crate::resolve::member::path::{Name, contained, relative};

/// `jar:` members are polled, because one whose archive is missing has no container to watch.
pub const MEMBERS: MemberScheme = MemberScheme { name: href::name_of, origin, silent: true };

fn origin(scan: &Arc<Scan>, url: &Url, _: &Name, lister: &Lister) -> Result<Origin> {
    let mut jar = Jar::of(url)?;
    if file_path(&jar.archive).is_some() {
        lister.may_name_local_files()?;
    } else if is_http(&jar.archive) {
        jar.archive = lister.authorize(&jar.archive);
    } else {
        return Err(Error::unavailable("the archive of a `jar:` URI must be `file:` or `http(s):`"));
    }
    Ok(Origin::Other(Arc::new(JarMember {
        uri: jar.to_string(),
        scan: scan.clone(),
        jar,
        referral: lister.referral(),
    })))
}

/// A member that a `jar:` URI names. Its archive is not touched until it is opened.
struct JarMember {
    scan: Arc<Scan>,
    jar: Jar,
    referral: Referral,
    uri: String,
}

impl Source for JarMember {
    fn uri(&self) -> Option<&str> {
        Some(&self.uri)
    }

    fn open(&self, has: Option<&str>) -> Result<Option<Body<'_>>> {
        let container = self.scan.container(&self.jar.archive, self.referral)?;
        let version = version(&container, &self.uri);
        if has == Some(&version) {
            return Ok(None);
        }
        let archive = self.archive(container)?;
        archive.open(archive.index.find(&self.jar.entry, self.jar.occurrence)?, version).map(Some)
    }

    fn warning(&self) -> Result<Option<Diagnostic>> {
        let archive = self.archive(self.scan.container(&self.jar.archive, self.referral)?)?;
        let name = contained(relative(&self.jar.entry))?;
        let newest = archive.index.newest_occurrence(&name).filter(|_| self.jar.occurrence == 1);
        Ok(newest.map(|newest| updated::warning(&name, &href::jar_uri(&archive.uri, &name, newest))))
    }

    fn source_files(&self) -> Result<Option<(Arc<dyn FileTree>, Name)>> {
        let archive = self.archive(self.scan.container(&self.jar.archive, self.referral)?)?;
        Ok(Some((Arc::new(archive), contained(relative(&self.jar.entry))?)))
    }
}

impl JarMember {
    fn archive(&self, container: Container) -> Result<Archive> {
        Ok(Archive { index: self.scan.index(&container)?, container, uri: href::shown(&self.jar.archive) })
    }
}
