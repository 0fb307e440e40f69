//! Fetching frames from a remote. The longer a pack is read in order, the more is fetched ahead.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use collectionfs_common::error::{Error, Result};
use collectionfs_common::limits::Limits;
use collectionfs_store::{Cache, FrameHeader, PackName, Weighed, cache_of_size};
use parking_lot::Mutex;

use super::address::Remote;
use super::cache::ExtentCache;
use super::format::{FramePlace, Location, pack_file};

/// A window is the number of bytes that one request asks for.
const FIRST_WINDOW: u64 = 32 << 10;
const MAX_WINDOW_SIZE: u64 = 8 << 20;
/// After this many requests for scattered parts of one pack, the rest is fetched in large pieces.
const MAX_SCATTERED: u32 = 8;
/// The kernel repeats a failed read-ahead as a plain read. After a long wait, the failure stands for this long, so that
/// the reader does not wait twice.
const REPEAT_WINDOW: Duration = Duration::from_secs(1);

/// Gets the frames of one remote, from a cache or else from the storage.
pub struct Fetcher {
    pub remote: Remote,
    pub limits: Limits,
    extents: Arc<ExtentCache>,
    decoded: Cache<FramePlace, DecodedFrame>,
    /// Each is locked while its pack is fetched from, so that readers of one frame share a request.
    packs: Mutex<HashMap<PackName, Arc<Mutex<PackTraffic>>>>,
    /// The packs from which something has failed its check.
    failed: Mutex<BTreeSet<PackName>>,
    /// Whether the last large request reached the end of its pack. The next pack is then likely to be read whole.
    is_streaming: AtomicBool,
}

/// The requests made so far for one pack, which decide how much the next one asks for.
#[derive(Default)]
struct PackTraffic {
    requests: u32,
    /// What the last request asked for.
    last: Range<u64>,
    /// The last request that failed, and until when a new reader is given the same error.
    failure: Option<(Instant, Error)>,
}

/// A frame whose payload is decompressed.
pub struct DecodedFrame {
    header: FrameHeader,
    bytes: Vec<u8>,
}

impl Weighed for DecodedFrame {
    fn weight(&self) -> usize {
        self.header.weight() + self.bytes.capacity()
    }
}

impl DecodedFrame {
    pub fn object(&self, number: u16) -> Option<&[u8]> {
        self.bytes.get(self.header.objects().nth(number.into())?.1)
    }
}

impl Fetcher {
    pub fn new(remote: Remote, extents: Arc<ExtentCache>, limits: &Limits) -> Self {
        let (packs, failed, is_streaming) = Default::default();
        Self { remote, limits: limits.clone(), extents, decoded: cache_of_size(8 << 20), packs, failed, is_streaming }
    }

    /// Fetches the object at a location, and returns what `check` makes of it and its frame. `check` gives `None` if
    /// the bytes are wrong.
    pub fn object<T>(
        &self,
        Location(place, number): Location,
        check: impl Fn(&[u8], &DecodedFrame) -> Option<T>,
    ) -> Result<T> {
        // The cached copy may be what is wrong, so after one failure the frame is fetched anew.
        for _ in 0..2 {
            if let Some(checked) = self.frame(&place)?.and_then(|frame| check(frame.object(number)?, &frame)) {
                return Ok(checked);
            }
            self.distrust(&place);
        }
        Err(self.remote.damaged(format_args!("{} is wrong at byte {}", pack_file(place.pack), place.offset)))
    }

    /// Forgets the requests made for all but `packs` and those that are being fetched from.
    pub fn forget_traffic_except(&self, packs: &BTreeSet<PackName>) {
        self.packs.lock().retain(|pack, traffic| packs.contains(pack) || Arc::strong_count(traffic) > 1);
    }

    pub fn failed_packs(&self) -> BTreeSet<PackName> {
        self.failed.lock().clone()
    }

    /// Drops the cached copies of a frame that failed a check, and records its pack as failed.
    pub fn distrust(&self, place: &FramePlace) {
        self.failed.lock().insert(place.pack);
        self.decoded.remove(place);
        place.range().inspect(|range| self.extents.distrust(place.pack, range));
    }

    /// The frame at `place`, or `None` if the bytes there are not a valid frame.
    fn frame(&self, place: &FramePlace) -> Result<Option<Arc<DecodedFrame>>> {
        let Some(range) = place.range() else { return Ok(None) };
        if let Some(frame) = self.decoded.get(place) {
            return Ok(Some(frame));
        }
        let mut payload = self.bytes(place.pack, range)?;
        let header = FrameHeader::decode(&payload.split_off(place.payload_len as usize), &place.pack.mark());
        let frame = header
            .and_then(|header| Some(Arc::new(DecodedFrame { bytes: header.decode_payload(payload).ok()?, header })));
        Ok(frame.inspect(|frame| self.decoded.insert(*place, frame.clone())))
    }

    /// A range of a pack, from the cache or else by a request.
    fn bytes(&self, pack: PackName, range: Range<u64>) -> Result<Vec<u8>> {
        if let Some(bytes) = self.extents.get(pack, &range) {
            return Ok(bytes);
        }
        let (asked, traffic) = (Instant::now(), self.packs.lock().entry(pack).or_default().clone());
        let mut traffic = traffic.lock();
        if let Some(bytes) = self.extents.get(pack, &range) {
            return Ok(bytes);
        } else if let Some((_, error)) = traffic.failure.as_ref().filter(|(until, _)| *until > asked) {
            // Readers that waited share the failure. If each tried in turn, the last would wait for many time-outs.
            return Err(error.clone());
        }
        let wanted = self.widen(&range, &traffic);
        log::debug!("fetching bytes {wanted:?} of {}", pack_file(pack));
        let fetched = self.remote.storage.get_range(&pack_file(pack), wanted.clone());
        let stands_for = if asked.elapsed() > self.limits.http_timeout / 2 { REPEAT_WINDOW } else { Duration::ZERO };
        let fetched =
            fetched.inspect_err(|error| traffic.failure = Some((Instant::now() + stands_for, error.clone())))?;
        let fetched = fetched.ok_or_else(|| self.remote.damaged(format_args!("{} is missing", pack_file(pack))))?;
        let bytes =
            fetched.get((range.start - wanted.start) as usize..(range.end - wanted.start) as usize).map(Vec::from);
        let bytes = bytes.ok_or_else(|| self.remote.damaged(format_args!("{} is cut short", pack_file(pack))))?;

        let (len, window) = (fetched.len() as u64, wanted.end - wanted.start);
        if window > 16 * FIRST_WINDOW {
            self.is_streaming.store(len < window, Ordering::Relaxed);
        }
        self.extents.put((pack, wanted.start), fetched, &self.limits);
        (traffic.requests, traffic.last) = (traffic.requests.saturating_add(1), wanted);
        Ok(bytes)
    }

    /// The range to request: `range`, and as much around it as the earlier requests suggest will be read.
    fn widen(&self, range: &Range<u64>, traffic: &PackTraffic) -> Range<u64> {
        let last = &traffic.last;
        let (start, window) = if !last.is_empty() && (last.start..=last.end).contains(&range.start) {
            (range.start, 4 * (last.end - last.start))
        } else if range.start == 0 && self.is_streaming.swap(false, Ordering::Relaxed) {
            (0, MAX_WINDOW_SIZE)
        } else if traffic.requests >= MAX_SCATTERED {
            (range.start - range.start % MAX_WINDOW_SIZE, MAX_WINDOW_SIZE)
        } else {
            (range.start, FIRST_WINDOW)
        };
        start..range.end.max(start.saturating_add(window.min(MAX_WINDOW_SIZE)))
    }
}
