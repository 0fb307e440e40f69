//! Finds the mistakes among an element's children, so that each is one error and the other children are still checked.
//!
//! After a child that does not fit, `xsd-schema` stays where it was in the content model. If a required element is
//! missing, every later child is then an error too. So the children's names are matched here first. A child that does
//! not fit is either passed over, or the elements that are missing before it are made up.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet, VecDeque};

use xsd_schema::compiler::{SubstitutionGroupMap, build_substitution_group_map, compile_content_model_matcher};
use xsd_schema::validation::{CompiledContentModel, ContentValidatorState};
use xsd_schema::{ComplexTypeKey, NameId, NfaTerm, SchemaSet};

/// How many later children decide between two repairs.
const LOOKAHEAD: usize = 16;

/// A local name and a namespace.
pub type Name = (NameId, Option<NameId>);

/// How to go on at a child that does not fit, or at the end tag if that comes too early.
pub struct Repair {
    /// The child's index among the elements. For the end tag it is their number.
    pub index: usize,
    /// The elements after which the child would fit. If there are none, it is passed over.
    pub missing: Vec<Name>,
    /// What would have fitted. `None` if this only follows from an earlier mistake, and is no error of its own.
    pub expected: Option<Vec<Name>>,
}

/// The content models of one schema, each compiled when a document first needs it.
pub struct ContentModels {
    substitutions: SubstitutionGroupMap,
    starts: RefCell<HashMap<ComplexTypeKey, Option<ContentValidatorState>>>,
}

impl ContentModels {
    pub fn new(set: &SchemaSet) -> Self {
        Self { substitutions: build_substitution_group_map(set), starts: RefCell::default() }
    }

    /// The repairs that these children need, in order. `key` is their parent's type, or `None` if it allows no element.
    pub fn repairs(&self, set: &SchemaSet, key: Option<ComplexTypeKey>, children: &[Name]) -> Vec<Repair> {
        let compile = |key| {
            let matcher = compile_content_model_matcher(set, set.arenas.complex_types.get(key)?).ok()?;
            Some(ContentValidatorState::from_compiled(&CompiledContentModel::try_from_matcher(matcher).ok()?))
        };
        let start = match key {
            Some(key) => self.starts.borrow_mut().entry(key).or_insert_with(|| compile(key)).clone(),
            None => Some(ContentValidatorState::Empty),
        };
        let namespace = key.and_then(|key| set.arenas.complex_types.get(key)?.target_namespace);
        let model = start.map(|start| ContentModel { set, substitutions: &self.substitutions, namespace, start });
        model.map(|model| model.repairs(children)).unwrap_or_default()
    }
}

struct ContentModel<'a> {
    set: &'a SchemaSet,
    substitutions: &'a SubstitutionGroupMap,
    /// The type's target namespace, which its wildcards may exclude.
    namespace: Option<NameId>,
    start: ContentValidatorState,
}

impl ContentModel<'_> {
    fn repairs(&self, children: &[Name]) -> Vec<Repair> {
        let (mut state, mut repairs, mut passed_over) = (self.start.clone(), Vec::<Repair>::new(), HashSet::new());
        let follows_passed_over = |repairs: &[Repair], index| {
            repairs.last().is_some_and(|last| last.index + 1 == index && last.missing.is_empty())
        };
        for (index, &child) in children.iter().enumerate() {
            if self.advance(&mut state, child) {
                continue;
            }
            let (expected, rest) = (self.expected(&state), &children[index + 1..]);
            let insertion =
                self.insertion(&state, child).filter(|(_, after)| self.fit(after, rest) > self.fit(&state, rest));
            let missing = insertion.map_or_else(Vec::new, |(missing, after)| {
                state = after;
                missing
            });
            // A misspelt or misplaced element is also missing where it belongs, and puts those after it out of order.
            let is_consequence = missing.first().is_some_and(|first| passed_over.contains(first))
                || follows_passed_over(&repairs, index)
                    && (!missing.is_empty()
                        || children[index - 1] == child
                        || self.insertion(&self.start, child).is_some());
            if missing.is_empty() {
                passed_over.insert(child);
            }
            repairs.push(Repair { index, missing, expected: (!is_consequence).then_some(expected) });
        }
        if !state.is_complete() && !follows_passed_over(&repairs, children.len()) {
            let expected = self.expected(&state);
            if !expected.iter().any(|name| passed_over.contains(name)) {
                repairs.push(Repair { index: children.len(), missing: Vec::new(), expected: Some(expected) });
            }
        }
        repairs
    }

    /// Leaves the state as it is if the element does not fit.
    fn advance(&self, state: &mut ContentValidatorState, (local, namespace): Name) -> bool {
        let matched =
            state.try_advance_element(local, namespace, self.namespace, self.set.xsd_version, Some(self.substitutions));
        matches!(matched, Ok(Some(_)))
    }

    /// How many of the next children fit, with the end tag as one more.
    fn fit(&self, state: &ContentValidatorState, children: &[Name]) -> usize {
        let mut state = state.clone();
        let fitting = children.iter().take(LOOKAHEAD).take_while(|child| self.advance(&mut state, **child)).count();
        fitting + usize::from(fitting == children.len() && state.is_complete())
    }

    /// The fewest elements after which `child` fits, and the state after it. Each name is tried once.
    fn insertion(&self, state: &ContentValidatorState, child: Name) -> Option<(Vec<Name>, ContentValidatorState)> {
        let (mut queue, mut tried) = (VecDeque::from([(Vec::new(), state.clone())]), HashSet::new());
        while let Some((missing, mut state)) = queue.pop_front() {
            if self.advance(&mut state, child) {
                return Some((missing, state));
            }
            for name in self.expected(&state).into_iter().filter(|name| tried.insert(*name)) {
                let mut next = state.clone();
                if self.advance(&mut next, name) {
                    queue.push_back(([&missing[..], &[name]].concat(), next));
                }
            }
        }
        None
    }

    /// The names that fit next, with the members of each substitution group. Wildcards are left out.
    fn expected(&self, state: &ContentValidatorState) -> Vec<Name> {
        let terms = match state {
            ContentValidatorState::Nfa { nfa, active_states, .. } => active_states.expected_element_terms(nfa),
            ContentValidatorState::AllGroup { model, state, .. } => {
                let open = model.particles.iter().enumerate().filter(|(index, _)| state.can_accept(model, *index));
                let terms = open.filter_map(|(_, particle)| match particle.term {
                    NfaTerm::Element { name, namespace, element_key, .. } => Some((name, namespace, element_key)),
                    NfaTerm::Wildcard { .. } => None,
                });
                terms.collect()
            }
            ContentValidatorState::Simple | ContentValidatorState::Empty => Vec::new(),
        };
        let mut names = Vec::new();
        for (local, namespace, key) in terms {
            match key.and_then(|key| self.substitutions.get(&key)) {
                Some(members) => names.extend(members.iter().copied()),
                None => names.push((local, namespace)),
            }
        }
        names.sort_unstable_by_key(|(local, namespace)| (local.0, namespace.map(|namespace| namespace.0)));
        names.dedup();
        names
    }
}
