//! XSD's regular expressions, translated for the `regex` crate, which matches in linear time.
//!
//! A class such as `\w` makes a large automaton over UTF-8, and `\w{1,500}` one that is too large. So characters that
//! the expression does not tell apart become one symbol, and the automaton runs over those few symbols.

use std::collections::HashMap;

use regex_syntax::hir::ClassUnicode;

use super::decimal::is_digits;
use super::unicode::{self, negated, set};

const MAX_NESTING: usize = 50;

/// A `pattern` facet.
#[derive(Debug)]
pub struct Regex {
    /// The first character of each range, in order, with the symbol of that range.
    symbols: Vec<(char, char)>,
    ascii_symbols: Vec<char>,
    automaton: regex::Regex,
}

impl Regex {
    /// The error says what is wrong with the expression.
    pub fn new(expression: &str) -> Result<Self, String> {
        let mut parser = Parser { rest: expression, pieces: Vec::new(), classes: Vec::new() };
        parser.expression()?;
        let (symbols, members) = alphabet(&parser.classes);
        let translated: String = parser
            .pieces
            .iter()
            .map(|piece| match piece {
                Piece::Syntax(text) => (*text).to_owned(),
                Piece::Class(index) if members[*index].is_empty() => "[a&&b]".to_owned(),
                Piece::Class(index) => format!("[{}]", members[*index]),
            })
            .collect();
        let automaton = regex::Regex::new(&format!(r"\A(?:{translated})\z"))
            .map_err(|_| "there are too many repetitions".to_owned())?;
        let ascii_symbols = ('\0'..='\x7f').map(|character| symbol(&symbols, character)).collect();
        Ok(Self { symbols, ascii_symbols, automaton })
    }

    /// Whether the whole text matches.
    pub fn matches(&self, text: &str) -> bool {
        let mut symbols = String::with_capacity(text.len());
        symbols.extend(text.chars().map(|character| {
            self.ascii_symbols.get(character as usize).copied().unwrap_or_else(|| symbol(&self.symbols, character))
        }));
        self.automaton.is_match(&symbols)
    }
}

fn symbol(symbols: &[(char, char)], character: char) -> char {
    symbols[symbols.partition_point(|(first, _)| *first <= character) - 1].1
}

/// The symbol of each range of characters, and for each class its symbols as escapes.
fn alphabet(classes: &[ClassUnicode]) -> (Vec<(char, char)>, Vec<String>) {
    let ranges = classes.iter().flat_map(ClassUnicode::ranges);
    let edges = ranges.flat_map(|range| [Some(range.start()), (range.end()..=char::MAX).nth(1)]);
    let mut starts: Vec<char> = edges.flatten().chain(['\0']).collect();
    starts.sort_unstable();
    starts.dedup();
    let (mut known, mut unused, mut members) = (HashMap::new(), '\0'..=char::MAX, vec![String::new(); classes.len()]);
    let symbols = starts.into_iter().map(|start| {
        let holders: Vec<usize> = (0..classes.len()).filter(|at| unicode::contains(&classes[*at], start)).collect();
        let symbol = known.entry(holders).or_insert_with_key(|holders| {
            // There are no more ranges than characters.
            let symbol = unused.next().unwrap_or_default();
            holders.iter().for_each(|index| members[*index].extend(symbol.escape_unicode()));
            symbol
        });
        (start, *symbol)
    });
    (symbols.collect(), members)
}

enum Piece<'a> {
    /// It means the same to the `regex` crate.
    Syntax(&'a str),
    Class(usize),
}

enum Escape {
    Single(char),
    Class(ClassUnicode),
}

struct Parser<'a> {
    rest: &'a str,
    pieces: Vec<Piece<'a>>,
    classes: Vec<ClassUnicode>,
}

impl<'a> Parser<'a> {
    fn next(&mut self) -> Option<char> {
        let next = self.rest.chars().next()?;
        self.rest = &self.rest[next.len_utf8()..];
        Some(next)
    }

    fn eat(&mut self, text: &str) -> bool {
        self.rest.strip_prefix(text).inspect(|rest| self.rest = rest).is_some()
    }

    fn expression(&mut self) -> Result<(), String> {
        let mut depth = 0;
        while let Some(next) = self.next() {
            let piece = match next {
                '(' if depth == MAX_NESTING => return Err("the groups are nested too deeply".to_owned()),
                '(' => {
                    depth += 1;
                    Piece::Syntax("(?:")
                }
                ')' => {
                    depth = depth.checked_sub(1).ok_or("a `)` has no `(`")?;
                    Piece::Syntax(")")
                }
                '|' => Piece::Syntax("|"),
                '?' | '*' | '+' | '{' => return Err(format!("a `{next}` has nothing to repeat")),
                ']' | '}' => return Err(format!("a `{next}` needs a backslash")),
                _ => self.atom(next)?,
            };
            self.pieces.push(piece);
            if !matches!(next, '(' | '|') {
                let quantifier = self.quantifier()?;
                self.pieces.push(Piece::Syntax(quantifier));
            }
        }
        if depth == 0 { Ok(()) } else { Err("a `(` has no `)`".to_owned()) }
    }

    fn atom(&mut self, first: char) -> Result<Piece<'a>, String> {
        let class = match first {
            '.' => negated(set(&[('\n', '\n'), ('\r', '\r')])),
            '[' => self.class(0)?,
            _ => match self.character(first)? {
                Escape::Single(only) => set(&[(only, only)]),
                Escape::Class(class) => class,
            },
        };
        Ok(Piece::Class(self.classes.iter().position(|known| *known == class).unwrap_or_else(|| {
            self.classes.push(class);
            self.classes.len() - 1
        })))
    }

    fn quantifier(&mut self) -> Result<&'a str, String> {
        let length = if let Some(rest) = self.rest.strip_prefix('{') {
            let (counts, _) = rest.split_once('}').ok_or("a `{` has no `}`")?;
            let (least, most) = counts.split_once(',').unwrap_or((counts, ""));
            let count = |text: &str| text.parse::<u64>().ok().filter(|_| is_digits(text));
            if count(least).is_none() || !most.is_empty() && count(most) < count(least) {
                return Err(format!("`{{{counts}}}` is not a number of repetitions"));
            }
            counts.len() + 2
        } else {
            usize::from(self.rest.starts_with(['?', '*', '+']))
        };
        let quantifier;
        (quantifier, self.rest) = self.rest.split_at(length);
        Ok(quantifier)
    }

    /// What follows a `[`.
    fn class(&mut self, depth: usize) -> Result<ClassUnicode, String> {
        const UNCLOSED: &str = "a `[` has no `]`";
        let (is_negated, mut class, mut is_first) = (self.eat("^"), ClassUnicode::empty(), true);
        let subtracted = loop {
            if !is_first && self.eat("]") {
                break ClassUnicode::empty();
            } else if !is_first && depth < MAX_NESTING && self.eat("-[") {
                let subtracted = self.class(depth + 1)?;
                break self.eat("]").then_some(subtracted).ok_or(UNCLOSED)?;
            }
            let next = self.next().ok_or(UNCLOSED)?;
            if matches!(next, '[' | ']') {
                return Err(format!("a `{next}` in a class needs a backslash"));
            }
            is_first = false;
            class.union(&match self.character(next)? {
                Escape::Class(class) => class,
                Escape::Single(first)
                    if !self.rest.starts_with("-]") && !self.rest.starts_with("-[") && self.eat("-") =>
                {
                    let next = self.next().ok_or(UNCLOSED)?;
                    match self.character(next)? {
                        Escape::Single(last) if first <= last => set(&[(first, last)]),
                        _ => return Err(format!("the range from `{first}` does not end in a later character")),
                    }
                }
                Escape::Single(only) => set(&[(only, only)]),
            });
        };
        let mut class = if is_negated { negated(class) } else { class };
        class.difference(&subtracted);
        Ok(class)
    }

    /// A plain character, or the escape that it starts.
    fn character(&mut self, first: char) -> Result<Escape, String> {
        if first != '\\' {
            return Ok(Escape::Single(first));
        }
        let letter = self.next().ok_or("the last backslash escapes nothing")?;
        let class = match letter {
            'n' => return Ok(Escape::Single('\n')),
            'r' => return Ok(Escape::Single('\r')),
            't' => return Ok(Escape::Single('\t')),
            _ if r"\|.?*+(){}-[]^".contains(letter) => return Ok(Escape::Single(letter)),
            'p' | 'P' => {
                let braced = self.rest.strip_prefix('{').and_then(|rest| rest.split_once('}'));
                let name;
                (name, self.rest) = braced.ok_or("`\\p` needs a name in braces")?;
                unicode::property(name).ok_or_else(|| format!("`{name}` is no category or block of Unicode"))?
            }
            _ => unicode::escape(letter.to_ascii_lowercase())
                .ok_or_else(|| format!("`\\{letter}` is not an escape in XSD's regular expressions"))?,
        };
        Ok(Escape::Class(if letter.is_ascii_uppercase() { negated(class) } else { class }))
    }
}
