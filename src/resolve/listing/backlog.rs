//! The URIs and inline bytes that a catalog or a resolver lists, until the members are captured.

use std::io::Read;

use collectionfs_common::error::{Error, IoContext, Result};
use url::Url;

use super::inline::InlineBytes;
use crate::resolve::fetch::spool::Spool;

/// Records gather in memory up to this size, so a short listing needs no temporary file.
const MAX_BUFFERED: usize = 4 << 20;
/// A larger member is read from the temporary file only when it is opened.
const MAX_PRELOADED: u64 = 64 << 10;

/// What is kept of one member besides its name.
pub enum BacklogRecord {
    Uri(Url),
    Bytes(InlineBytes),
}

/// A list of records, of which the earlier are in a temporary file and the latest in memory.
#[derive(Default)]
pub struct Backlog {
    /// For each record: its end offset shifted left by one, with the low bit set if the record is a URI.
    ends: Vec<u64>,
    spool: Option<Spool>,
    spooled: u64,
    latest: Vec<u8>,
}

impl Backlog {
    pub fn push_uri(&mut self, url: &Url, min_free: u64) -> Result<()> {
        self.push(url.as_str().as_bytes(), true, min_free)
    }

    pub fn push_bytes(&mut self, bytes: &[u8], min_free: u64) -> Result<()> {
        self.push(bytes, false, min_free)
    }

    fn push(&mut self, record: &[u8], is_uri: bool, min_free: u64) -> Result<()> {
        let batches_before = self.latest.len() / MAX_BUFFERED;
        self.latest.extend_from_slice(record);
        self.ends.push((self.spooled + self.latest.len() as u64) << 1 | u64::from(is_uri));
        if self.latest.len() / MAX_BUFFERED == batches_before {
            return Ok(());
        }
        // If no temporary file can be made, the records stay in memory.
        self.spool = self.spool.take().or_else(|| Spool::new(min_free).ok());
        if let Some(spool) = &mut self.spool {
            spool.append(&self.latest)?;
            self.spooled += std::mem::take(&mut self.latest).len() as u64;
        }
        Ok(())
    }

    pub fn get(&self, position: usize) -> Result<BacklogRecord> {
        let start = position.checked_sub(1).map_or(0, |before| self.ends[before] >> 1);
        let (end, is_uri) = (self.ends[position] >> 1, self.ends[position] & 1 == 1);
        let bytes = match self.spool.as_ref().filter(|_| start < self.spooled) {
            None => self.latest[(start - self.spooled) as usize..(end - self.spooled) as usize].to_vec(),
            Some(spool) => {
                let mut window = spool.part(start..end);
                if !is_uri && window.length > MAX_PRELOADED {
                    return Ok(BacklogRecord::Bytes(InlineBytes::Spooled(window)));
                }
                let mut bytes = vec![0; window.length as usize];
                window.read_exact(&mut bytes).or_else(|error| Err(error).cannot("read from", &std::env::temp_dir()))?;
                bytes
            }
        };
        match is_uri {
            true => Url::parse(&String::from_utf8_lossy(&bytes)).map(BacklogRecord::Uri).map_err(Error::other),
            false => Ok(BacklogRecord::Bytes(InlineBytes::Held(bytes))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_come_back_from_the_file_and_from_memory() {
        let url = Url::parse("https://host/a?b=%%27").unwrap();
        let contents =
            [0, 5, MAX_BUFFERED, 0, 7, MAX_BUFFERED - 100, 200, 0, 9].map(|length| vec![length as u8; length]);
        let mut backlog = Backlog::default();
        for bytes in &contents {
            backlog.push_uri(&url, 0).unwrap();
            backlog.push_bytes(bytes, 0).unwrap();
        }
        assert!(backlog.latest.len() < 100);
        for (pair, expected) in contents.iter().enumerate() {
            assert!(matches!(backlog.get(2 * pair).unwrap(), BacklogRecord::Uri(found) if found == url));
            let found = match backlog.get(2 * pair + 1).unwrap() {
                BacklogRecord::Bytes(InlineBytes::Held(bytes)) => bytes,
                BacklogRecord::Bytes(InlineBytes::Spooled(mut window)) => {
                    let mut bytes = Vec::new();
                    window.read_to_end(&mut bytes).unwrap();
                    bytes
                }
                BacklogRecord::Uri(url) => panic!("{url}"),
            };
            assert!(found == *expected, "record {pair}");
        }
    }
}
