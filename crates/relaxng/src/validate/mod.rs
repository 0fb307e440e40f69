//! Validates a document, event by event.

mod derivatives;
mod ids;
mod messages;
mod report;
mod validator;

pub use report::Report;
pub use validator::Validator;
