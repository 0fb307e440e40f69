//! Mounts a collection that no file holds: multiplication tables, from a custom resolver.
//!
//! ```sh
//! cargo run --example custom_resolver /tmp/tables &
//! cat /tmp/tables/times/07.xml
//! collectionfs unmount /tmp/tables
//! ```

use collectionfs::{Context, Error, ErrorKind, Listing, Request, Resolver, Result};

/// Serves `tables:N`, the tables from 1 to N.
struct Tables;

impl Resolver for Tables {
    fn resolve(&self, request: &Request<'_>, listing: &mut Listing<'_>) -> Result<()> {
        let uri = request.uri();
        let last = uri.split([':', '?']).nth(1).and_then(|number| number.parse::<u32>().ok());
        let last = last.ok_or_else(|| Error::new(ErrorKind::Unavailable, format!("{uri}: expected `tables:N`")))?;
        for factor in 1..=u64::from(last) {
            let rows: String =
                (1..=10).map(|by| format!("  <product by=\"{by}\">{}</product>\n", factor * by)).collect();
            listing.add_bytes(&format!("{factor:02}.xml"), format!("<table of=\"{factor}\">\n{rows}</table>\n"))?;
        }
        Ok(())
    }
}

fn main() -> Result<()> {
    let usage = || Error::new(ErrorKind::Usage, "usage: custom_resolver MOUNTPOINT");
    let mountpoint = std::env::args_os().nth(1).ok_or_else(usage)?;
    let context = Context::builder()
        .resolver("tables", Tables)
        .collection("times", "tables:12")
        .default_collection("times")
        .build()?;

    let mount = context.mount(&mountpoint)?;
    println!("serving {} tables in {}", context.collection(None)?.len(), mountpoint.display());
    mount.wait()
}
