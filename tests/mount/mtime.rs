//! `mtime=changed`, with `make` as the judge.

use crate::support::Sandbox;

/// `built URI` runs make on a snapshot, and prints which files that built.
const MAKE: &str = r#"
printf 'all: $(patsubst $(COLLECTION)/%%,%%.out,$(wildcard $(COLLECTION)/*))\n%%.out: $(COLLECTION)/%% ; @echo $*; cat $< > $@\n' > Makefile
built() { sleep 0.02; env -u MAKEFLAGS -u MAKELEVEL collectionfs run "$@" -- sh -c 'sleep 0.02; make -s' | xargs; }
"#;

#[test]
fn make_builds_what_changed_between_revisions_in_either_direction() {
    Sandbox::with(&[("repo/a", "one"), ("repo/b", "same")]).script(&format!(
        r#"{MAKE}release() {{ git -C repo add -A; GIT_COMMITTER_DATE='@1000000000 +0000' git -C repo -c user.name=a -c user.email=a@a commit -qm $1; git -C repo tag $1; }}
        git init -q repo; release v1; echo two > repo/a; release v2; echo new > repo/c; release v3
        at() {{ built "git+file:repo?rev=$1;mtime=changed" "${{@:2}}"; }}
        same "$(at v1)" 'a b'; same "$(at v1)" ''; same "$(at v2)" a; same "$(at v1 --copy)" a; same "$(cat a.out)" one
        same "$(at v3)" 'a c'; same "$(at v2)" ''; same "$(at v3)" c
        same "$(collectionfs run 'git+file:repo?rev=v1' -- stat -c %Y {{}}/a)" 1000000000; same "$(at v3)" 'a c'
        collectionfs gc > /dev/null; same "$(at v3)" 'a b c'"#
    ));
}

#[test]
fn a_new_archive_or_a_touched_file_changes_only_the_times_of_changed_bytes() {
    Sandbox::with(&[("d/s/a", "one"), ("d/s/b", "same")]).script(&format!(
        r#"{MAKE}pack() {{ tar cf d.tar --mtime=$1 -C d s; }}; uri='d.tar?layout=flat;mtime=changed'
        pack @2000; same "$(built "$uri")" 'a b'; echo two > d/s/a; pack @1000; same "$(built "$uri")" a
        collectionfs mount 'd/s?mtime=changed' mnt; before=$(stat -c %.9Y mnt/b)
        touch d/s/b; echo three > d/new; touch -d @5 d/new; mv d/new d/s/a; eventually 'grep -q three mnt/a'
        same "$(stat -c %.9Y mnt/b)" $before; test mnt/a -nt mnt/b
        collectionfs unmount mnt; collectionfs mount 'd/s?mtime=changed' mnt; same "$(stat -c %.9Y mnt/b)" $before"#
    ));
}
