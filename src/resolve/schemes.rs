//! The one table of built-in URI schemes.

use collectionfs_common::error::{Error, Result};
use collectionfs_common::text::one_line;
use url::Url;

use super::fetch::scan::MemberScheme;
use super::listing::resolver::{Listing, Request};
use super::member::href;
use super::sources::{archive, data, git, local, s3, web};

/// A built-in source: the function that lists a collection.
type ListSource = fn(&Request<'_>, &mut Listing<'_>) -> Result<()>;

/// Each scheme, with what lists a collection that has it, and what reaches a member that has it.
const SCHEMES: &[(&str, Option<ListSource>, Option<&MemberScheme>)] = &[
    ("file", Some(local::list), Some(&local::MEMBERS)),
    ("http", Some(web::list), Some(&web::MEMBERS)),
    ("https", Some(web::list), Some(&web::MEMBERS)),
    ("data", None, Some(&data::MEMBERS)),
    ("jar", None, Some(&archive::jar::MEMBERS)),
    ("s3", Some(s3::list), Some(&s3::MEMBERS)),
    ("git+file", Some(git::list), None),
    ("git+http", Some(git::list), None),
    ("git+https", Some(git::list), None),
    ("git+ssh", Some(git::list), None),
];

/// The built-in source that lists the collection at `url`.
pub fn source(url: &Url) -> Result<ListSource> {
    let scheme = url.scheme();
    SCHEMES.iter().find_map(|(name, source, _)| source.filter(|_| *name == scheme)).ok_or_else(|| {
        let fix = match scheme {
            "jar" => "give the archive's own URI, and choose entries with `?select=`".into(),
            "git" | "ssh" => "write a git repository as `git+file:`, `git+https:` or `git+ssh:`".into(),
            _ => format!("configure [resolvers.{scheme}], or start a relative path with `./`"),
        };
        Error::unavailable(format!("{}: no resolver serves the scheme `{scheme}:`; {fix}", one_line(&href::shown(url))))
    })
}

/// How a member with this scheme is named and reached.
pub fn members(scheme: &str) -> Result<&'static MemberScheme> {
    let known = || SCHEMES.iter().filter_map(|&(name, _, members)| Some((name, members?)));
    known().find_map(|(name, members)| (name == scheme).then_some(members)).ok_or_else(|| {
        let mut names: Vec<String> = known().map(|(name, _)| format!("`{name}:`")).collect();
        let last = names.pop().unwrap_or_default();
        let fix = format!("use a path, or {} or {last}", names.join(", "));
        Error::unavailable(format!("a member cannot have the scheme `{scheme}:`; {fix}"))
    })
}
