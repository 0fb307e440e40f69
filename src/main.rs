//! The `collectionfs` program.

fn main() -> std::process::ExitCode {
    collectionfs::run_program()
}
