//! Reads the record at the end of a ZIP archive (APPNOTE 4.3.16). The `zip` crate cannot recognise an archive by that
//! record, or read one in which the record counts too few entries.

use std::io::{self, BufReader, Read, Seek, SeekFrom};

use crate::resolve::fetch::spool::{Window, seek_target};

const END: &[u8] = b"PK\x05\x06";
const END_LENGTH: usize = 22;
const LOCATOR: &[u8] = b"PK\x06\x07";
const LOCATOR_LENGTH: usize = 20;
const HEADER: &[u8] = b"PK\x01\x02";
const HEADER_LENGTH: usize = 46;

/// An end record that directly follows its central directory, or its Zip64 records.
pub struct ZipEnd {
    position: u64,
    is_zip64: bool,
    entries: u64,
    directory_size: u64,
    /// Counted from the start of the archive proper, which may follow other bytes.
    directory_offset: u64,
}

impl ZipEnd {
    pub fn find(archive: &Window) -> io::Result<Option<Self>> {
        // A comment of up to 65,535 bytes follows the record.
        let start = archive.length.saturating_sub((LOCATOR_LENGTH + END_LENGTH + 0xffff) as u64);
        let mut tail = Vec::new();
        reader_at(archive, start)?.read_to_end(&mut tail)?;
        for (at, record) in tail.windows(END_LENGTH).enumerate().rev().filter(|(_, record)| record.starts_with(END)) {
            let end = Self {
                position: start + at as u64,
                is_zip64: at.checked_sub(LOCATOR_LENGTH).is_some_and(|at| tail[at..].starts_with(LOCATOR)),
                entries: number(&record[10..12]),
                directory_size: number(&record[12..16]),
                directory_offset: number(&record[16..20]),
            };
            if end.is_zip64 || end.follows_directory(archive)? {
                return Ok(Some(end));
            }
        }
        Ok(None)
    }

    fn follows_directory(&self, archive: &Window) -> io::Result<bool> {
        let Some(start) = self.position.checked_sub(self.directory_size) else { return Ok(false) };
        let mut signature = [0; 4];
        reader_at(archive, start)?.read_exact(&mut signature)?;
        Ok(signature == HEADER || (self.entries, self.directory_size) == (0, 0))
    }

    fn count_headers(&self, archive: &Window) -> io::Result<u64> {
        let mut directory = BufReader::new(reader_at(archive, self.position - self.directory_size)?);
        let (mut count, mut left, mut header) = (0, self.directory_size, [0; HEADER_LENGTH]);
        while left >= HEADER_LENGTH as u64 {
            directory.read_exact(&mut header)?;
            if !header.starts_with(HEADER) {
                break;
            }
            // The lengths of the name, the extra fields and the comment.
            let rest: u64 = header[28..34].chunks(2).map(number).sum();
            directory.seek_relative(rest as i64)?;
            (count, left) = (count + 1, left.saturating_sub(HEADER_LENGTH as u64 + rest));
        }
        Ok(count)
    }

    /// The Zip64 end record, its locator, and an end record that points to them (APPNOTE 4.3.14 to 16).
    fn as_zip64(&self, entries: u64) -> Vec<u8> {
        let (size, offset) = (self.directory_size, self.directory_offset);
        let [length, entries, size, offset, own_offset] =
            [44, entries, size, offset, offset + size].map(u64::to_le_bytes);
        let record: [&[u8]; 8] = [b"PK\x06\x06", &length, &[45, 0, 45, 0], &[0; 8], &entries, &entries, &size, &offset];
        let locator: [&[u8]; 4] = [LOCATOR, &[0; 4], &own_offset, &[1, 0, 0, 0]];
        let end: [&[u8]; 4] = [END, &[0; 4], &[0xff; 12], &[0; 2]];
        [record.concat(), locator.concat(), end.concat()].concat()
    }
}

/// A view of an archive in which the end record has the true number of entries. Without Zip64 the count has 16 bits,
/// and macOS and old versions of Java let it wrap around.
pub struct Recounted {
    /// The archive, cut off before its end record if that is replaced.
    kept: Window,
    /// The corrected end records, or nothing if the count was right.
    end: Vec<u8>,
    position: u64,
}

impl Recounted {
    pub fn new(archive: &Window) -> io::Result<Self> {
        let mut recounted = Self { kept: archive.clone(), end: Vec::new(), position: 0 };
        if let Some(end) = ZipEnd::find(archive)?.filter(|end| !end.is_zip64) {
            let entries = end.count_headers(archive)?;
            if entries > end.entries {
                (recounted.kept.length, recounted.end) = (end.position, end.as_zip64(entries));
            }
        }
        Ok(recounted)
    }
}

impl Read for Recounted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = match self.position.checked_sub(self.kept.length) {
            None => self.kept.seek(SeekFrom::Start(self.position)).and_then(|_| self.kept.read(buffer))?,
            Some(offset) => self.end.get(offset as usize..).unwrap_or_default().read(buffer)?,
        };
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for Recounted {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.position = seek_target(to, self.position, self.kept.length + self.end.len() as u64)?;
        Ok(self.position)
    }
}

fn reader_at(archive: &Window, position: u64) -> io::Result<Window> {
    let mut window = archive.clone();
    window.seek(SeekFrom::Start(position)).map(|_| window)
}

fn number(little_endian: &[u8]) -> u64 {
    little_endian.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte))
}
