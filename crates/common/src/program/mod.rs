//! Running other programs.

mod configured;
mod reaper;
mod running;
mod transcript;

pub use configured::configured_command;
pub use reaper::Reaper;
pub use running::Running;
pub use transcript::Transcript;
