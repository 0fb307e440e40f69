//! Links the system's libxml2.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if let Err(error) = pkg_config::Config::new().atleast_version("2.9.11").probe("libxml-2.0") {
        eprintln!("{error}");
        println!(
            "cargo::error=libxml2 2.9.11 or later was not found; install pkg-config and libxml2-dev \
             (libxml2-devel on Fedora)"
        );
    }
}
