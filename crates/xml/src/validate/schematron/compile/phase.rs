//! Chooses the phase, which decides the patterns that are active.

use collectionfs_common::error::Diagnostic;
use collectionfs_common::text::one_line;
use collectionfs_common::uri::show_url;

use crate::validate::messages::alternatives;
use crate::validate::schematron::source::Source;

const ALL: &str = "#ALL";
const DEFAULT: &str = "#DEFAULT";

pub struct Phase<'a> {
    /// `None` if all patterns are active.
    pub source: Option<&'a Source>,
    /// Says that the schema lacks the phase that was asked for, so that this is its default one.
    pub missing: Option<String>,
}

impl<'a> Phase<'a> {
    pub fn choose(schema: &'a Source, wanted: Option<&str>) -> Result<Self, Diagnostic> {
        let find = |id| schema.all("phase").find(|phase| phase.token("id") == Some(id));
        let wanted = wanted.filter(|wanted| *wanted != DEFAULT);
        let missing = wanted.filter(|wanted| *wanted != ALL && find(wanted).is_none()).map(|wanted| {
            let ids = schema.all("phase").filter_map(|phase| phase.token("id")).chain([ALL]);
            let offered = alternatives(ids.map(|id| format!("`{id}`")).collect());
            format!("{} has no phase `{}`; choose {offered}", show_url(&schema.origin.file), one_line(wanted))
        });
        let source = match wanted.filter(|_| missing.is_none()).or(schema.token("defaultPhase")) {
            None | Some(ALL) => None,
            Some(id) => Some(find(id).ok_or_else(|| schema.origin.error(format_args!("no phase has the id `{id}`")))?),
        };
        if let Some(phase) = source {
            phase.allow_only(&["let", "active"])?;
            for active in phase.all("active") {
                let id = active.required("pattern")?;
                if !schema.all("pattern").any(|pattern| pattern.token("id") == Some(id)) {
                    return Err(active.origin.error(format_args!("no pattern has the id `{id}`")));
                }
            }
        }
        Ok(Self { source, missing })
    }

    pub fn activates(&self, pattern: &Source) -> bool {
        self.source.is_none_or(|phase| phase.all("active").any(|active| active.token("pattern") == pattern.token("id")))
    }
}
