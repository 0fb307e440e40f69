//! The parameters of an abstract pattern, which are replaced in the text of its expressions.

use collectionfs_common::error::Diagnostic;

use crate::validate::schematron::source::Source;
use crate::xml_names::is_name_char;

/// Each name with its value. The first of a name counts.
#[derive(Clone, Default)]
pub struct Parameters<'a>(Vec<(&'a str, &'a str)>);

impl<'a> Parameters<'a> {
    /// Those that `instance` gives, and the defaults of the abstract pattern `body`.
    pub fn new(instance: &'a Source, body: &'a Source) -> Result<Self, Diagnostic> {
        let given = instance.all("param").map(|param| Ok((param.required("name")?, param.required("value")?)));
        let defaults = body.all("param").filter_map(|param| param.token("name").zip(param.token("value")));
        given.chain(defaults.map(Ok)).collect::<Result<_, _>>().map(Self)
    }

    /// Only whole names are replaced, so that `$item` leaves `$items` alone.
    pub fn substitute(&self, text: &str) -> String {
        let mut pieces = text.split('$');
        let mut result = pieces.next().unwrap_or_default().to_owned();
        for piece in pieces {
            let (name, rest) = piece.split_at(piece.find(|next| !is_name_char(next)).unwrap_or(piece.len()));
            match self.0.iter().find(|(known, _)| *known == name) {
                Some((_, value)) => result.extend([value, rest]),
                None => result.extend(["$", piece]),
            }
        }
        result
    }
}
