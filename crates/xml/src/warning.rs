//! Warnings about a member that is served although some of its processing was skipped or guessed.

use serde::{Deserialize, Serialize};

/// A kind of warning. These have no position, and many members may share one, so they are counted and printed once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Warning {
    SkippedDtd,
    SkippedCatalog,
    SkippedSchema,
    AmbiguousSchema,
    NotTakenForXml,
    NoSchema,
    NothingDeclared,
    ForeignModel,
    SkippedSchematron,
    UnavailableDocument,
    UncheckedIds,
    FallbackOutOfReach,
    FallbackUnsupported,
    IgnoredFragid,
    IgnoredAttribute,
    DraftXinclude,
    XmlAsHtml,
    GuessedEncoding,
    DoubtfulEncoding,
    InvalidRestriction,
}

impl Warning {
    /// Whether it matters only if the member is transformed, and not if it is served unchanged.
    pub fn is_about_parsing(self) -> bool {
        use Warning::*;
        matches!(
            self,
            SkippedDtd
                | SkippedCatalog
                | FallbackOutOfReach
                | FallbackUnsupported
                | IgnoredFragid
                | IgnoredAttribute
                | DraftXinclude
                | XmlAsHtml
                | GuessedEncoding
                | DoubtfulEncoding
        )
    }

    /// What happened, and its fix.
    pub fn message(self) -> &'static str {
        match self {
            Self::SkippedDtd => {
                "some or all of a DTD was skipped, so its default attributes and ids are missing; supply the file, \
                 permit it with `--allow`, or give a copy with `--map`"
            }
            Self::SkippedCatalog => {
                "an XML catalog was skipped; mend it, or take it out of `xml-catalogs` or `XML_CATALOG_FILES`"
            }
            Self::SkippedSchema => {
                "validation went without a schema, so what that declares was not checked; supply the file, or give a \
                 copy with `--map`"
            }
            Self::AmbiguousSchema => {
                "a content model of the XSD is ambiguous, which other validators may refuse; rewrite it so that each \
                 element can match in one way only"
            }
            Self::InvalidRestriction => {
                "a type of the XSD is not a valid restriction of its base type, which other validators may refuse; \
                 make it allow only what its base type allows"
            }
            Self::NotTakenForXml => {
                "a member was not validated, since its name and its first bytes do not show it to be XML; read every \
                 member as XML with `parser=xml`, or leave it out with `select`"
            }
            Self::NoSchema => {
                "`validation=lax` found no schema, so nothing was checked; give `schema`, or an `xsi:schemaLocation`, \
                 or an `<?xml-model?>` with `xml-model=yes`"
            }
            Self::NothingDeclared => {
                "`validation=lax` checked nothing, since the schema declares none of the elements; compare their \
                 namespace with its `targetNamespace`"
            }
            Self::ForeignModel => {
                "an `<?xml-model?>` that is not XSD, RELAX NG or Schematron was not obeyed; check a DTD with \
                 `dtd-validation=yes`, and run any other language as a filter"
            }
            Self::SkippedSchematron => {
                "Schematron rules were skipped; obey them with `schematron=yes`, or say `schematron=no`"
            }
            Self::UnavailableDocument => {
                "a Schematron rule asked for a document that cannot be used, so `doc-available()` was false"
            }
            Self::UncheckedIds => {
                "ids and references to them were not checked, since the grammar does not keep to RELAX NG DTD \
                 Compatibility; give each such attribute one type, or say `ids=no`"
            }
            Self::FallbackOutOfReach => {
                "an include's fallback was used because its file is out of reach; make the file readable, permit it \
                 with `--allow`, or give a copy with `--map`"
            }
            Self::FallbackUnsupported => {
                "an include's fallback was used because its pointer or encoding is not supported; point with an id, \
                 `element()` or XPath 1.0 in `xpointer()`, and name an encoding that browsers know"
            }
            Self::IgnoredFragid => {
                "an include's `fragid` is XInclude 1.1 and was ignored; use `xpointer` for XML, and a file of its own \
                 for a part of a text"
            }
            Self::IgnoredAttribute => {
                "an include has an attribute that only XInclude 1.1 passes on, and it was ignored; put it on the \
                 included element"
            }
            Self::DraftXinclude => {
                "an include in a draft's namespace was not expanded; use `http://www.w3.org/2001/XInclude`"
            }
            Self::XmlAsHtml => {
                "XHTML or other XML was read as HTML, in which `<title/>` does not close and CDATA is a comment; read \
                 it without `parser=html`, or leave it out with `select` or `exclude`"
            }
            Self::GuessedEncoding => {
                "a page that is not UTF-8 names no known encoding, so it was read as windows-1252; name one in a \
                 `meta` element, or with the option `encoding`"
            }
            Self::DoubtfulEncoding => {
                "a file was read in the encoding that it declares, but seems to be in another; correct its declaration"
            }
        }
    }
}
