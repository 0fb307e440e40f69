//! Running other programs.

mod running;
mod transcript;
mod warden;

pub use running::Running;
pub use transcript::Transcript;
pub use warden::Warden;
