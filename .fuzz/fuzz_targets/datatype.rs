//! The name of an XSD datatype, then the name and the value of a parameter, then a value, each on its own line.

#![no_main]

use collectionfs_relaxng::datatypes::{Context, Datatype, XSD_LIBRARY};

struct Anything;

impl Context for Anything {
    fn namespace(&self, _: &str) -> Option<&str> {
        Some("")
    }

    fn is_unparsed_entity(&self, _: &str) -> bool {
        true
    }
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let [name, param, limit, value] = text.splitn(4, '\n').collect::<Vec<_>>()[..]
        && let Ok(datatype) = Datatype::new(XSD_LIBRARY, name, &[(param.into(), limit.into())], &Anything)
    {
        datatype.allows(value, &Anything);
        assert!(!param.ends_with("Inclusive") || datatype.allows(limit, &Anything));
    }
});
