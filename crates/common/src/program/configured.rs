//! The commands that a configuration names, for resolvers and filters.

use std::path::Path;
use std::process::Command;

/// A command that runs in `directory`. `words` are the program and its arguments. A program whose name has a `/` is
/// relative to `directory`, and any other is looked up in `PATH`.
pub fn configured_command(words: &[String], directory: &Path) -> Command {
    let program = words.first().map_or("", String::as_str);
    let mut command = Command::new(if program.contains('/') { directory.join(program) } else { program.into() });
    command.args(words.iter().skip(1)).current_dir(directory);
    command
}
