//! Counting the kernel's references to an inode.
//!
//! A daemon that takes over a mount learns which inodes the kernel may know, but not how often each was looked up. So
//! it asks the kernel about such an inode, at first and after each `FORGET`. It lets go only when two answers in a row
//! are no, since at the time of one the reply to a lookup may still be on its way.

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Lookups(u32);

impl Lookups {
    pub const NONE: Self = Self(0);
    /// A count that has overflowed stays, so that the inode is never forgotten.
    pub const FOREVER: Self = Self(u32::MAX);
    /// The inode is inherited, and the kernel has it.
    const CONFIRMED: Self = Self(u32::MAX - 1);
    /// The inode is inherited, and the kernel must be asked.
    pub const DOUBTFUL: Self = Self(u32::MAX - 2);
    /// The inode is inherited, and the kernel is being asked or has said no once.
    const ASKED: Self = Self(u32::MAX - 3);

    pub fn is_inherited(self) -> bool {
        matches!(self, Self::CONFIRMED | Self::DOUBTFUL | Self::ASKED)
    }

    pub fn plus(self, count: u32) -> Self {
        match Self(self.0.saturating_add(count)) {
            _ if count == 0 => self,
            _ if self.is_inherited() => Self::CONFIRMED,
            sum if sum.is_inherited() => Self::FOREVER,
            sum => sum,
        }
    }

    pub fn minus(self, count: u64) -> Self {
        match self {
            Self::FOREVER => self,
            _ if self.is_inherited() => Self::DOUBTFUL,
            Self(own) => Self(u64::from(own).saturating_sub(count) as u32),
        }
    }

    /// If the kernel is to be asked: the count meanwhile, and whether this is the second time.
    pub fn before_asking(self) -> Option<(Self, bool)> {
        matches!(self, Self::DOUBTFUL | Self::ASKED).then_some((Self::ASKED, self == Self::ASKED))
    }

    /// The count once the kernel has answered. A lookup or a `FORGET` meanwhile makes the answer void.
    pub fn after_asking(self, is_known: bool, is_second_time: bool) -> Self {
        match self {
            Self::ASKED if is_known => Self::CONFIRMED,
            Self::ASKED if is_second_time => Self::NONE,
            _ => self,
        }
    }
}
