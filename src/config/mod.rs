//! The configuration file, from its bytes to validated values.

mod base;
mod definition;
mod filters;
mod load;
mod names;
mod resolvers;
mod settings;
mod table;
#[cfg(test)]
mod tests;

pub use base::{base_url, directory_url};
pub use definition::Definition;
pub use load::Sources;
pub use names::{check_name, may_be_id, no_such_collection};
pub use resolvers::ResolverCommand;
pub use settings::Config;
