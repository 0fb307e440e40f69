//! Writes a snapshot as a tar or ZIP archive.
//!
//! An archive has only the members' paths, order, bytes, times and execute bits. It has no owner, no entry for a
//! directory and no time of its own, so equal snapshots give equal archives on any machine.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::mem::ManuallyDrop;
use std::path::Path;

use collectionfs_common::error::{IoContext, Result};
use collectionfs_common::files::Timestamp;
use collectionfs_store::failpoint;
use tar_core::builder::EntryBuilder;
use tar_core::{EntryType, HEADER_SIZE};
use zip::write::FullFileOptions;
use zip::{CompressionMethod, DateTime, System, ZipWriter};

use super::reading::in_order;
use crate::capture::Progress;
use crate::snapshot::{Member, Snapshot};

const BUFFER_SIZE: usize = 256 << 10;

#[derive(Clone, Copy)]
pub enum Format {
    Tar,
    TarGz,
    TarZst,
    Zip,
}

impl Format {
    /// The format that a target's name asks for. `None` for a directory.
    pub fn of(target: &Path) -> Option<Self> {
        let endings = [(".tar", Self::Tar), (".tar.gz", Self::TarGz), (".tar.zst", Self::TarZst), (".zip", Self::Zip)];
        let name = target.as_os_str().as_encoded_bytes();
        endings.into_iter().find(|(ending, _)| name.ends_with(ending.as_bytes())).map(|(_, format)| format)
    }
}

pub struct ArchiveWriter<'a> {
    pub snapshot: &'a Snapshot,
    /// What messages call the archive.
    pub path: &'a Path,
    pub progress: &'a Progress,
}

impl ArchiveWriter<'_> {
    pub fn write(&self, format: Format, file: &File) -> Result<()> {
        match format {
            Format::Tar => self.tar(file).map(Ok),
            Format::TarGz => {
                self.tar(flate2::write::GzEncoder::new(file, flate2::Compression::default())).map(|gzip| gzip.finish())
            }
            Format::TarZst => {
                let mut zstd = zstd::Encoder::new(file, 0).cannot("write", self.path)?;
                zstd.include_checksum(true).cannot("write", self.path)?;
                self.tar(zstd).map(|zstd| zstd.finish())
            }
            Format::Zip => return self.zip(file),
        }?
        .map(drop)
        .cannot("write", self.path)
    }

    /// Writes a tar archive, and gives `output` back.
    pub fn tar<W: Write + Send>(&self, output: W) -> Result<W> {
        let mut output = BufWriter::with_capacity(BUFFER_SIZE, output);
        let mut write = |bytes: &[u8]| output.write_all(bytes).cannot("write", self.path);
        in_order(self.snapshot, self.progress, |bytes| {
            write(&tar_header(&bytes.member).map_err(io::Error::other).cannot("write", self.path)?)?;
            bytes.stream(&mut write)?;
            failpoint::reached("export-piece");
            let len = bytes.member.document.content.len();
            write(&[0; HEADER_SIZE][..(len.next_multiple_of(HEADER_SIZE as u64) - len) as usize])
        })?;
        write(&[0; 2 * HEADER_SIZE])?;
        output.into_inner().map_err(|error| error.into_error()).cannot("write", self.path)
    }

    fn zip(&self, file: &File) -> Result<()> {
        // After a failure the writer is not dropped, because it would try to finish the archive and print its own error.
        let mut zip = ManuallyDrop::new(ZipWriter::new(BufWriter::with_capacity(BUFFER_SIZE, file)));
        let io_error = |error| match error {
            zip::result::ZipError::Io(error) => error,
            other => io::Error::other(other),
        };
        in_order(self.snapshot, self.progress, |bytes| {
            let started = zip_options(&bytes.member).and_then(|options| zip.start_file_with_options(options));
            started.map_err(io_error).cannot("write", self.path)?;
            bytes.stream(|piece| zip.write_all(piece).cannot("write", self.path))
        })?;
        let finished = ManuallyDrop::into_inner(zip).finish().map_err(io_error);
        finished.and_then(|mut output| output.flush()).cannot("write", self.path)
    }
}

fn mode_of(member: &Member) -> u32 {
    if member.document.access.mode & 0o100 == 0 { 0o644 } else { 0o755 }
}

/// A ustar header, after a pax header if the path is long, the size is large, or the time is not a whole second.
fn tar_header(member: &Member) -> tar_core::Result<Vec<u8>> {
    const USTAR_NAME_LEN: usize = 100;
    let (path, Timestamp { seconds, nanoseconds }) = (member.path(), member.document.modified);
    // A path in a pax header must be UTF-8. GNU's header takes any bytes, though only whole seconds.
    let fits_pax = path.len() <= USTAR_NAME_LEN || str::from_utf8(path).is_ok();
    let mut entry = if fits_pax { EntryBuilder::new_ustar() } else { EntryBuilder::new_gnu() };
    entry.path(path).entry_type(EntryType::Regular).mode(mode_of(member))?.uid(0)?.gid(0)?;
    entry.size(member.document.content.len())?.mtime(seconds.max(0) as u64)?;
    if fits_pax && (nanoseconds > 0 || seconds < 0) {
        let total = i128::from(seconds) * 1_000_000_000 + i128::from(nanoseconds);
        let (sign, total) = (if total < 0 { "-" } else { "" }, total.abs());
        entry.add_pax("mtime", format!("{sign}{}.{:09}", total / 1_000_000_000, total % 1_000_000_000));
    }
    Ok(entry.finish_bytes())
}

fn zip_options(member: &Member) -> zip::result::ZipResult<FullFileOptions<'static, '_>> {
    // The need for 64-bit sizes must be known in advance, and deflate can add a little to bytes that do not compress.
    const MAX_PLAIN_SIZE: u64 = 3 << 30;
    let modified = member.document.modified;
    let options = FullFileOptions::default()
        .name(member.path())
        .compression_method(CompressionMethod::Deflated)
        .system(System::Unix)
        .unix_permissions(mode_of(member))
        .large_file(member.document.content.len() > MAX_PLAIN_SIZE)
        .last_modified_time(dos_time(modified).unwrap_or(DateTime::DEFAULT));
    match u32::try_from(modified.seconds) {
        Ok(seconds) => options.with_extended_timestamp(Some(seconds), None, None),
        Err(_) => Ok(options),
    }
}

/// A time as MS-DOS kept it, in UTC so that the machine's zone makes no difference. The years are 1980 to 2107.
fn dos_time(time: Timestamp) -> Option<DateTime> {
    const DOS_YEARS: (i64, i64) = (315_532_800, 4_354_819_198);
    let time = Timestamp { seconds: time.seconds.clamp(DOS_YEARS.0, DOS_YEARS.1), nanoseconds: 0 };
    let text = humantime::format_rfc3339_seconds(time.to_system_time()).to_string();
    let field = |start: usize| text.get(start..start + 2)?.parse().ok();
    DateTime::from_date_and_time(text.get(..4)?.parse().ok()?, field(5)?, field(8)?, field(11)?, field(14)?, field(17)?)
        .ok()
}
