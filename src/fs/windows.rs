//! Tells from its misses that a reader goes in order, and which members it will want next.
//!
//! A read that hits the page cache is never seen. So the first member of each window is left out,
//! and the miss on it says that the reader has come that far and the next window is due.

use std::ops::Range;

/// How far past what was offered a reader may miss and still count as in order.
const SLACK: usize = 4;
/// A window is the members that are offered at once. It doubles each time, up to `MAX_WINDOW_SIZE` or `WINDOW_BYTES`.
const FIRST_WINDOW: usize = 4;
const MAX_WINDOW_SIZE: usize = 256;
pub const WINDOW_BYTES: u64 = 4 << 20;
/// Larger members are not offered, since one round trip more makes no difference to them.
pub const MAX_MEMBER_SIZE: u64 = 256 << 10;
const MAX_READERS: usize = 32;

/// The orders in which programs commonly read: as `find` lists, or as a shell sorts.
#[derive(Clone, Copy, PartialEq)]
pub enum Order {
    Listing,
    Name,
}

/// Someone who seems to read one snapshot in one order. Positions are in that order.
pub struct OrderlyReader {
    /// The snapshot's serial.
    snapshot: u64,
    order: Order,
    last_miss: usize,
    /// A miss here or beyond calls for the next window.
    marker: usize,
    /// The first position that has not been offered.
    frontier: usize,
    /// The size of the last window, which is 0 until the second miss.
    window: usize,
}

/// Up to `most` positions from `start`, as far as their bytes are within the budget.
fn window(start: usize, most: usize, len_at: impl Fn(usize) -> u64) -> Range<usize> {
    let mut bytes = 0;
    let within_budget = (start..start + most).take_while(|&position| {
        bytes += len_at(position).min(MAX_MEMBER_SIZE);
        bytes <= WINDOW_BYTES
    });
    start..start + within_budget.count()
}

/// Credits a miss to the reader that was expected to make it, and gives the positions to offer now. If there is no such
/// reader, it starts one and gives `None`.
pub fn advance(
    readers: &mut Vec<OrderlyReader>,
    snapshot: u64,
    order: Order,
    miss: usize,
    len_at: impl Fn(usize) -> u64,
) -> Option<Range<usize>> {
    let expects = |reader: &OrderlyReader| {
        (reader.snapshot, reader.order) == (snapshot, order)
            && (reader.last_miss + 1..reader.frontier + SLACK).contains(&miss)
    };
    let Some(known) = readers.iter().rposition(expects) else {
        if readers.len() == MAX_READERS {
            // A reader with only one miss is the likeliest to be reading at random.
            readers.remove(readers[..MAX_READERS / 2].iter().position(|reader| reader.window == 0).unwrap_or(0));
        }
        readers.push(OrderlyReader { snapshot, order, last_miss: miss, marker: miss, frontier: miss + 1, window: 0 });
        return None;
    };
    readers[known..].rotate_left(1);
    let reader = readers.last_mut()?;
    reader.last_miss = miss;
    if miss < reader.marker {
        return Some(0..0);
    }
    reader.window = (reader.window * 2).clamp(FIRST_WINDOW, MAX_WINDOW_SIZE);
    let Range { start, end } = window(reader.frontier.max(miss + 1), reader.window, len_at);
    (reader.marker, reader.frontier) = (start, end);
    Some(start + 1..end)
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    /// The misses of a reader, and how many members were offered to it.
    fn simulate(reads: impl Iterator<Item = usize>) -> (usize, usize) {
        let (mut readers, mut cached, mut misses) = (Vec::new(), HashSet::new(), 0);
        for position in reads {
            if !cached.contains(&position) {
                misses += 1;
                cached.extend(advance(&mut readers, 1, Order::Listing, position, |_| 8000).unwrap_or_default());
            }
        }
        (misses, cached.len())
    }

    #[test]
    fn readers_in_order_seldom_miss() {
        assert!(simulate(0..20_000).0 < 100);
        let eight_at_once = (0..2500).flat_map(|step| (0..8).map(move |reader| reader * 2500 + step));
        assert!(simulate(eight_at_once).0 < 200);
    }

    #[test]
    fn little_is_offered_to_other_readers() {
        assert_eq!(simulate(7..8), (1, 0));
        assert!(simulate(0..10).1 < 30);
        assert_eq!(simulate((0..1000).map(|step| step * 7919 % 20_000)).1, 0);
    }
}
