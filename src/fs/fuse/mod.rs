//! The adapter between the kernel's FUSE protocol and [`Filesystem`](super::Filesystem). No other module names `fuser`.

mod convert;
mod device;
mod handover;
mod mount;
#[cfg(feature = "cli")]
mod orphan;
mod replies;
mod requests;

pub use handover::{Handover, Handshake};
pub use mount::{FuseSession, MountSettings, SUBTYPE};
#[cfg(feature = "cli")]
pub use orphan::refuse_requests;
