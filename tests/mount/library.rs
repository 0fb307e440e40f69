//! A program that mounts through the library, controlled from outside.

use std::io::Read;

use collectionfs::{Context, ErrorKind, Listing, Request, Resolver, Result};

use crate::noise;
use crate::support::Sandbox;

struct Names(&'static [&'static str]);

impl Resolver for Names {
    fn resolve(&self, _: &Request<'_>, listing: &mut Listing<'_>) -> Result<()> {
        self.0.iter().try_for_each(|name| listing.add_bytes(name, noise(name, 3 << 20)))
    }
}

#[test]
fn a_context_is_served_until_it_is_unmounted_and_cannot_be_changed() {
    let sandbox = Sandbox::new();
    let builder = Context::builder().resolver("good", Names(&["a", "b"])).resolver("bad", Names(&["../up"]));
    let context =
        builder.collection("c", "good:").default_collection("c").store(sandbox.path("store")).build().unwrap();
    assert_eq!(context.collection(Some("bad:")).unwrap_err().kind(), ErrorKind::Unavailable);
    let (items, mut streamed) = (context.collection(None).unwrap(), Vec::new());
    items[1].reader().read_to_end(&mut streamed).unwrap();
    assert!(streamed == noise("b", 3 << 20) && items[1].uri().is_none());
    sandbox.write("expected", streamed);

    for _ in 0..2 {
        let mount = context.mount(sandbox.path("mnt")).unwrap();
        assert_eq!(context.mount(sandbox.path("second")).err().unwrap().kind(), ErrorKind::Usage);
        let serving = std::thread::spawn(|| mount.wait());
        sandbox.script(
            "cmp mnt/.default/b expected; refused 'never change' collectionfs refresh mnt/c; collectionfs unmount mnt",
        );
        serving.join().unwrap().unwrap();
        assert!(sandbox.mounts().is_empty());
    }
}
