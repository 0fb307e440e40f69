//! Fetching frames from a remote. The longer a pack is read in order, the more is fetched ahead.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use blake3::Hash;
use collectionfs_common::error::{Error, Result};
use collectionfs_store::{Cache, FrameHeader, PackName, Weighed, cache_of_size};
use parking_lot::Mutex;

use super::address::Remote;
use super::cache::{ExtentCache, trim_ends};
use super::earlier_copies::{EarlierCopies, Wanted};
use super::fetch_lock::with_fetch_lock;
use super::format::{FramePlace, Location, pack_file};
use super::read_stats::ReadStats;

/// A window is the number of bytes that one request asks for.
const FIRST_WINDOW: u64 = 32 << 10;
const MAX_WINDOW_SIZE: u64 = 8 << 20;
/// After this many requests for scattered parts of one pack, the rest is fetched in large pieces.
const MAX_SCATTERED: u32 = 8;
/// A reader that has read this many bytes, and an eighth of its snapshot, is taken to be reading all of it.
const MIN_BULK: u64 = 1 << 20;
/// A request stops short of a cached extent of this size. Fetching a smaller one again is cheaper than another request.
const MIN_AVOIDED_EXTENT: u64 = 256 << 10;
/// The kernel repeats a failed read-ahead as a plain read. So a request that failed after a long wait is not made again
/// for this long, and the reader does not wait twice.
const FAILURE_LIFE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
pub enum ObjectKind {
    /// A lookup or a `diff` needs few pages, far apart, so nothing is fetched ahead of the first.
    Page,
    Content,
}

/// Gets the frames of one remote, from a cache or else from the storage.
pub struct Fetcher {
    pub remote: Remote,
    pub extents: Arc<ExtentCache>,
    pub stats: Arc<ReadStats>,
    pub earlier_copies: Mutex<EarlierCopies>,
    /// Whether a frame that is not cached is an error.
    is_offline: bool,
    decoded: Cache<FramePlace, DecodedFrame>,
    /// Each is locked while its pack is fetched from, so that readers of one frame share a request.
    packs: Mutex<HashMap<PackName, Arc<Mutex<PackTraffic>>>>,
    /// The packs that the open snapshots are known to need.
    current_packs: Mutex<BTreeSet<PackName>>,
    /// The packs that were missing, or from which something has failed its check.
    failed: Mutex<BTreeSet<PackName>>,
    /// Whether the last large request reached the end of its pack. The next pack is then likely to be read whole.
    is_streaming: AtomicBool,
    /// The size of the snapshot that was opened last, and the bytes that have been decoded and fetched since.
    snapshot_bytes: AtomicU64,
    decoded_bytes: AtomicU64,
    fetched_bytes: AtomicU64,
}

/// The requests made so far for one pack, which decide how much the next one asks for.
#[derive(Default)]
struct PackTraffic {
    requests: u32,
    /// What the last request asked for.
    last: Range<u64>,
    /// The last request that failed, and until when a new reader is given the same error.
    failure: Option<(Instant, Error)>,
    /// The pack is missing, and its objects are known to have moved.
    is_gone: bool,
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

    /// The hash that the frame's header claims for an object.
    pub fn hash(&self, number: u16) -> Option<Hash> {
        self.header.hashes().nth(number.into()).copied()
    }
}

impl Fetcher {
    pub fn new(remote: Remote, extents: Arc<ExtentCache>, stats: Arc<ReadStats>) -> Self {
        Self {
            remote,
            extents,
            stats,
            earlier_copies: Mutex::default(),
            is_offline: false,
            decoded: cache_of_size(8 << 20),
            packs: Mutex::default(),
            current_packs: Mutex::default(),
            failed: Mutex::default(),
            is_streaming: false.into(),
            snapshot_bytes: u64::MAX.into(),
            decoded_bytes: 0.into(),
            fetched_bytes: 0.into(),
        }
    }

    /// A fetcher that keeps nothing on disk, and so sees the remote as it is.
    pub fn uncached(remote: &Remote) -> Self {
        Self::new(remote.clone(), Arc::default(), Arc::default())
    }

    /// A fetcher with the same cache that makes no request.
    pub fn offline(&self) -> Self {
        Self { is_offline: true, ..Self::new(self.remote.clone(), self.extents.clone(), Arc::default()) }
    }

    /// Fetches the object at a location, and returns what `check` makes of it and its frame. `check` gives `None` if
    /// the bytes are wrong.
    pub fn object<T>(
        &self,
        Location(place, number): Location,
        kind: ObjectKind,
        check: impl Fn(&[u8], &DecodedFrame) -> Option<T>,
    ) -> Result<T> {
        // The cached copy may be what is wrong, so after one failure the frame is fetched anew.
        for _ in 0..2 {
            if let Some(checked) = self.frame(&place, kind)?.and_then(|frame| check(frame.object(number)?, &frame)) {
                return Ok(checked);
            }
            self.discard(&place);
        }
        Err(self.remote.damaged(format_args!("{} is wrong at byte {}", pack_file(place.pack), place.offset)))
    }

    pub fn is_cached(&self, place: &FramePlace) -> bool {
        self.decoded.contains_key(place) || self.extents.has_frame(place)
    }

    /// Where the cache may have an object from before it moved to `location`, unless it has that too.
    pub fn earlier_copy(&self, location: Location, wanted: Wanted) -> Option<Location> {
        let is_needed = !self.is_cached(&location.0);
        is_needed.then(|| self.earlier_copies.lock().find(&self.extents, &self.remote.tag(), wanted))?
    }

    /// Notes that a new snapshot has been opened, whose members have this many bytes.
    pub fn begin_snapshot(&self, bytes: u64) {
        self.snapshot_bytes.store(bytes, Ordering::Relaxed);
        [&self.decoded_bytes, &self.fetched_bytes].iter().for_each(|count| count.store(0, Ordering::Relaxed));
    }

    /// Forgets the requests made for all but `packs` and those that are being fetched from.
    pub fn set_current_packs(&self, packs: BTreeSet<PackName>) {
        self.packs.lock().retain(|pack, traffic| packs.contains(pack) || Arc::strong_count(traffic) > 1);
        *self.current_packs.lock() = packs;
    }

    pub fn take_failed_packs(&self) -> BTreeSet<PackName> {
        std::mem::take(&mut self.failed.lock())
    }

    /// Drops the cached copies of a frame that failed a check, and records its pack as failed.
    pub fn discard(&self, place: &FramePlace) {
        self.failed.lock().insert(place.pack);
        self.decoded.remove(place);
        place.range().inspect(|range| self.extents.discard(place.pack, range));
    }

    /// The frame at `place`, or `None` if the bytes there are not a valid frame.
    fn frame(&self, place: &FramePlace, kind: ObjectKind) -> Result<Option<Arc<DecodedFrame>>> {
        let Some(range) = place.range() else { return Ok(None) };
        if let Some(frame) = self.decoded.get(place) {
            return Ok(Some(frame));
        }
        let mut payload =
            self.extents.get(place.pack, &range).map_or_else(|| self.fetch(place.pack, range, kind), Ok)?;
        let header = FrameHeader::decode(&payload.split_off(place.payload_len as usize), &place.pack.mark());
        let frame = header
            .and_then(|header| Some(Arc::new(DecodedFrame { bytes: header.decode_payload(payload).ok()?, header })));
        Ok(frame.inspect(|frame| {
            // Reading what an earlier job has cached says nothing of how much of a new pack will be read.
            if kind == ObjectKind::Content && self.packs.lock().contains_key(&place.pack) {
                self.decoded_bytes.fetch_add(frame.bytes.len() as u64, Ordering::Relaxed);
            }
            self.decoded.insert(*place, frame.clone());
        }))
    }

    /// Requests a range of a pack, unless another thread or process has just cached it.
    fn fetch(&self, pack: PackName, range: Range<u64>, kind: ObjectKind) -> Result<Vec<u8>> {
        if self.is_offline {
            return Err(Error::unavailable(format!("{} is not cached", pack_file(pack))));
        }
        let (asked, traffic) = (Instant::now(), self.packs.lock().entry(pack).or_default().clone());
        let (mut traffic, lock_timeout) = (traffic.lock(), self.remote.limits.http_timeout / 4);
        with_fetch_lock(self.extents.lock_file(pack), lock_timeout, || {
            self.request(pack, range, kind, asked, &mut traffic)
        })
    }

    fn request(
        &self,
        pack: PackName,
        range: Range<u64>,
        kind: ObjectKind,
        asked: Instant,
        traffic: &mut PackTraffic,
    ) -> Result<Vec<u8>> {
        let limits = &self.remote.limits;
        // An earlier request may have ended or begun inside this frame.
        let (head, missing, tail) = self.extents.get_ends(pack, &range);
        if missing.is_empty() {
            return Ok(head);
        } else if let Some((_, error)) = traffic.failure.as_ref().filter(|(until, _)| *until > asked) {
            // Readers that waited share the failure. If each tried in turn, the last would wait for many time-outs.
            return Err(error.clone());
        } else if traffic.is_gone {
            return Err(self.lost(pack, "missing"));
        }

        let wanted = self.without_cached(pack, &missing, self.widen(&missing, kind, traffic));
        log::debug!("fetching bytes {wanted:?} of {}", pack_file(pack));
        let fetched = self.remote.storage.get_range(&pack_file(pack), wanted.clone());
        let failure_life = if asked.elapsed() > limits.http_timeout / 2 { FAILURE_LIFE } else { Duration::ZERO };
        let fetched =
            fetched.inspect_err(|error| traffic.failure = Some((Instant::now() + failure_life, error.clone())))?;
        let Some(fetched) = fetched else {
            traffic.is_gone = !self.current_packs.lock().contains(&pack);
            return Err(self.lost(pack, "missing"));
        };
        let (len, window) = (fetched.len() as u64, wanted.end - wanted.start);
        self.stats.note_fetched(len);
        self.fetched_bytes.fetch_add(len, Ordering::Relaxed);
        let bytes = fetched.get((missing.start - wanted.start) as usize..(missing.end - wanted.start) as usize);
        let bytes = [&head, bytes.ok_or_else(|| self.lost(pack, "cut short"))?, &tail].concat();

        if window > 16 * FIRST_WINDOW {
            self.is_streaming.store(len < window, Ordering::Relaxed);
        }
        self.extents.put(pack, wanted.start, fetched, limits);
        (traffic.requests, traffic.last) = (traffic.requests.saturating_add(1), wanted);
        Ok(bytes)
    }

    fn lost(&self, pack: PackName, how: &str) -> Error {
        self.failed.lock().insert(pack);
        self.remote.damaged(format_args!("{} is {how}", pack_file(pack)))
    }

    /// The range to request: `range`, and as much around it as the earlier requests suggest will be read.
    fn widen(&self, range: &Range<u64>, kind: ObjectKind, traffic: &PackTraffic) -> Range<u64> {
        let count = |bytes: &AtomicU64| bytes.load(Ordering::Relaxed);
        let (last, last_window) = (&traffic.last, traffic.last.end - traffic.last.start);
        // A small gap is what a newer snapshot no longer uses. A miss inside the last window means that the cache has
        // dropped it, so that fetching even more would be in vain.
        let is_in_order =
            range.end > last.end && (last.start..last.end.saturating_add(last_window / 2)).contains(&range.start);
        let is_bulk = count(&self.decoded_bytes) >= MIN_BULK.max(count(&self.snapshot_bytes) / 8);
        // Fetching a whole pack for scattered reads pays only if it is still cached when the reader comes back.
        let will_stay = count(&self.fetched_bytes) + MAX_WINDOW_SIZE <= self.extents.capacity(&self.remote.limits);
        let (start, window) = if will_stay && (is_bulk || traffic.requests >= MAX_SCATTERED) {
            (range.start - range.start % MAX_WINDOW_SIZE, MAX_WINDOW_SIZE)
        } else if is_in_order {
            (range.start, FIRST_WINDOW.max(4 * last_window))
        } else if range.start == 0 && self.is_streaming.swap(false, Ordering::Relaxed) {
            (0, MAX_WINDOW_SIZE)
        } else {
            if !will_stay && kind == ObjectKind::Content {
                // A scattered reader also comes to the start of a pack now and then, and must not get all of it.
                self.is_streaming.store(false, Ordering::Relaxed);
            }
            (range.start, if kind == ObjectKind::Page { 0 } else { FIRST_WINDOW })
        };
        start..range.end.max(start.saturating_add(window.min(MAX_WINDOW_SIZE)))
    }

    /// Narrows `wanted` to the gap between large cached extents that `range` lies in, and drops what is cached at its ends.
    fn without_cached(&self, pack: PackName, range: &Range<u64>, mut wanted: Range<u64>) -> Range<u64> {
        let extents = self.extents.ranges(pack);
        for cached in extents.iter().filter(|it| it.end - it.start >= MIN_AVOIDED_EXTENT) {
            if cached.start <= range.start {
                wanted.start = wanted.start.max(cached.end.min(range.start));
            } else {
                wanted.end = wanted.end.min(cached.start.max(range.end));
            }
        }
        let narrowed = trim_ends(wanted, &extents);
        narrowed.start.min(range.start)..narrowed.end.max(range.end)
    }
}
