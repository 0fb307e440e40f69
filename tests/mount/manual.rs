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
fn checking() {
    run_page(include_str!("../../docs/checking.md"));
}

#[test]
fn every_command_option_and_limit_is_in_the_reference() {
    let sandbox = Sandbox::new();
    let (commands, help) = (include_str!("../../docs/commands.md"), sandbox.run(&["--help"]).ok());
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    for command in
        listed.filter_map(|line| line.strip_prefix("  ")?.split(' ').next()).filter(|name| !["", "help"].contains(name))
    {
        assert!(commands.contains(&format!("`{command}")), "{command}");
        let help = sandbox.run(&[command, "--help"]).ok();
        let flags =
            help.split([' ', '\n']).filter(|word| word.starts_with("--") && word.len() > 2 && *word != "--help");
        flags.for_each(|flag| {
            assert!(commands.contains(flag.split([',', ';', '[']).next().unwrap()), "{command} {flag}")
        });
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
