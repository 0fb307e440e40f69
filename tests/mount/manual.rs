//! The manual's examples are tests.
//!
//! The `console` blocks of a page run in order in one shell. A line that starts with `$ ` is a
//! command, one that starts with `> ` continues it, and the others are what it must print.
//! A command that prints nothing must succeed.

use crate::support::Sandbox;
use crate::support::shell::with_saxon;

fn run_page(page: &str) {
    run_page_after("", page);
}

/// `setup` is run first, in the same shell.
fn run_page_after(setup: &str, page: &str) {
    let (mut script, mut expected) = (format!("{setup}exec 2>&1; set -o pipefail\n"), String::new());
    for block in page.split("```console\n").skip(1) {
        let mut lines = block.lines().take_while(|line| *line != "```").peekable();
        while let Some(line) = lines.next() {
            match line.strip_prefix("$ ").or(line.strip_prefix("> ")) {
                Some(command) => script += &format!("{command}\n"),
                None => expected += &format!("{line}\n"),
            }
            if (line.starts_with("$ ") || line.starts_with("> "))
                && lines.peek().is_none_or(|next| next.starts_with("$ "))
            {
                script += "[ $? = 0 ] || echo 'the command failed'\n";
            }
        }
    }
    assert!(!expected.is_empty());
    let sandbox = Sandbox::new();
    sandbox.write("page.sh", script);
    let output = sandbox.sh("unset MAKELEVEL MAKEFLAGS; TMPDIR=$PWD bash page.sh");
    assert_eq!(output.stdout.replace(sandbox.root.to_str().unwrap(), "/home/you"), expected);
    assert!(sandbox.mounts().is_empty());
}

#[test]
fn guide() {
    run_page(include_str!("../../docs/guide.md"));
}

#[test]
fn semantics() {
    run_page(include_str!("../../docs/semantics.md"));
}

#[test]
fn commands() {
    run_page(include_str!("../../docs/commands.md"));
}

#[test]
fn export() {
    run_page(include_str!("../../docs/export.md"));
}

#[test]
fn recipes() {
    run_page_after(&with_saxon(), include_str!("../../docs/recipes.md"));
}

#[test]
fn validation() {
    run_page(include_str!("../../docs/validation.md"));
}

#[test]
fn service() {
    run_page(include_str!("../../docs/service.md"));
}

#[test]
fn checking() {
    run_page(include_str!("../../docs/checking.md"));
}

#[test]
fn every_command_option_and_limit_is_in_the_reference() {
    let sandbox = Sandbox::new();
    let (commands, help) = (include_str!("../../docs/commands.md"), sandbox.run(&["--help"]).ok());
    // There is a man page for each command that is not hidden.
    let all = sandbox.sh("collectionfs man pages; ls pages | sed -n 's/^collectionfs-//; T; s/[.]1$//p'").ok();
    assert!(all.lines().any(|command| command == "mount"), "{all}");
    for command in all.lines() {
        assert!(help.contains(&format!("\n  {command} ")), "{command} is in no group");
        assert!(commands.contains(&format!("`{command}")), "{command}");
        let help = sandbox.run(&[command, "--help"]).ok();
        let examples = help.split_once("\nExamples:\n").map_or("", |(_, examples)| examples);
        assert!(examples.contains(&format!("collectionfs {command}")), "{command} has no example");
        let flags =
            help.split([' ', '\n']).filter(|word| word.starts_with("--") && word.len() > 2 && *word != "--help");
        flags.for_each(|flag| {
            assert!(commands.contains(flag.split([',', ';', '[']).next().unwrap()), "{command} {flag}")
        });
    }
    let keywords = include_str!("../../src/uri/options.rs").split_once("pub const KEYWORDS").unwrap().1;
    let mount_help = sandbox.run(&["mount", "--help"]).ok();
    for keyword in keywords.split_once("];").unwrap().0.split('"').skip(1).step_by(2) {
        assert!(include_str!("../../docs/options.md").contains(&format!("`{keyword}`")), "{keyword}");
        let man_page = include_str!("../../man/collectionfs.toml.5").replace("\\-", "-");
        let mut tags = man_page.split(".TP\n").filter_map(|entry| entry.lines().next());
        assert!(tags.any(|tag| tag.split(' ').any(|word| word == keyword)), "{keyword}");
        assert!(mount_help.contains(&format!(" {keyword}=")), "{keyword}");
    }
    let limits = include_str!("../../crates/common/src/limits.rs")
        .lines()
        .filter_map(|line| line.strip_prefix("    pub ")?.split_once(": "));
    for key in limits.filter(|(field, _)| !field.starts_with("fn ")).map(|(field, _)| field.replace('_', "-")) {
        assert!(include_str!("../../docs/configuration.md").contains(&format!("`{key}`")), "{key}");
        assert!(include_str!("../../man/collectionfs.toml.5").contains(&key.replace('-', "\\-")), "{key}");
    }
}

#[test]
fn a_test_script_fails_where_bash_would_go_on() {
    let sandbox = Sandbox::new();
    for script in [r#"[ "$(false)" = "" ]"#, "echo $(false; true)", "f() { false; true; }; echo $(f)", "false | cat"] {
        sandbox.sh(script).fails(1, &["failed at"]);
    }
    assert_eq!(sandbox.sh(r#"if [ "$(false)" ]; then :; fi; echo $(false || echo caught)"#).ok(), "caught\n");
}

#[test]
fn sharing() {
    run_page(include_str!("../../docs/sharing.md"));
}

#[test]
fn readme() {
    run_page(include_str!("../../README.md"));
}

#[test]
fn filters() {
    run_page(include_str!("../../docs/filters.md"));
}
