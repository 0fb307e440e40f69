//! Relative references, which keep this machine's paths out of served documents.

use url::{Position, Url};

/// The shortest path from `base` to `target`, or all of `target` if it is on another host.
///
/// `Url::make_relative` gives wrong answers for equal file names and for colons.
pub fn relative(base: &Url, target: &Url) -> String {
    let same_origin = base[..Position::BeforePath] == target[..Position::BeforePath];
    let (Some(from), Some(to), true) = (base.path_segments(), target.path_segments(), same_origin) else {
        return target.to_string();
    };
    let (from, to): (Vec<&str>, Vec<&str>) = (from.collect(), to.collect());
    let (from_directories, to_directories) = (&from[..from.len() - 1], &to[..to.len() - 1]);
    let shared = from_directories.iter().zip(to_directories).take_while(|(a, b)| a == b).count();
    let path = "../".repeat(from_directories.len() - shared) + &to[shared..].join("/");
    let is_ambiguous = path.split('/').next().is_some_and(|first| first.is_empty() || first.contains(':'));
    format!("{}{path}{}", if is_ambiguous { "./" } else { "" }, &target[Position::AfterPath..])
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(collectionfs_testing::seeded(1024))]

        #[test]
        fn it_resolves_back_and_names_nothing_shared(from in "((a|b|xy:z)/){0,3}(a|b)?", to in "((a|b|xy:z)/){0,3}(a|xy:z)?") {
            let [base, target] = [from, to].map(|path| Url::parse(&format!("file:///secret/{path}")).unwrap());
            let reference = relative(&base, &target);
            prop_assert!(!reference.contains("secret"));
            prop_assert_eq!(base.join(&reference).unwrap(), target);
        }
    }
}
