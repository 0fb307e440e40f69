//! What the compiler cannot guard of docs/architecture.md: the order of the modules inside a crate.

#![allow(clippy::unwrap_used)]

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// The one module whose files need each other, as XPath does: an expression calls `key()`, a key has a pattern, and a
/// pattern's predicates are expressions.
const RECURSIVE: [&str; 3] = ["validate", "schematron", "xpath"];

/// The code of each file, by its module's path. The crate's root has the empty path.
type Modules = BTreeMap<Vec<String>, String>;

/// The `src` of the root package and of each crate.
fn source_directories() -> Vec<PathBuf> {
    let crates = fs::read_dir(Path::new(ROOT).join("crates")).unwrap().map(|entry| entry.unwrap().path());
    crates.chain([ROOT.into()]).map(|package| package.join("src")).collect()
}

fn modules(source_directory: &Path) -> Modules {
    fn gather(directory: &Path, module: &[String], found: &mut Modules) {
        for path in fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()) {
            let name = path.file_stem().unwrap().to_str().unwrap();
            let own = if matches!(name, "mod" | "lib") { module.to_vec() } else { [module, &[name.into()]].concat() };
            match name {
                // Tests may import anything.
                "main" | "tests" | "fuzzing" | "model" => {}
                _ if path.is_dir() => gather(&path, &own, found),
                _ => _ = found.insert(own, without_comments_and_tests(&fs::read_to_string(&path).unwrap())),
            }
        }
    }
    let mut found = Modules::new();
    gather(source_directory, &[], &mut found);
    found
}

fn without_comments_and_tests(file: &str) -> String {
    let code = file.split("#[cfg(test)]\nmod tests {").next().unwrap();
    code.lines().filter(|line| !line.trim_start().starts_with("//")).map(|line| format!("{line}\n")).collect()
}

/// Each path that some code names, with the braces of `use` multiplied out.
fn paths_in(code: &str) -> Vec<Vec<String>> {
    let (mut paths, mut prefixes, mut path) = (Vec::new(), vec![Vec::new()], Vec::new());
    let words = code.replace("::{", " ⟨ ").replace("::", " ⟩ ").replace("pub(in crate", "").replace(['{', '}'], " | ");
    let mut is_continued = false;
    for word in words.split(|c: char| !c.is_alphanumeric() && !"_⟨⟩|".contains(c)).filter(|word| !word.is_empty()) {
        match word {
            "⟩" => {}
            "⟨" => prefixes.push(std::mem::take(&mut path)),
            "|" => prefixes.truncate(prefixes.len().max(2) - 1),
            _ if is_continued => path.push(word.to_owned()),
            _ => paths.push(std::mem::replace(&mut path, [&prefixes.last().unwrap()[..], &[word.into()]].concat())),
        }
        is_continued = word == "⟩";
    }
    paths.into_iter().chain([path]).filter(|path| path.len() > 1).collect()
}

/// For each module, which of its children import from which. The module's own file counts as the child `mod`.
fn imports(modules: &Modules) -> BTreeMap<Vec<String>, BTreeSet<(String, String)>> {
    let mut imports = BTreeMap::<_, BTreeSet<_>>::new();
    for (module, code) in modules {
        for path in paths_in(code) {
            let ups = path.iter().take_while(|part| *part == "super").count();
            let target = match path[0].as_str() {
                "crate" => path[1..].to_vec(),
                "self" => [module, &path[1..]].concat(),
                _ => [&module[..module.len() - ups], &path[ups..]].concat(),
            };
            let file = (0..=target.len()).rev().map(|len| &target[..len]).find(|file| modules.contains_key(*file));
            let common = module.iter().zip(file.unwrap()).take_while(|(a, b)| a == b).count();
            let [from, to] = [module, file.unwrap()].map(|it| it.get(common).map_or("mod", String::as_str).to_owned());
            imports.entry(module[..common].to_vec()).or_default().extend((from != to).then_some((from, to)));
        }
    }
    imports
}

/// The imports that lie on a circle or between two.
fn circles(modules: &Modules) -> Vec<String> {
    let mut found = Vec::new();
    for (parent, mut edges) in imports(modules).into_iter().filter(|(parent, _)| *parent != RECURSIVE) {
        while let Some(loose) = edges
            .iter()
            .find(|(from, to)| edges.iter().all(|edge| edge.1 != *from) || edges.iter().all(|edge| edge.0 != *to))
        {
            edges.remove(&loose.clone());
        }
        found.extend(edges.iter().map(|(from, to)| format!("{}: {from} imports {to}", parent.join("::"))));
    }
    found
}

#[test]
fn a_module_imports_only_from_those_above_it_in_the_table() {
    let table = include_str!("../docs/architecture.md").split("| Module |").nth(1).unwrap().split("\n\n").next();
    let layers: Vec<_> = table.unwrap().lines().filter_map(|row| row.strip_prefix("| `")?.split('`').next()).collect();
    let row =
        |module: &str| layers.iter().position(|it| *it == module).unwrap_or_else(|| panic!("{module} has no row"));
    let at_the_top = &imports(&modules(&Path::new(ROOT).join("src")))[&Vec::new()];
    assert!(at_the_top.contains(&("fs".into(), "snapshot".into())));
    for (from, to) in at_the_top.iter().filter(|(from, _)| from != "mod") {
        assert!(to != "mod" && row(to) < row(from), "{from} imports {to}");
    }
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let found = source_directories().into_iter().map(|directory| (circles(&modules(&directory)), directory));
    assert_eq!(found.filter(|(circles, _)| !circles.is_empty()).collect::<Vec<_>>(), []);
}

#[test]
fn a_circle_is_found_however_it_is_written() {
    let file = |path: &str, code: &str| (path.split_terminator('/').map(String::from).collect(), code.to_owned());
    for back in ["use super::a::A;", "use crate::m::{x::{Y, Z}, a::A};", "fn f() { crate::m::a::g() }"] {
        let files = [file("", ""), file("m", "use a::A;"), file("m/a", "use super::b::B;"), file("m/b", back)];
        let files = files.into_iter().chain([file("m/x", "")]).collect();
        assert_eq!(circles(&files), ["m: a imports b", "m: b imports a"], "{back}");
    }
    let through_the_parent = [file("", ""), file("m", "pub use a::A;"), file("m/a", "use super::Shared;")];
    assert_eq!(circles(&through_the_parent.into()), ["m: a imports mod", "m: mod imports a"]);
}
