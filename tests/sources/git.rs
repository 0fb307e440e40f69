//! Git repositories, through the real `git`.

use collectionfs_testing::servers::StorageServer;

use crate::server::{Server, reply};
use crate::suite::{GIT, SSH};
use crate::support::Sandbox;

/// `v1` is an annotated tag, and `$side` is on no branch.
const HISTORY: &str = r#"
git init -q -b main ${format:-} repo; mkdir -p repo/plays/old; echo 1 > repo/plays/a.xml; echo o > repo/plays/old/o.xml
GIT_COMMITTER_DATE='@1000000000 +0200' commit repo; git -C repo tag -a -m first v1
git -C repo checkout -q --detach; echo side > repo/plays/a.xml; commit repo; side=$(git -C repo rev-parse HEAD)
git -C repo update-ref refs/pull/1/head HEAD; git -C repo checkout -q main; echo 2 > repo/plays/a.xml; commit repo
reads() { collectionfs mount "$1?dir=plays;rev=$2" mnt; same "$(cat mnt/*)" "$3"; collectionfs unmount mnt; }
every_rev() { reads $1 HEAD 2; reads $1 main 2; reads $1 v1 1; reads $1 HEAD~1 1; reads $1 $side side; reads $1 ${side:0:9} side; }
"#;

fn with_history(script: &str) {
    Sandbox::new().script(&format!("{GIT}{SSH}{HISTORY}{script}"));
}

#[test]
fn any_revision_is_served_with_its_time_and_no_checkout() {
    with_history(
        r#"echo uncommitted > repo/plays/a.xml; every_rev git+file:repo
        git clone -q --bare repo 'a b.git'; GIT_DIR=/nowhere reads "git+file://$PWD/a b.git" v1 1
        git -C repo worktree add -q ../linked v1; reads git+file:linked HEAD 1
        collectionfs mount git+file:repo -o rev=v1 -o dir=plays/ mnt; same "$(stat -c %Y mnt/a.xml)" 1000000000
        same "$(jq -r .uri mnt/.collection/manifest.jsonl)" "git+file://$PWD/repo!/plays/a.xml?rev=v1""#,
    );
}

#[test]
fn a_remote_gives_any_revision_and_leaves_no_copy_behind() {
    let server = StorageServer::plain_web();
    with_history(&format!(
        r#"mkdir tmp; export TMPDIR=$PWD/tmp; every_rev git+ssh://localhost$PWD/repo
        git clone -q --mirror repo {0}/r.git; git -C {0}/r.git update-server-info; reads git+{1}/r.git v1 1
        refused ls-remote collectionfs list "git+ssh://localhost$PWD/repo?rev=v9"
        git init -q --object-format=sha256 new; mkdir new/plays; echo n > new/plays/a; commit new; reads git+ssh://localhost$PWD/new HEAD n
        eventually '[ -z "$(ls tmp)" ]'"#,
        server.files().display(),
        server.url()
    ));
}

#[test]
fn each_failure_names_its_cause_and_fix() {
    with_history(
        r#"refused '`v9` names no commit' collectionfs list 'git+file:repo?rev=v9'
        refused 'is not valid' collectionfs list 'git+file:repo?rev=--output=x'
        refused 'no such directory' collectionfs list 'git+file:repo?dir=play'
        refused 'it is a file' collectionfs list 'git+file:repo?dir=plays/a.xml'
        refused '?dir=' collectionfs list git+file:repo/plays; refused 'No such file' collectionfs list git+file:gone
        git init -q empty; refused 'commit something' collectionfs list git+file:empty
        git clone -q --depth 1 file://$PWD/repo shallow; refused --unshallow collectionfs list 'git+file:shallow?rev=v1'
        refused 'cannot run `git`; install' env PATH=/nowhere "$(command -v collectionfs)" list git+file:repo
        GIT_TEST_ASSUME_DIFFERENT_OWNER=1 refused safe.directory collectionfs list git+file:repo
        has "$(collectionfs list 'repo?rev=v1' 2>&1)" 'ignoring `rev`'
        id=$(git -C repo rev-parse HEAD:plays/a.xml); rm -f repo/.git/objects/${id:0:2}/${id:2}
        refused 'lacks its blob' collectionfs check 'git+file:repo?dir=plays'
        id=$(git -C repo rev-parse HEAD:plays/old); rm -f repo/.git/objects/${id:0:2}/${id:2}
        refused $id collectionfs list 'git+file:repo?recurse=yes'"#,
    );
}

#[test]
fn it_never_prompts_or_shows_a_password() {
    let server = Server::http(|_| reply(401, &["WWW-Authenticate: Basic realm=\"git\""], ""));
    Sandbox::new().script(&format!(
        r#"printf '#!/bin/sh\ntouch %s/asked\n' "$PWD" > ask; chmod +x ask; export GIT_ASKPASS=$PWD/ask SSH_ASKPASS=$PWD/ask
        refused 'credential helper' collectionfs list git+http://{0}/r.git
        refused '`GIT_ASKPASS`' collectionfs list git+http://{0}/r.git; test ! -e asked
        said=$(collectionfs list git+http://ann:hunter2@{0}/r.git 2>&1 || true); has "$said" 'Authentication failed'
        same "${{said/hunter2/}}" "$said""#,
        server.address
    ));
}

#[test]
fn links_are_followed_and_what_is_not_the_file_is_a_warning() {
    with_history(
        r#"cd repo; echo top > top.xml; ln -s ../top.xml plays/in.xml; ln -s old plays/new; ln -s .. plays/old/up; chmod +x top.xml
        commit .; cd ..; collectionfs mount 'repo/plays?recurse=yes' plain; collectionfs mount 'git+file:repo?dir=plays;recurse=yes' mnt
        cmp {plain,mnt}/.collection/b3sums; test -x mnt/in.xml; collectionfs unmount mnt
        cd repo; ln -s ../../secret plays/out.xml
        printf 'version https://git-lfs.github.com/spec/v1\noid sha256:%064d\nsize 12345\n' 0 > plays/big.xml; git add -A
        git update-index --add --cacheinfo 160000,$side,plays/module; git commit -qm more; cd ..
        has "$(collectionfs mount 'git+file:repo?dir=plays;select=*.xml' mnt 2>&1)" 'Git LFS'
        same "$(ls mnt | xargs)" 'a.xml in.xml'
        for words in 'big.xml?rev=HEAD: skipped' 'a submodule' 'leaves the repository'; do has "$(cat mnt/.collection/errors)" "$words"; done"#,
    );
}

#[test]
fn following_a_commit_reads_only_the_blobs_that_changed() {
    with_history(
        r#"for n in $(seq 600); do seq $n $((n * 2)) > repo/plays/$n.txt; done; cp repo/plays/{7,8}.txt; seq 200000 > repo/plays/300.txt
        commit repo; git -C repo pack-refs --all
        mkdir bin; printf '#!/bin/bash\nif [[ $* = *cat-file* ]]; then tee -a %s/asked | %s "$@"; else exec %s "$@"; fi\n' \
            "$PWD" "$(command -v git)" "$(command -v git)" > bin/git; chmod +x bin/git
        PATH=$PWD/bin:$PATH collectionfs mount 'git+file:repo?dir=plays;stable=no' mnt; diff -r -x .collection -x old repo/plays mnt
        git -C repo ls-tree -r --object-only HEAD > before; : > asked
        echo 3 > repo/plays/a.xml; GIT_COMMITTER_DATE='@1100000000 +0000' commit repo; eventually '[ "$(cat mnt/a.xml)" = 3 ]'
        same "$(stat -c %Y mnt/1.txt)" 1100000000
        eventually "grep -q $(git -C repo rev-parse HEAD:plays/a.xml) asked"; same "$(grep -cFf before asked || true)" 0"#,
    );
}

#[test]
fn a_configured_scheme_wins_and_gets_its_whole_query() {
    Sandbox::new().script(
        r#"for scheme in s3 git+file; do
            printf '[resolvers."%s"]\ncommand = ["jq", "-nc", "{name: \\"a.gz\\", text: $ARGS.positional[0]}", "--args"]\n' $scheme > c.toml
            collectionfs mount --config c.toml "$scheme:x?decompress=9;rev=-1" mnt
            same "$(cat mnt/a.gz)" "$scheme:x?decompress=9;rev=-1"; collectionfs unmount mnt
        done"#,
    );
}

#[test]
fn replace_refs_and_grafts_change_no_commit() {
    with_history(
        r#"quiet() { same "$(collectionfs list "$1" 2>&1)" a.xml; }; warns() { has "$(collectionfs list "$1" 2>&1)" 'replace refs'; }
        git -C repo replace $(git -C repo rev-parse v1:plays/a.xml) $(echo swapped | git -C repo hash-object -w --stdin)
        quiet 'git+file:repo?dir=plays'; warns 'git+file:repo?dir=plays;rev=v1'
        git -C repo replace --graft HEAD $side; git config --global core.useReplaceRefs true; warns 'git+file:repo?dir=plays'
        every_rev git+file:repo
        # With that setting, a server with git before 2.42 sends packs that no client can use.
        git -C repo config core.useReplaceRefs false
        every_rev git+ssh://localhost$PWD/repo; quiet "git+ssh://localhost$PWD/repo?dir=plays;rev=HEAD~1"
        git -C repo config --unset core.useReplaceRefs
        git -C repo replace -d $(git -C repo replace -l); echo $(git -C repo rev-parse HEAD) $side > repo/.git/info/grafts
        reads git+file:repo HEAD~1 1; warns 'git+file:repo?dir=plays;rev=HEAD~1'"#,
    );
}

#[test]
fn a_hook_reads_its_own_repository_and_any_other() {
    with_history(
        r#"hook() { { echo '#!/bin/sh -e'; cat; } > $1; chmod +x $1; }
        git init -q other; echo o > other/other.txt; commit other; git init -q --bare a:b; mkdir -p a:b/hooks repo/.git/hooks
        hook a:b/hooks/pre-receive <<END
read old new ref; collectionfs run "git+file://\$PWD?dir=plays;rev=\$new" -- cat {}/a.xml > $PWD/seen
collectionfs list git+file://$PWD/other >> $PWD/seen; collectionfs list git+ssh://localhost$PWD/other >> $PWD/seen
collectionfs list "git+file://$PWD/other?rev=\$new" 2> $PWD/refusal || true
END
        git -C repo push -q $PWD/a:b main; same "$(xargs < seen)" '2 other.txt other.txt'; has "$(cat refusal)" 'names no commit'
        hook repo/.git/hooks/pre-commit <<END
collectionfs list 'git+file:.?dir=plays' > $PWD/seen; collectionfs list git+file://$PWD/other >> $PWD/seen
END
        git -C repo worktree add -q ../linked; commit linked; same "$(xargs < seen)" 'a.xml other.txt'"#,
    );
}

#[test]
fn a_partial_clone_fetches_what_is_selected_in_a_few_requests() {
    with_history(
        r#"for n in $(seq 12); do mkdir repo/$n; echo $n.t > repo/$n/a.txt; echo $n.b > repo/$n/a.bin; ln -s ../$n/a.txt repo/$n/l.txt; done
        commit repo; git -C repo config uploadpack.allowFilter true; git -C repo config uploadpack.allowAnySHA1InWant true
        export GIT_SSH_COMMAND="echo >> $PWD/calls; $GIT_SSH_COMMAND"
        for filter in blob:none=2 tree:0=3 tree:1=3; do
            rm -rf clone; git clone -q --no-checkout --filter=${filter%=*} ssh://localhost$PWD/repo clone; : > calls
            collectionfs check 'git+file:clone?recurse=yes;select=*.txt'; same $(wc -l < calls) ${filter#*=}
            same "$(collectionfs run 'git+file:clone?recurse=yes;select=*.txt' -- cat {}/7/l.txt)" 7.t; same $(wc -l < calls) ${filter#*=}
            same "$(git -C clone rev-list --objects --no-walk --missing=print HEAD | grep -c '^?')" 14
        done
        : > calls; GIT_NO_LAZY_FETCH=1 collectionfs list 'git+file:clone?dir=7;select=*.txt'; test ! -s calls
        mv repo gone; refused 'partial clone lacks' collectionfs list 'git+file:clone?dir=plays'"#,
    );
}

#[test]
fn only_the_repository_that_is_named_is_read() {
    with_history(
        r#"git clone -q --bare repo bare; git config --global safe.bareRepository explicit; reads git+file:bare v1 1; reads git+file:repo/.git v1 1
        GIT_TEST_ASSUME_DIFFERENT_OWNER=1 refused safe.directory collectionfs list git+file:bare
        git clone -q --separate-git-dir apart repo 12:30; reads git+file://$PWD/12:30 v1 1
        mkdir repo/plays/.git
        for inside in 12:30/plays bare/refs repo/.git/objects repo/plays; do refused '?dir=' collectionfs list git+file://$PWD/$inside; done"#,
    );
}

#[test]
fn a_revision_is_what_git_takes_it_for_or_there_is_a_word() {
    with_history(
        r#"remote=git+ssh://localhost$PWD/repo; git -C repo branch master v1; git config --global init.defaultBranch master
        reads $remote @ 2; reads $remote @~0 2; refused reflog collectionfs list "$remote?rev=main@{1}"
        git clone -q --depth 2 file://$PWD/repo shallow; reads git+ssh://localhost$PWD/shallow main~1 1
        git clone -q --depth 1 file://$PWD/repo tip; reads git+ssh://localhost$PWD/tip main~0 2
        has "$(collectionfs list 'git+file:repo?dir=plays;rev=main@{1980-01-01}' 2>&1)" 'only goes back to'
        git -C repo branch v1 main; reads git+file:repo v1 1; reads $remote v1 1; reads $remote heads/v1 2
        has "$(collectionfs list 'git+file:repo?dir=plays;rev=v1' 2>&1)" "'v1' is ambiguous""#,
    );
}

#[test]
fn a_static_web_server_may_hold_a_sha256_repository() {
    let server = StorageServer::plain_web();
    Sandbox::new().script(&format!(
        r#"{GIT}format=--object-format=sha256{HISTORY}
        cp -r repo/.git {0}/loose; git -C repo gc -q; cp -r repo/.git {0}/packed
        for name in loose packed; do git -C {0}/$name update-server-info; reads git+{1}/$name v1 1; reads git+{1}/$name HEAD 2; done"#,
        server.files().display(),
        server.url()
    ));
}

#[test]
fn a_tree_that_git_would_not_check_out_is_refused() {
    with_history(
        r#"cd repo; twice() { printf '%s\t%s\n' "$1" $2 "$1" $3 | git mktree; }; blob="100644 blob $(git rev-parse HEAD:plays/a.xml)"
        refused 'repeated path `a`' collectionfs list "git+file:.?rev=$(git commit-tree -m m $(twice "$blob" a a))"
        tree=$(twice "$blob" a b); for _ in $(seq 30); do tree=$(twice "040000 tree $tree" a b); done
        printf '[limits]\nprocess-memory = "1 MiB"\n' > c.toml
        refused '`process-memory`' collectionfs list --config c.toml "git+file:.?rev=$(git commit-tree -m m $tree)""#,
    );
}

#[test]
fn lfs_pointers_are_served_as_their_checked_content() {
    with_history(
        r#"cd repo; git lfs install --local --skip-repo > /dev/null; git lfs track '*.bin' > /dev/null
        seq 400000 > plays/big.bin; echo small > plays/small.bin; chmod +x plays/small.bin; commit .; rm -r .git/hooks; cd ..
        uri='git+file:repo?dir=plays;lfs=yes'; has "$(collectionfs list 'git+file:repo?dir=plays' 2>&1)" '`lfs=yes`'
        git -C repo config lfs.fetchexclude '*'
        GIT_LFS_SKIP_SMUDGE=1 collectionfs run "$uri" -- sh -c 'diff -x old {} repo/plays; test -x {}/small.bin'
        test ! -e repo/.git/hooks

        GIT_LFS_SKIP_SMUDGE=1 git clone -q "file://$PWD/repo" clone
        collectionfs run 'git+file:clone?dir=plays;lfs=yes' -- cmp {}/big.bin repo/plays/big.bin

        object=$(find repo/.git/lfs/objects -type f -size -2); rm -f $object; echo SMALL > $object
        refused 'SHA-256' collectionfs check "$uri"
        rm $object; refused 'small.bin' collectionfs check "$uri"
        mkdir bin; ln -s "$(command -v git)" "$(command -v collectionfs)" bin
        refused 'install git-lfs' env PATH=$PWD/bin collectionfs list "$uri""#,
    );
}

#[test]
fn a_remote_repository_names_its_lfs_server() {
    // The SHA-256 of "large\n".
    const OID: &str = "9bfce334a37bd1bc1d36b0370195b31fe9a9389dd43d0873891a3544ef1140a1";
    let objects = Server::http(|_| reply(200, &[], "large\n"));
    let actions = format!(r#"{{"download": {{"href": "http://{}/object"}}}}"#, objects.address);
    let answer = format!(r#"{{"objects": [{{"oid": "{OID}", "size": 6, "actions": {actions}}}]}}"#);
    let batch = Server::http(move |_| reply(200, &["Content-Type: application/vnd.git-lfs+json"], &answer));
    with_history(&format!(
        r#"printf 'version https://git-lfs.github.com/spec/v1\noid sha256:{OID}\nsize 6\n' > repo/plays/a.bin
        git config -f repo/.lfsconfig lfs.url http://{}/lfs; commit repo
        same "$(collectionfs run "git+ssh://localhost$PWD/repo?dir=plays;lfs=yes" -- cat {{}}/a.bin)" large"#,
        batch.address
    ));
}
