//! Directories.

use crate::suite::GIT;
use crate::support::Sandbox;

#[test]
fn members_are_in_bytewise_order_of_their_whole_paths() {
    let sandbox = Sandbox::new();
    sandbox.script(
        r#"mkdir -p d/a/b d/a-b d/a0; touch d/a/b/x d/a/b.x d/a-b/x d/a0/x d/a.x d/l.x d/l0 d/m.x
        listed() { same "$(collectionfs list 'd?recurse=yes')" "$(cd d; find -L . -type f -printf '%P\n' | sort)"; }
        listed; ln -s a d/l; ln -s a.x d/m; listed"#,
    );
}

#[test]
fn subdirectories_alone_are_a_warning_from_every_command() {
    Sandbox::with(&[("d/2025/a.txt", "a")]).script(&format!(
        r#"{GIT}cp -r d repo; git init -q repo; commit repo
        for uri in d 'd?select=*.txt' 'd?select=2025/*' 'd?exclude=*.bak' git+file:repo 'git+file:repo?select=*.txt'; do for _ in first again; do
            for command in list check; do same "$(collectionfs $command "$uri" 2>&1 | grep -c '`recurse=yes`')" 1; done
            has "$(collectionfs run "$uri" -- true 2>&1)" '`recurse=yes`'
            has "$(collectionfs mount "$uri" mnt 2>&1)" '`recurse=yes`'; collectionfs unmount mnt
        done; done
        touch d/top; same "$(collectionfs list d 2>&1)" top"#
    ));
}

#[test]
fn process_memory_bounds_the_paths_that_links_double() {
    Sandbox::with(&[("d/0/file", ""), ("c.toml", "[limits]\nprocess-memory = '1 MiB'")]).script(&format!(
        r#"{GIT}for level in $(seq 30); do mkdir d/$level; ln -s ../$((level - 1)) d/$level/a; ln -s ../$((level - 1)) d/$level/b; done
        tar -czf d.tgz d; cp -a d repo; git init -q repo; commit repo
        for uri in d.tgz 'd?recurse=yes' 'd?recurse=yes;select=none' 'git+file:repo?recurse=yes'; do
            refused '`process-memory`' prlimit --data=200000000 collectionfs list --config c.toml "$uri"
        done
        same "$(collectionfs list --config c.toml 'd/5?recurse=yes' | wc -l)" 32"#
    ));
}
