//! The objects below an S3 prefix, each read at the version that was listed.

use std::collections::HashMap;
use std::sync::Arc;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::files::Timestamp;
use collectionfs_transport::s3::S3Object;
use parking_lot::Mutex;

use super::bucket::S3Location;
use crate::resolve::fetch::once::{OnceResult, once};
use crate::resolve::member::entry::{Body, FileTree, Source};
use crate::resolve::member::path::{Name, last_part};

/// The objects of one listing, sorted by key.
pub type S3Objects = Arc<Vec<S3Object>>;

/// A listed prefix, in which members also find the files that they refer to.
pub struct S3Prefix {
    /// The prefix itself, whose key is empty or ends in `/`.
    pub location: S3Location,
    pub public: bool,
    /// The listing that the members were chosen from.
    pub objects: S3Objects,
    /// That listing includes the objects in folders.
    pub is_recursive: bool,
    /// Other folders, which are listed when a reference leads into them.
    pub folders: Mutex<HashMap<String, OnceResult<S3Objects>>>,
}

/// Whether tools made this object only to show a folder.
pub fn is_folder_marker(object: &S3Object) -> bool {
    object.size == 0 && (object.key.ends_with('/') || object.key.ends_with("_$folder$"))
}

impl S3Prefix {
    pub fn file(self: &Arc<Self>, objects: &S3Objects, position: usize) -> Arc<dyn Source> {
        let uri = self.uri_of(self.path_of(&objects[position]));
        Arc::new(S3File { prefix: self.clone(), objects: objects.clone(), position, uri })
    }

    pub fn path_of<'a>(&self, object: &'a S3Object) -> &'a [u8] {
        &object.key.as_bytes()[self.location.key.len()..]
    }

    /// The objects directly in a folder, which is listed once.
    fn folder(&self, folder: String) -> Result<S3Objects> {
        once(&self.folders, &folder, || {
            let mut objects = Vec::new();
            self.location.client.list(&folder, true, |page| {
                objects.extend(page.objects);
                Ok(())
            })?;
            objects.sort_unstable_by(|a, b| a.key.cmp(&b.key));
            Ok(Arc::new(objects))
        })
    }
}

impl FileTree for S3Prefix {
    fn uri_of(&self, path: &[u8]) -> String {
        self.location.uri_of(path)
    }

    fn find(self: Arc<Self>, path: &Name) -> Result<Option<Arc<dyn Source>>> {
        let Ok(text) = str::from_utf8(path) else { return Ok(None) };
        let (key, folder) = (format!("{}{text}", self.location.key), &text[..path.len() - last_part(path).len()]);
        let objects = match self.is_recursive || folder.is_empty() {
            true => self.objects.clone(),
            false => self.folder(format!("{}{folder}", self.location.key))?,
        };
        Ok(objects.binary_search_by(|object| object.key.cmp(&key)).ok().map(|position| self.file(&objects, position)))
    }
}

struct S3File {
    prefix: Arc<S3Prefix>,
    objects: S3Objects,
    position: usize,
    uri: String,
}

impl Source for S3File {
    fn uri(&self) -> Option<&str> {
        Some(&self.uri)
    }

    fn open(&self, has: Option<&str>) -> Result<Option<Body<'_>>> {
        let (object @ S3Object { size, modified, etag, .. }, public) =
            (&self.objects[self.position], self.prefix.public);
        let time = Timestamp::of(*modified);
        let Timestamp { seconds, nanoseconds } = time.unwrap_or_default();
        let version = format!("{} {size} {seconds}.{nanoseconds} {public}", etag.as_deref().unwrap_or_default());
        if has == Some(&version) {
            return Ok(None);
        }
        let changed = || Error::unavailable("it was replaced or removed after it was listed; try again").transient();
        Ok(Some(Body {
            reader: Box::new(self.prefix.location.client.open(object)?.ok_or_else(changed)?),
            version: Some(version),
            media_type: None,
            modified: time,
            executable: false,
            container: None,
            public,
        }))
    }

    fn source_files(&self) -> Result<Option<(Arc<dyn FileTree>, Name)>> {
        Ok(Some((self.prefix.clone(), self.prefix.path_of(&self.objects[self.position]).into())))
    }
}
