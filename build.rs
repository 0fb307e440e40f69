//! Links the system's libxml2.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(libxml2_limits_amplification)");
    match pkg_config::Config::new().atleast_version("2.9.11").probe("libxml-2.0") {
        Ok(library) => {
            let version: Vec<u32> = library.version.split('.').map_while(|part| part.parse().ok()).collect();
            if version.as_slice() >= [2, 12].as_slice() {
                println!("cargo::rustc-cfg=libxml2_limits_amplification");
            }
        }
        Err(error) => {
            eprintln!("{error}");
            println!(
                "cargo::error=libxml2 2.9.11 or later was not found; install pkg-config and libxml2-dev \
                 (libxml2-devel on Fedora)"
            );
        }
    }
}
