//! The body of an answer, and undoing the compression that it travelled in.

use std::io::{self, Cursor, Read};

use collectionfs_common::error::{Error, Result, carried, cause};
use collectionfs_common::text::one_line;
use flate2::read::MultiGzDecoder;
use ureq::http::HeaderMap;

use super::connections::ConnectionPermit;
use super::resume::ResumingBody;

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
/// Enough of a gzip stream to unpack its first bytes.
const GZIP_HEAD: u64 = 64 << 10;

/// A body as it was sent, with any content coding still on it.
pub struct EncodedBody {
    reader: ResumingBody,
    /// How many times the server says that it has applied gzip.
    layers: usize,
    _permit: Option<ConnectionPermit>,
}

impl EncodedBody {
    pub fn new(headers: &HeaderMap, reader: ResumingBody, permit: Option<ConnectionPermit>) -> Result<Self> {
        let labels = ["content-encoding", "transfer-encoding"].into_iter().flat_map(|name| headers.get_all(name));
        let mut layers = 0;
        for coding in labels.flat_map(|label| label.to_str().unwrap_or_default().split(',')) {
            match coding.trim().to_ascii_lowercase().as_str() {
                "gzip" | "x-gzip" if layers < 2 => layers += 1,
                coding @ ("gzip" | "x-gzip" | "br" | "deflate" | "zstd" | "compress" | "x-compress") => {
                    return Err(Error::unavailable(one_line(&format!(
                        "the server compressed it with `{coding}`, unasked"
                    ))));
                }
                // Servers also put harmless things such as `UTF-8` there.
                _ => {}
            }
        }
        Ok(Self { reader, layers, _permit: permit })
    }

    pub fn is_compressed(&self) -> bool {
        self.layers > 0
    }

    /// Undoes the content codings. If the file `is_gzip_file`, a server may have labelled the file's own compression as
    /// a coding, so a layer is undone only if there is another below it.
    pub fn decode(self, is_gzip_file: bool) -> Result<Box<dyn Read>> {
        let layers = self.layers;
        let mut reader: Box<dyn Read> = Box::new(self);
        for _ in 0..layers {
            let mut head = Vec::new();
            reader.by_ref().take(GZIP_HEAD).read_to_end(&mut head).map_err(Error::unreadable)?;
            let is_own = head.is_empty() || is_gzip_file && !holds_gzip(&head);
            let whole = Cursor::new(head).chain(reader);
            reader = if is_own { Box::new(whole) } else { Box::new(Gunzip(MultiGzDecoder::new(whole))) };
        }
        Ok(reader)
    }
}

impl Read for EncodedBody {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.reader.read(buffer)
    }
}

/// Whether a gzip stream unpacks to another gzip stream.
fn holds_gzip(gzip: &[u8]) -> bool {
    let mut inside = [0; 2];
    MultiGzDecoder::new(gzip).read_exact(&mut inside).is_ok() && inside == GZIP_MAGIC
}

/// A gzip decoder whose errors tell a faulty stream from a faulty connection below it.
struct Gunzip<R>(MultiGzDecoder<R>);

impl<R: Read> Read for Gunzip<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| match carried(&error).is_some() {
            true => error,
            false => {
                io::Error::other(format!("the server labels it as gzip, but it does not unpack: {}", cause(&error)))
            }
        })
    }
}
