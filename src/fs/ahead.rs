//! Reads ahead across members: once a reader takes them in order, the next ones are put in the
//! page cache before it asks, which saves a round trip for each.
//!
//! A read that continues no reader's order counts as random. After many random reads, each further one causes the whole
//! block of the listing around it to be offered, once. The store has those members side by side, so one decoding of a
//! frame serves them all.

use std::collections::{HashMap, HashSet, VecDeque};
use std::ops::Range;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use collectionfs_common::files::DaemonThreads;
use collectionfs_store::{Cell, Table};
use parking_lot::Mutex;

use super::files::Files;
use super::kernel::Kernel;
use super::windows::{MAX_MEMBER_SIZE, Order, OrderlyReader, WINDOW_BYTES, advance};
use crate::snapshot::{Member, Row, Snapshot};

/// The most misses, and the most offers, that wait for the thread.
const MAX_MISSES: usize = 1024;
const MAX_SNAPSHOTS: usize = 8;
/// How far a member may have moved since it was looked up, and still be found.
const MAX_DRIFT: u64 = 512;
/// After this many random reads with no pause between them, or more in a large snapshot, a reader is taken to want
/// most members.
const MIN_RANDOM_READS: u64 = 32;
const RANDOM_READS_PAUSE: Duration = Duration::from_secs(1);
/// The most members that are offered together to such a reader.
const MAX_BLOCK_SIZE: u64 = 128;
/// How many offers are remembered, so that readers whose windows overlap do not have a member offered twice.
const REMEMBERED_OFFERS: usize = 16_384;

/// The snapshots in which members were last found, newest last.
type RecentSnapshots = Mutex<Vec<Weak<Snapshot>>>;

/// For each inode that is being read, how many reads have had no answer yet.
type PendingReads = Mutex<HashMap<u64, u32>>;

/// Keeps a member from being offered until it is dropped.
///
/// The kernel locks the pages of a read until the read is answered, and a thread that offers one of them waits for that
/// lock and cannot be killed. If the daemon were killed then, that thread would keep the connection open for ever.
pub struct PendingRead {
    all: Arc<PendingReads>,
    inode: u64,
}

impl Drop for PendingRead {
    fn drop(&mut self) {
        let mut all = self.all.lock();
        match all.get_mut(&self.inode) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = all.remove(&self.inode),
        }
    }
}

/// The requests' end of reading ahead. It only takes notes, so that no request waits for it.
pub struct ReadAhead {
    misses: SyncSender<Cell>,
    recent: Arc<RecentSnapshots>,
    pending: Arc<PendingReads>,
}

/// The thread that follows the misses. It ends when its [`ReadAhead`] is dropped.
struct MissFollower {
    recent: Arc<RecentSnapshots>,
    pending: Arc<PendingReads>,
    files: Arc<Files>,
    kernel: Arc<OnceLock<Box<dyn Kernel>>>,
}

impl ReadAhead {
    pub fn new(files: Arc<Files>, kernel: Arc<OnceLock<Box<dyn Kernel>>>, daemon_threads: Arc<DaemonThreads>) -> Self {
        let ((misses, missed), recent) = (sync_channel(MAX_MISSES), Arc::<RecentSnapshots>::default());
        let pending = Arc::<PendingReads>::default();
        let follower = MissFollower { recent: recent.clone(), pending: pending.clone(), files, kernel };
        // Without the thread, reads are only slower.
        let _ = std::thread::Builder::new().name("read-ahead".into()).spawn(move || {
            daemon_threads.join();
            follow(&follower, &missed);
        });
        Self { misses, recent, pending }
    }

    /// Records that a read has arrived. Drop the result once the read is answered.
    pub fn begin_read(&self, inode: u64) -> PendingRead {
        *self.pending.lock().entry(inode).or_default() += 1;
        PendingRead { all: self.pending.clone(), inode }
    }

    /// Records that a snapshot is in use. A read names only an inode, so its member is looked for in these.
    pub fn note_snapshot(&self, snapshot: &Arc<Snapshot>) {
        let (mut recent, noted) = (self.recent.lock(), Arc::downgrade(snapshot));
        if !recent.last().is_some_and(|last| last.ptr_eq(&noted)) {
            recent.retain(|other| other.strong_count() > 0 && !other.ptr_eq(&noted));
            recent.push(noted);
            let excess = recent.len().saturating_sub(MAX_SNAPSHOTS);
            recent.drain(..excess);
        }
    }

    /// Reports a read of a member's start. The report is dropped if the thread is far behind.
    pub fn note_miss(&self, member: &Member) {
        let _ = self.misses.try_send(member.cell.clone());
    }
}

impl MissFollower {
    /// The newest snapshot that has the member, and its position there by path.
    fn locate(&self, missed: &Cell) -> Option<(Arc<Snapshot>, u64)> {
        let recent: Vec<_> = self.recent.lock().iter().rev().filter_map(Weak::upgrade).collect();
        recent.into_iter().find_map(|snapshot| {
            let found = snapshot.orders().by_path.find(missed.key()).ok()??;
            (found.slot().object == missed.slot().object).then_some((snapshot, found.position))
        })
    }
}

/// The misses that continued no reader's order, since reading last paused.
#[derive(Default)]
struct RandomReads {
    count: u64,
    /// The blocks that were offered for them, each by its snapshot's serial and its first position.
    blocks: HashSet<(u64, usize)>,
}

/// Members that are to be offered, by their positions in one order.
struct DueOffer {
    snapshot: Arc<Snapshot>,
    order: Order,
    positions: Range<usize>,
}

/// What the misses so far say of the members that will be read next.
#[derive(Default)]
struct Forecast {
    readers: Vec<OrderlyReader>,
    random_reads: RandomReads,
    due: VecDeque<DueOffer>,
}

/// Offers the kernel the members that are likely to be read next. Before each offer it takes in all new misses, so
/// that on a busy machine it does not fall behind and offer what has been read meanwhile.
fn follow(follower: &MissFollower, misses: &Receiver<Cell>) {
    let (mut forecast, mut last_busy) = (Forecast::default(), Instant::now());
    let mut offered = HashSet::new();
    while let Ok(first) = misses.recv() {
        if last_busy.elapsed() >= RANDOM_READS_PAUSE {
            // The kernel may have dropped what it was offered before.
            (forecast.random_reads, offered) = Default::default();
        }
        forecast.note(follower, &first);
        while let Some(DueOffer { snapshot, order, positions }) = forecast.due.pop_front() {
            if offered.len() >= REMEMBERED_OFFERS {
                offered.clear();
            }
            let cells = table_of(&snapshot, order).cells(positions.start as u64..positions.end as u64).flatten();
            cells.for_each(|cell| offer(follower, &snapshot, cell, &mut offered));
            misses.try_iter().take(MAX_MISSES).for_each(|missed| forecast.note(follower, &missed));
        }
        last_busy = Instant::now();
    }
}

impl Forecast {
    fn note(&mut self, follower: &MissFollower, missed: &Cell) {
        let Some((snapshot, by_path)) = follower.locate(missed) else { return };
        let orders = snapshot.orders();
        let listed = if orders.listing == orders.by_path { None } else { position_near(&orders.listing, missed) };
        let in_listing = if orders.listing == orders.by_path { Some(by_path) } else { listed };
        let block = in_listing.map(|position| block_around(&snapshot, position as usize));
        // A miss in a block that was offered is taken to have raced with the offer, and is ignored.
        if block.as_ref().is_some_and(|block| self.random_reads.blocks.contains(&(snapshot.serial, block.start))) {
            return;
        }
        let mut is_random = true;
        for (order, position) in [(Order::Listing, listed), (Order::Name, Some(by_path))] {
            let (Some(miss), len_at) = (position.map(|it| it as usize), len_in(table_of(&snapshot, order))) else {
                continue;
            };
            let Some(positions) = advance(&mut self.readers, snapshot.serial, order, miss, len_at) else { continue };
            is_random = false;
            let is_overtaken = |due: &&mut DueOffer| {
                (due.snapshot.serial, due.order) == (snapshot.serial, order) && due.positions.contains(&miss)
            };
            self.due.iter_mut().filter(is_overtaken).for_each(|due| due.positions.start = miss + 1);
            self.add(&snapshot, order, positions);
        }
        self.random_reads.count += u64::from(is_random);
        // Fetching is costly, so a remote's members are offered only to a reader that goes in order.
        let wants_most =
            self.random_reads.count >= MIN_RANDOM_READS.max(orders.listing.len() / 256) && !snapshot.is_remote();
        if let Some(block) = block.filter(|_| is_random && wants_most)
            && self.add(&snapshot, Order::Listing, block.clone())
        {
            self.random_reads.blocks.insert((snapshot.serial, block.start));
        }
    }

    /// False if there is nothing to offer, or too much is due already.
    fn add(&mut self, snapshot: &Arc<Snapshot>, order: Order, positions: Range<usize>) -> bool {
        let is_added = !positions.is_empty() && self.due.len() < MAX_MISSES;
        self.due.extend(is_added.then(|| DueOffer { snapshot: snapshot.clone(), order, positions }));
        is_added
    }
}

/// The block of the listing that a position is in. Blocks have fewer members where members are large.
fn block_around(snapshot: &Snapshot, position: usize) -> Range<usize> {
    let (members, bytes) = snapshot.size();
    let len = (WINDOW_BYTES / (bytes / members.max(1)).max(1)).clamp(1, MAX_BLOCK_SIZE) as usize;
    position / len * len..(position / len + 1) * len
}

fn table_of(snapshot: &Snapshot, order: Order) -> &Table<Row> {
    match order {
        Order::Listing => &snapshot.orders().listing,
        Order::Name => &snapshot.orders().by_path,
    }
}

/// Gives the length of the member at a position.
fn len_in(table: &Table<Row>) -> impl Fn(usize) -> u64 {
    |position| table.cell(position as u64).and_then(|cell| cell.ok()?.slot().object).map_or(0, |object| object.len)
}

/// Where a member is in a table that is not sorted, given where it was when it was listed.
fn position_near(table: &Table<Row>, missed: &Cell) -> Option<u64> {
    let was = missed.position;
    let nearby = table.cells(was..was + MAX_DRIFT).chain(table.cells(was.saturating_sub(MAX_DRIFT)..was));
    nearby.flatten().find(|cell| cell.key() == missed.key()).map(|cell| cell.position)
}

/// Puts a member's bytes in the page cache, if it is small, the kernel knows its inode, and nobody is reading it.
fn offer(follower: &MissFollower, snapshot: &Snapshot, cell: Cell, offered: &mut HashSet<u64>) {
    // A failure is ignored here: the reader's own read will meet it and log it.
    if let Ok(Some(member)) = snapshot.member(cell)
        && let len @ 1..=MAX_MEMBER_SIZE = member.document.content.len()
        && let Some(inode) = follower.files.number(member.identity())
        && offered.insert(inode)
        && let Some(kernel) = follower.kernel.get()
        && let Ok([bytes]) = member.document.read_pieces(snapshot.store(), 0, len as usize).as_deref()
        && !follower.pending.lock().contains_key(&inode)
    {
        kernel.offer(inode, 0, bytes);
    }
}
