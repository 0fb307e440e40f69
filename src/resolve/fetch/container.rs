//! A container: a catalog or an archive, whether it is a local file or was downloaded.

use std::io::{self, Read};
use std::path::Path;

use collectionfs_common::error::{Error, Result};
use collectionfs_common::files::{ExcludedPaths, FileDependency, Fingerprint, open_regular};
use collectionfs_common::limits::{Limits, exceeded, show_size};
use collectionfs_transport::http::{HttpClient, Referral};
use url::Url;

use super::spool::{Spool, Window};
use super::{tar, zip};
use crate::resolve::member::href;

/// An open catalog or archive. Errors from its methods do not name it, so the caller must.
#[derive(Clone)]
pub struct Container {
    pub bytes: Window,
    /// `None` for a file that is not an archive.
    pub format: Option<ArchiveFormat>,
    /// Changes whenever the bytes, or who may read them, might have.
    pub version: blake3::Hash,
    /// The local file, as it was before it was read.
    pub dependency: Option<FileDependency>,
    pub download: Option<Download>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum ArchiveFormat {
    Zip,
    /// Plain or compressed.
    Tar,
}

/// What a server said of a container.
#[derive(Clone)]
pub struct Download {
    /// Where redirects ended, with any credentials.
    pub url: Url,
    pub charset: Option<String>,
    pub referral: Referral,
    pub validator: Option<String>,
}

impl Container {
    /// Opens the container at `path`, unless the path leads into the mount or the store.
    pub fn local(path: &Path, excluded_paths: &ExcludedPaths) -> Result<Self> {
        let (file, metadata) =
            excluded_paths.trace(path).allowed().and_then(|_| open_regular(path)).map_err(Error::unreadable)?;
        let fingerprint = Fingerprint::trusted(path, &metadata);
        let bytes = Window::of(file, metadata.len());
        let head = head(&mut bytes.clone()).map_err(Error::unreadable)?;
        Ok(Self {
            format: format_by_either_end(format_by_start(&[path.as_os_str().as_encoded_bytes()], &head), &bytes)?,
            bytes,
            version: blake3::hash(&postcard::to_stdvec(&fingerprint).map_err(Error::other)?),
            dependency: Some(FileDependency { path: path.into(), fingerprint: Some(fingerprint) }),
            download: None,
        })
    }

    /// Downloads `url`, unless the server says that the `earlier` download is current.
    pub fn remote(
        url: &Url,
        referral: Referral,
        earlier: Option<Self>,
        client: &HttpClient,
        limits: &Limits,
    ) -> Result<Self> {
        let validator = earlier.as_ref().and_then(Self::validator);
        let Some(response) = client.get(url, referral, validator)? else {
            return earlier.ok_or_else(|| Error::unavailable("the server sent nothing"));
        };
        let (charset, referral, validator) = (response.charset, response.referral, response.validator);
        let download = Download { url: response.url, charset, referral, validator };
        Self::downloaded(url, response.body.decode(false)?, download, limits)
    }

    /// Copies `body`, the answer to a request for `url`, to a temporary file.
    pub fn downloaded(url: &Url, mut body: impl Read, download: Download, limits: &Limits) -> Result<Self> {
        let head = head(&mut body).map_err(Error::unreadable)?;
        let format = format_by_start(&[&href::name_of(url, None), &href::name_of(&download.url, None)], &head);
        // Only its end shows that a self-extracting program is an archive, so a program gets an archive's size limit.
        let may_be_archive =
            format.is_some() || [&b"#!"[..], b"MZ", b"\x7fELF"].iter().any(|program| head.starts_with(program));
        let (mut spool, mut hasher) = (Spool::new(limits.min_free)?, blake3::Hasher::new());
        let (mut body, mut buffer) = (head.chain(body), vec![0; 64 << 10]);
        while let count @ 1.. = body.read(&mut buffer).map_err(Error::unreadable)? {
            hasher.update(&buffer[..count]);
            check_size(hasher.count(), may_be_archive, limits)?;
            spool.append(&buffer[..count])?;
        }
        let (version, bytes) = (hasher.update(&[download.referral.public.into()]).finalize(), spool.whole());
        Ok(Self {
            format: format_by_either_end(format, &bytes)?,
            bytes,
            version,
            dependency: None,
            download: Some(download),
        })
    }

    /// The ETag or date by which the server can say later that a downloaded container has not changed.
    pub fn validator(&self) -> Option<&str> {
        self.download.as_ref()?.validator.as_deref()
    }

    /// Whether other users may read the container. For a local one, the mode of its dependency also applies.
    pub fn is_public(&self) -> bool {
        self.download.as_ref().is_none_or(|download| download.referral.public)
    }

    /// Reads a whole catalog into memory, up to `parsed-size`.
    pub fn read(&self, limits: &Limits) -> Result<Vec<u8>> {
        check_size(self.bytes.length, false, limits)?;
        let mut bytes = Vec::with_capacity(self.bytes.length as usize);
        self.bytes.clone().read_to_end(&mut bytes).map_err(Error::unreadable)?;
        Ok(bytes)
    }
}

/// The archive format that a file's first bytes or one of its `names` shows.
fn format_by_start(names: &[&[u8]], head: &[u8]) -> Option<ArchiveFormat> {
    let is_zip = || names.iter().any(|name| zip::is_archive(name, head));
    if tar::may_start(head) { Some(ArchiveFormat::Tar) } else { is_zip().then_some(ArchiveFormat::Zip) }
}

/// The format that the start showed, or else the one that the end shows. The start wins, since a tar file can end in a
/// ZIP archive that is only one of its files.
fn format_by_either_end(by_start: Option<ArchiveFormat>, bytes: &Window) -> Result<Option<ArchiveFormat>> {
    let ends_as_zip = by_start.is_none() && zip::ends_as_archive(bytes).map_err(Error::unreadable)?;
    let is_empty_tar = || head(&mut bytes.clone()).is_ok_and(|head| tar::is_end(&head));
    Ok(by_start.or(ends_as_zip.then_some(ArchiveFormat::Zip)).or_else(|| is_empty_tar().then_some(ArchiveFormat::Tar)))
}

/// Reads as many leading bytes as are needed to recognise an archive.
pub fn head(reader: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut head = Vec::new();
    reader.take(1024).read_to_end(&mut head).map(|_| head)
}

fn check_size(size: u64, is_archive: bool, limits: &Limits) -> Result<()> {
    let (what, max, key) = match is_archive {
        true => ("archive", limits.archive_expansion, "archive-expansion"),
        false => ("catalog", limits.parsed_size, "parsed-size"),
    };
    match size > max {
        true => Err(Error::unavailable(exceeded(format_args!("the {what} is larger than {}", show_size(max)), key))),
        false => Ok(()),
    }
}
