//! Man pages and shell completions, made from the command line's own definition.

use std::path::Path;

use clap_complete::Shell;
use collectionfs_common::error::{IoContext, Result};

use super::commands::Arguments;
use super::output::Out;

pub fn completions(shell: Shell, out: &mut Out) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::definition(), "collectionfs", &mut script);
    out.bytes(&script)
}

pub fn man_pages(directory: &Path) -> Result<()> {
    let write = || clap_mangen::generate_to(Arguments::definition(), directory);
    std::fs::create_dir_all(directory).and_then(|()| write()).cannot("write man pages to", directory)
}
