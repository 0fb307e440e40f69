//! Names as numbers, and sets of names.

use std::rc::Rc;

use hashbrown::HashMap;

use crate::chars::XML_NAMESPACE;

/// The number of every namespace and every local name that the schema does not mention. They all behave alike.
const OTHER: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name {
    pub namespace: u32,
    pub local: u32,
}

/// The namespaces and local names of a schema.
#[derive(Debug, Default)]
pub struct Names {
    numbers: HashMap<Rc<str>, u32>,
    texts: Vec<Rc<str>>,
    /// The number of the empty text, which is the namespace of most attributes.
    empty: Option<u32>,
}

impl Names {
    pub fn intern(&mut self, text: &str) -> u32 {
        if let Some(number) = self.numbers.get(text) {
            return *number;
        }
        let (text, number) = (Rc::<str>::from(text), self.texts.len() as u32);
        self.empty = self.empty.or(text.is_empty().then_some(number));
        self.texts.push(text.clone());
        self.numbers.insert(text, number);
        number
    }

    pub fn find(&self, namespace: &str, local: &str) -> Name {
        let number =
            |text: &str| if text.is_empty() { self.empty } else { self.numbers.get(text).copied() }.unwrap_or(OTHER);
        Name { namespace: number(namespace), local: number(local) }
    }

    pub fn text(&self, number: u32) -> &str {
        self.texts.get(number as usize).map_or("", |text| text)
    }

    /// A name in backquotes, for a message. A wildcard's sample is shown as `*`.
    pub fn show(&self, name: Name) -> String {
        let prefix = if self.text(name.namespace) == XML_NAMESPACE { "xml:" } else { "" };
        format!("`{prefix}{}`", if name.local == OTHER { "*" } else { self.text(name.local) })
    }
}

/// A name class is a choice of these.
#[derive(Debug)]
pub enum Alternative {
    Name(Name),
    /// Any name in a namespace, with exceptions.
    Namespace(u32, NameClass),
    Any(NameClass),
}

#[derive(Debug, Default)]
pub struct NameClass(pub Vec<Alternative>);

impl NameClass {
    pub fn contains(&self, name: Name) -> bool {
        self.specificity(name).is_some()
    }

    /// How exactly the class names `name`: 2 by itself, 1 by its namespace, and 0 by `anyName`. `None` if it does not.
    pub fn specificity(&self, name: Name) -> Option<u8> {
        let ranks = self.0.iter().filter_map(|alternative| match alternative {
            Alternative::Name(own) => (*own == name).then_some(2),
            Alternative::Namespace(own, except) => (*own == name.namespace && !except.contains(name)).then_some(1),
            Alternative::Any(except) => (!except.contains(name)).then_some(0),
        });
        ranks.max()
    }

    pub fn only_name(&self) -> Option<Name> {
        if let [Alternative::Name(name)] = self.0[..] { Some(name) } else { None }
    }

    pub fn has_wildcard(&self) -> bool {
        self.0.iter().any(|alternative| !matches!(alternative, Alternative::Name(_)))
    }

    /// A name that is in both classes.
    pub fn overlap(&self, other: &Self) -> Option<Name> {
        let mut samples = Vec::new();
        self.add_samples(&mut samples);
        other.add_samples(&mut samples);
        samples.into_iter().find(|name| self.contains(*name) && other.contains(*name))
    }

    /// One name for each case that the class tells apart.
    fn add_samples(&self, samples: &mut Vec<Name>) {
        for alternative in &self.0 {
            let (sample, except) = match alternative {
                Alternative::Name(name) => (*name, None),
                Alternative::Namespace(own, except) => (Name { namespace: *own, local: OTHER }, Some(except)),
                Alternative::Any(except) => (Name { namespace: OTHER, local: OTHER }, Some(except)),
            };
            samples.push(sample);
            except.into_iter().for_each(|except| except.add_samples(samples));
        }
    }
}
