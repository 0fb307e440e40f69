//! Datatypes: RELAX NG's own two, those of XSD 1.0 with their facets, and those of DTD Compatibility.

mod builtin;
mod decimal;
mod regex;
mod time;
mod unicode;
mod uri;

use std::cmp::Ordering;
use std::fmt::{self, Display};

use builtin::Builtin;
pub use builtin::Context;
pub(crate) use builtin::Value;
pub use regex::Regex;
pub(crate) use unicode::is_mark;
pub(crate) use uri::check_library;
pub use uri::is_uri;

use crate::chars::trim;

/// The library of XSD's datatypes.
pub const XSD_LIBRARY: &str = "http://www.w3.org/2001/XMLSchema-datatypes";
const COMPATIBILITY_LIBRARY: &str = "http://relaxng.org/ns/compatibility/datatypes/1.0";

/// What an attribute's value is to the check of ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum IdType {
    Id,
    IdRef,
    IdRefs,
}

#[derive(Debug)]
enum Facet {
    Pattern(Regex),
    /// Each of these has a limit, and the orders in which a value may stand to it.
    Length(usize, fn(Ordering) -> bool),
    Bound(Value<'static>, fn(Ordering) -> bool),
    TotalDigits(usize),
    FractionDigits(usize),
}

/// A built-in type with some facets. It is shown as in "an xsd:int with minInclusive `1`".
#[derive(Debug)]
pub struct Datatype {
    base: Builtin,
    facets: Vec<Facet>,
    pub(crate) id_type: Option<IdType>,
    description: String,
}

impl Datatype {
    /// The type of this name in a library, with these parameters.
    pub fn new(library: &str, name: &str, params: &[(String, String)], context: &dyn Context) -> Result<Self, String> {
        let (is_known, article, names) = match library {
            "" => {
                (matches!(name, "string" | "token"), "a ", "RELAX NG's own datatypes, which are `string` and `token`")
            }
            XSD_LIBRARY => (true, "an xsd:", "XSD's datatypes"),
            COMPATIBILITY_LIBRARY => (name.starts_with("ID"), "an ", "the datatypes of DTD Compatibility"),
            _ => return Err(format!("the datatype library `{library}` is not supported; XSD's is `{XSD_LIBRARY}`")),
        };
        let base = Builtin::named(name).filter(|_| is_known).ok_or_else(|| format!("`{name}` is none of {names}"))?;
        let id_type = match name {
            "ID" => Some(IdType::Id),
            "IDREF" => Some(IdType::IdRef),
            "IDREFS" => Some(IdType::IdRefs),
            _ => None,
        };
        let mut datatype = Self { base, facets: Vec::new(), id_type, description: format!("{article}{name}") };
        for (index, (param, value)) in params.iter().enumerate() {
            if library != XSD_LIBRARY {
                return Err(format!("`{name}` takes no parameters, unless it is XSD's"));
            }
            let facet = datatype.facet(param, value, context);
            datatype.facets.push(facet.map_err(|why| format!("the parameter `{param}` of `{name}` {why}"))?);
            datatype.description += &format!(" {} {param} `{value}`", if index == 0 { "with" } else { "and" });
        }
        Ok(datatype)
    }

    fn facet(&self, name: &str, text: &str, context: &dyn Context) -> Result<Facet, String> {
        let count = |least: i128| match Builtin::Integer(least, i128::MAX).parse(trim(text).into(), context) {
            Some(Value::Decimal(number)) => Ok(number.saturated().try_into().unwrap_or(usize::MAX)),
            _ => Err(format!("must be a whole number from {least} up, not `{text}`")),
        };
        let bound = || {
            let value = self.base.parse(trim(text).to_owned().into(), context);
            value.ok_or_else(|| format!("must be a value of that type, not `{text}`"))
        };
        Ok(match name {
            "pattern" => Facet::Pattern(Regex::new(text).map_err(|why| format!("is wrong: in `{text}`, {why}"))?),
            "length" if self.base.has_length() => Facet::Length(count(0)?, Ordering::is_eq),
            "minLength" if self.base.has_length() => Facet::Length(count(0)?, Ordering::is_ge),
            "maxLength" if self.base.has_length() => Facet::Length(count(0)?, Ordering::is_le),
            "minInclusive" if self.base.is_ordered() => Facet::Bound(bound()?, Ordering::is_ge),
            "minExclusive" if self.base.is_ordered() => Facet::Bound(bound()?, Ordering::is_gt),
            "maxInclusive" if self.base.is_ordered() => Facet::Bound(bound()?, Ordering::is_le),
            "maxExclusive" if self.base.is_ordered() => Facet::Bound(bound()?, Ordering::is_lt),
            "totalDigits" if self.base.is_decimal() => Facet::TotalDigits(count(1)?),
            "fractionDigits" if self.base.is_decimal() => Facet::FractionDigits(count(0)?),
            "enumeration" => return Err("is not allowed in RELAX NG; write a choice of values".to_owned()),
            "whiteSpace" => return Err("is not allowed in RELAX NG".to_owned()),
            _ => return Err("does not exist".to_owned()),
        })
    }

    /// Whether the text is a value of this type.
    pub fn allows(&self, text: &str, context: &dyn Context) -> bool {
        if self.allows_everything() {
            return true;
        }
        let text = self.base.normalize(text);
        let Some(value) = self.base.parse((&*text).into(), context) else { return false };
        self.facets.iter().all(|facet| match (facet, &value) {
            (Facet::Pattern(regex), _) => regex.matches(&text),
            (Facet::Length(limit, fits), _) => self.base.length(&value).is_none_or(|length| fits(length.cmp(limit))),
            (Facet::Bound(limit, fits), _) => value.compare(limit).is_some_and(fits),
            (Facet::TotalDigits(limit), Value::Decimal(number)) => number.total_digits() <= *limit,
            (Facet::FractionDigits(limit), Value::Decimal(number)) => number.fraction_digits() <= *limit,
            (Facet::TotalDigits(_) | Facet::FractionDigits(_), _) => false,
        })
    }

    pub(crate) fn allows_everything(&self) -> bool {
        self.facets.is_empty() && matches!(self.base, Builtin::String | Builtin::NormalizedString | Builtin::Token)
    }

    /// What the text means, whatever the facets say.
    pub(crate) fn value<'a>(&self, text: &'a str, context: &dyn Context) -> Option<Value<'a>> {
        self.base.parse(self.base.normalize(text), context)
    }

    pub(crate) fn owned_value(&self, text: &str, context: &dyn Context) -> Option<Value<'static>> {
        self.base.parse(self.base.normalize(text).into_owned().into(), context)
    }
}

impl Display for Datatype {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.description)
    }
}
