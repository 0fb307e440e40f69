//! Reads an `xi:include` element, and refuses a malformed one.

use std::rc::Rc;

use collectionfs_common::uri::redact;
use url::Url;

use crate::reference;
use crate::tree::{Element, elements};
use crate::xml_names::XINCLUDE_NAMESPACE;

pub enum Parse<'a> {
    Xml { pointer: Option<&'a str> },
    Text { encoding: Option<&'a str> },
}

pub struct Directive<'a> {
    /// `None` for the document that it stands in.
    pub url: Option<Url>,
    pub parse: Parse<'a>,
    pub fallback: Option<&'a Rc<Element>>,
}

impl<'a> Directive<'a> {
    pub fn read(include: &'a Element, base: &Url) -> Result<Self, String> {
        let attribute = |name| include.tag.attribute("", name);
        let (href, pointer) = (attribute("href").unwrap_or_default(), attribute("xpointer"));
        let parse = match (attribute("parse").unwrap_or("xml"), pointer) {
            ("xml", None) if attribute("href").is_none() => return Err("an include needs `href` or `xpointer`".into()),
            ("xml", _) => Parse::Xml { pointer },
            ("text", None) => Parse::Text { encoding: attribute("encoding") },
            ("text", Some(_)) => return Err("an include with `parse=\"text\"` cannot have an `xpointer`".into()),
            (other, _) => return Err(format!("`parse=\"{other}\"` is not valid; use xml or text")),
        };
        for header in ["accept", "accept-language"] {
            if attribute(header).is_some_and(|value| value.chars().any(|c| !matches!(c, ' '..='~'))) {
                return Err(format!("`{header}` may hold only printable ASCII"));
            }
        }
        let url = (!href.is_empty()).then(|| resolve(href, base)).transpose()?;
        Ok(Self { url, parse, fallback: fallback(include)? })
    }
}

fn resolve(href: &str, base: &Url) -> Result<Url, String> {
    if href.contains('#') {
        return Err(format!(
            "`href=\"{}\"` has a fragment; put that in `xpointer`, or write `#` as `%23`",
            redact(href)
        ));
    }
    reference::resolve(href, base)
}

fn fallback(include: &Element) -> Result<Option<&Rc<Element>>, String> {
    let mut ours = elements(&include.children).filter(|child| child.tag.name.namespace == XINCLUDE_NAMESPACE);
    match (ours.next(), ours.next()) {
        (first, None) if first.is_none_or(|child| child.tag.name.local == "fallback") => Ok(first),
        _ => Err("an include may hold one `fallback`, and no other XInclude element".into()),
    }
}
