//! gzip, zstd, xz and bzip2: recognised by their first bytes, and decoded to the end of their last stream.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use collectionfs_common::error::{Error, Result, carried, cause, may_pass};
use collectionfs_common::limits::{Limits, exceeded, show_size};

/// How many leading bytes are read to tell the formats apart.
const MAGIC_LENGTH: u64 = 10;

#[derive(Clone, Copy, PartialEq)]
pub enum Compression {
    Gzip,
    Zstd,
    Xz,
    Bzip2,
}

impl Compression {
    /// The format of data that starts with `head`, if it is compressed.
    pub fn of(head: &[u8]) -> Option<Self> {
        match head {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            // The second is a skippable frame, with which `pzstd` starts.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Self::Xz),
            [b'B', b'Z', b'h', b'1'..=b'9', 0x31 | 0x17, 0x41 | 0x72, ..] => Some(Self::Bzip2),
            _ => None,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Zstd => "zstd",
            Self::Xz => "xz",
            Self::Bzip2 => "bzip2",
        }
    }
}

/// Refuses a decompressed `size` above `archive-expansion`. `what` is the subject of the message.
pub fn check_expansion(what: &str, size: u64, limits: &Limits) -> Result<()> {
    if size <= limits.archive_expansion {
        return Ok(());
    }
    let what = format_args!("{what} expands to more than {}", show_size(limits.archive_expansion));
    Err(Error::unavailable(exceeded(what, "archive-expansion")))
}

/// Decompresses a member for `decompress=yes`. With `may_be_plain`, uncompressed bytes pass as they are, since a server
/// may have unpacked them already.
pub fn decompress_member<'a>(
    mut compressed: impl Read + 'a,
    may_be_plain: bool,
    limits: &Limits,
) -> Result<Box<dyn Read + 'a>> {
    let mut head = Vec::new();
    compressed.by_ref().take(MAGIC_LENGTH).read_to_end(&mut head).map_err(Error::unreadable)?;
    let (compression, is_empty) = (Compression::of(&head), head.is_empty());
    let whole = Cursor::new(head).chain(compressed);
    match compression {
        Some(compression) => {
            let reader = Decompressor::new(compression, whole, limits)?;
            Ok(Box::new(ExpansionChecked { reader, size: 0, limits: limits.clone() }))
        }
        None if may_be_plain && !is_empty => Ok(Box::new(whole)),
        None => {
            Err(Error::unavailable("it is not gzip, zstd, xz or bzip2 data; rename it, or leave it out with `exclude`"))
        }
    }
}

/// A reader that fails once it has given more than `archive-expansion` bytes.
struct ExpansionChecked<R> {
    reader: R,
    size: u64,
    limits: Limits,
}

impl<R: Read> Read for ExpansionChecked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.reader.read(buffer)?;
        self.size += count as u64;
        check_expansion("it", self.size, &self.limits).map(|()| count).map_err(io::Error::other)
    }
}

/// The decoder of one stream. Each stops at its stream's last byte.
enum StreamDecoder<R: BufRead> {
    Gzip(Box<flate2::bufread::GzDecoder<R>>),
    Zstd(zstd::stream::read::Decoder<'static, R>),
    Xz(Box<lzma_rust2::XzReader<R>>),
    Bzip2(bzip2::bufread::BzDecoder<R>),
}

/// Decodes all the streams of a file in turn. The libraries' own multi-stream decoders are not used, because they
/// refuse the zeros that bsdtar pads with.
pub struct Decompressor<R: Read> {
    compression: Compression,
    /// `None` after the last stream.
    decoder: Option<StreamDecoder<BufReader<R>>>,
    /// The most memory that a stream may need for decoding.
    memory: u64,
}

impl<R: Read> Decompressor<R> {
    pub fn new(compression: Compression, compressed: R, limits: &Limits) -> Result<Self> {
        let mut reader = Self { compression, decoder: None, memory: limits.process_memory };
        reader.start(BufReader::with_capacity(64 << 10, compressed)).map_err(Error::unreadable)?;
        Ok(reader)
    }

    fn start(&mut self, input: BufReader<R>) -> io::Result<()> {
        self.decoder = Some(match self.compression {
            Compression::Gzip => StreamDecoder::Gzip(Box::new(flate2::bufread::GzDecoder::new(input))),
            Compression::Zstd => {
                let mut decoder = zstd::stream::read::Decoder::with_buffer(input)?.single_frame();
                decoder.window_log_max(self.memory.max(1).ilog2().clamp(10, usize::BITS.min(32) - 1))?;
                StreamDecoder::Zstd(decoder)
            }
            Compression::Xz => {
                let kibibytes = u32::try_from(self.memory >> 10).unwrap_or(u32::MAX);
                StreamDecoder::Xz(Box::new(lzma_rust2::XzReader::new_mem_limit(input, false, kibibytes)))
            }
            Compression::Bzip2 => StreamDecoder::Bzip2(bzip2::bufread::BzDecoder::new(input)),
        });
        Ok(())
    }

    fn decode(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = match &mut self.decoder {
                Some(StreamDecoder::Gzip(decoder)) => decoder.read(buffer)?,
                Some(StreamDecoder::Zstd(decoder)) => decoder.read(buffer)?,
                Some(StreamDecoder::Xz(decoder)) => decoder.read(buffer)?,
                Some(StreamDecoder::Bzip2(decoder)) => decoder.read(buffer)?,
                None => 0,
            };
            let mut rest = match self.decoder.take_if(|_| count == 0 && !buffer.is_empty()) {
                Some(StreamDecoder::Gzip(decoder)) => decoder.into_inner(),
                Some(StreamDecoder::Zstd(decoder)) => decoder.finish(),
                Some(StreamDecoder::Xz(decoder)) => decoder.into_inner(),
                Some(StreamDecoder::Bzip2(decoder)) => decoder.into_inner(),
                None => return Ok(count),
            };
            while let zeros @ 1.. = rest.fill_buf()?.iter().take_while(|&&byte| byte == 0).count() {
                rest.consume(zeros);
            }
            if !rest.fill_buf()?.is_empty() {
                self.start(rest)?;
            }
        }
    }
}

impl<R: Read> Read for Decompressor<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.decode(buffer).map_err(|error| {
            let (name, reason) = (self.compression.name(), cause(&error));
            let is_from_input = error.raw_os_error().is_some() || carried(&error).is_some();
            if !is_from_input && (error.kind() == io::ErrorKind::OutOfMemory || reason.contains("too much memory")) {
                let what = format!("its {name} data needs more than {} of memory to decode", show_size(self.memory));
                io::Error::other(Error::unavailable(exceeded(what, "process-memory")))
            } else if is_from_input || may_pass(&error) {
                error
            } else {
                let message = format!("its {name} data is damaged or cut short ({reason}); fetch or pack it again");
                io::Error::other(Error::unavailable(message).caused_by(error))
            }
        })
    }
}
