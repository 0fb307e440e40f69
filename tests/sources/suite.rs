//! What every source must do, put to each of them.
//!
//! A source's script defines `publish`, which makes it hold what is in `files`, and sets `$uri`.

use collectionfs_testing::servers::{ACCESS_KEY, SECRET_KEY, StorageServer, aws_variables};

use crate::support::Sandbox;

pub const GIT: &str = r#"
export GIT_AUTHOR_NAME=a GIT_AUTHOR_EMAIL=a@a GIT_COMMITTER_NAME=a GIT_COMMITTER_EMAIL=a@a GIT_CONFIG_NOSYSTEM=1
commit() { git -C "$1" add -A; git -C "$1" commit -q --allow-empty -m change; }
"#;

/// Stands in for ssh, and runs git's command on this machine.
pub const SSH: &str = r#"export GIT_SSH_VARIANT=simple GIT_SSH_COMMAND='sh -c '\''eval "$2"'\'' ssh'
"#;

const COMMON: &str = r#"
sorted() { (cd files; find . -type f -printf '%P\n' | sort); }
put() { mkdir -p "files/$(dirname "$1")"; printf '%s\n' "$2" > "files/$1"; }
fresh() { rm -rf files; mkdir files; }
at() { echo "$uri?recurse=yes;layout=tree;${1:-}"; }
names() { collectionfs list "$(at "$1")" | xargs; }
pack() { sorted | (cd files; "$@") > packed.new; mv packed.new "${to:-packed}"; }
"#;

/// Lets `rclone` reach the server as `s3:`, and `collectionfs` too.
pub fn aws(endpoint: &str) -> String {
    let test = std::env::current_exe().unwrap();
    let servers = test.ancestors().map(|above| above.join("servers/bin")).find(|path| path.exists()).unwrap();
    let exports: String = aws_variables(endpoint).iter().map(|(name, value)| format!(" {name}={value}")).collect();
    format!(
        "export{exports} AWS_EC2_METADATA_DISABLED=true PATH=$PATH:{} RCLONE_CONFIG=/dev/null RCLONE_CONFIG_S3_TYPE=s3 \
         RCLONE_CONFIG_S3_PROVIDER=SeaweedFS RCLONE_CONFIG_S3_ENDPOINT={endpoint} \
         RCLONE_CONFIG_S3_ACCESS_KEY_ID={ACCESS_KEY} RCLONE_CONFIG_S3_SECRET_ACCESS_KEY={SECRET_KEY}\n",
        servers.display(),
    )
}

const CHOOSING: &str = r#"
fresh; put b.xml '<b/>'; put 'a é.xml' '<a/>'; put sub.xml '<s/>'; put sub/c.xml '<c/>'; put sub/n.txt note; put z/bad.xml '<z>'
: > files/empty.txt; publish
same "$(names '')" 'a é.xml b.xml empty.txt sub.xml sub/c.xml sub/n.txt z/bad.xml'
same "$(names 'select=*.txt')" 'empty.txt sub/n.txt'
same "$(names 'exclude=(sub|z|*.txt)')" 'a é.xml b.xml sub.xml'
has "$(collectionfs list "$(at 'select=*.none')" 2>&1)" 'matches nothing'

collectionfs mount 'files?recurse=yes;exclude=c' plain; collectionfs mount "$(at)" mnt
diff -r -x .collection -x c files mnt; cmp {plain,mnt}/.collection/id
collectionfs unmount plain; collectionfs unmount mnt

refused bad.xml collectionfs mount "$(at on-error=fail)" mnt
collectionfs mount "$(at on-error=warning)" mnt; has "$(cat mnt/.collection/errors)" bad.xml
same "$(wc -l < mnt/.collection/members)" 6; collectionfs unmount mnt

limited() { { cat collectionfs.toml; printf '[limits]\n%s\n' "$1"; } > limited.toml; command collectionfs check --config limited.toml "$(at "${2:-}")"; }
limited 'members = 7'; refused '`members`' limited 'members = 6'
refused '`directory-depth`' limited 'directory-depth = 0'

put .collection/id theirs; publish
has "$(collectionfs mount "$(at)" mnt 2>&1)" '`exclude=.collection` (.collection/id)'
same "$(cat mnt/.collection~2/id)" theirs; collectionfs unmount mnt
for option in exclude=.collection layout=flat; do
    same "$(collectionfs list "$(at)" -o $option 2>&1 | grep -c reserved || true)" 0
done
"#;

const DECOMPRESSING: &str = r#"
fresh; for tool in gzip:gz zstd:zst xz:xz bzip2:bz2; do
    { echo '<a>' | ${tool%:*}; echo '</a>' | ${tool%:*}; } > "files/${tool%:*}.xml.${tool#*:}"
done
put plain.xml '<p/>'; seq 100000 | gzip > files/long.txt.gz; head -c -9 files/long.txt.gz > files/cut.txt.gz; publish
collectionfs mount "$(at on-error=warning)" -o decompress=yes mnt
same "$(xargs < mnt/.collection/members)" 'bzip2.xml gzip.xml long.txt plain.xml xz.xml zstd.xml'
for tool in gzip zstd xz bzip2; do same "$(xargs < mnt/$tool.xml)" '<a> </a>'; done
seq 100000 | cmp - mnt/long.txt; has "$(cat mnt/.collection/errors)" 'cut short'; collectionfs unmount mnt
same "$(collectionfs list "$(at 'select=*.zst')" -o decompress=yes)" zstd.xml
{ cat collectionfs.toml; printf '[limits]\narchive-expansion = 500000\n'; } > limited.toml
refused '`archive-expansion`' command collectionfs check --config limited.toml "$(at 'select=long*')" -o decompress=yes
"#;

const FOLLOWING: &str = r#"
fresh; put a.xml '<a/>'; put b.xml '<b/>'; publish
{ cat collectionfs.toml; printf '[collections.c]\nuri = "%s"\n' "$(at stable=no)"; $is_watched || echo 'poll = "200ms"'
  printf '[collections.fixed]\nuri = "%s"\n' "$(at stable=yes)"; } > live.toml
command collectionfs mount --config live.toml mnt; same "$(ls mnt/c | xargs) $(ls mnt/fixed | xargs)" 'a.xml b.xml a.xml b.xml'
put a.xml '<new/>'; put c.xml '<c/>'; rm files/b.xml; publish
eventually '[ "$(cat mnt/c/*.xml | xargs)" = "<new/> <c/>" ]'
same "$(cat mnt/fixed/*.xml | xargs)" '<a/> <b/>'; collectionfs unmount mnt
"#;

const REFERRING: &str = r#"
xi="xmlns:xi='http://www.w3.org/2001/XInclude'"; xsi="xmlns:i='http://www.w3.org/2001/XMLSchema-instance'"
fresh; echo '<secret/>' > secret.inc
put book/main.xml "<!DOCTYPE b SYSTEM '../dtd/b.dtd'><b $xi>&who;<xi:include href='part%20é/one.inc'/></b>"
put 'book/part é/one.inc' "<one $xi><xi:include href='../t.txt' parse='text'/><xi:include href='later.inc'><xi:fallback/></xi:include></one>"
put book/t.txt text; put dtd/b.dtd "<!ENTITY % m SYSTEM 'm.ent'>%m;"; put dtd/m.ent "<!ENTITY who 'Ann'>"
put hinted.xml "<n $xsi i:noNamespaceSchemaLocation='s/n.xsd'>x</n>"; put other.xml "<o $xi/>"
put s/n.xsd "<schema xmlns='http://www.w3.org/2001/XMLSchema'><include schemaLocation='i.xsd'/></schema>"
put s/i.xsd "<schema xmlns='http://www.w3.org/2001/XMLSchema'><element name='n' type='int'/></schema>"
put out.bad "<o $xi><xi:include href='../secret.inc'/></o>"; put secret.inc '<inside/>'; publish

expand='select=*.xml;xinclude=yes;stable=yes'
collectionfs mount "files?recurse=yes;$expand" plain; collectionfs mount "$(at "$expand")" mnt
has "$(cat mnt/book/main.xml)" Ann; cmp {plain,mnt}/.collection/id; collectionfs unmount plain
refused 'Invalid int' collectionfs check "$(at 'select=*hinted.xml;validation=strict')"
refused outside collectionfs check "$(at 'select=*.bad;parser=xml;xinclude=yes')"
collectionfs unmount mnt

printf '[filters.note]\ncommand = ["sh", "-c", "echo $COLLECTION_MEMBER >> runs"]\ncheck = true\n' >> collectionfs.toml
collectionfs mount "$(at "$expand")" -o filter=note mnt
renews() { : > runs; publish; collectionfs refresh mnt > /dev/null; same "$(xargs < runs)" "$1"; }
put unused.txt 1; renews ''
put dtd/m.ent "<!ENTITY who 'Bob'>"; renews book/main.xml; has "$(cat mnt/book/main.xml)" Bob
put 'book/part é/later.inc' '<later/>'; renews book/main.xml; has "$(cat mnt/book/main.xml)" '<later'
put other.xml '<edited/>'; renews other.xml
collectionfs unmount mnt; : > runs; collectionfs mount "$(at "$expand")" -o filter=note mnt
same "$(cat runs)" ''; collectionfs unmount mnt
"#;

const SHARING: &str = r#"
chmod 755 .; fresh; put a.xml '<a/>'; publish
other() { setpriv --reuid 61003 --regid 61003 --clear-groups "$@"; }
collectionfs mount --allow-other "$(at)" mnt; same "$(cat mnt/a.xml)" '<a/>'
if $is_public; then same "$(other cat mnt/a.xml)" '<a/>'; else refused 'Permission denied' other cat mnt/a.xml; fi
if [ -n "${closable:-}" ]; then
    chmod go= "$closable"; collectionfs refresh mnt; refused 'Permission denied' other cat mnt/a.xml
fi
collectionfs unmount mnt
"#;

/// `source` may also set `is_watched`, `is_public`, and `closable` to the path whose mode guards it.
fn passes(source: &str, has_references: bool) {
    let start = format!(
        r#"{GIT}{COMMON}is_watched=false is_public=true; : > collectionfs.toml
        collectionfs() {{
            case $1 in mount|list|check) command collectionfs "$1" --config collectionfs.toml "${{@:2}}";; *) command collectionfs "$@";; esac
        }}
        {source}
        "#
    );
    for script in [CHOOSING, DECOMPRESSING, FOLLOWING].into_iter().chain(has_references.then_some(REFERRING)) {
        Sandbox::new().script(&format!("{start}{script}"));
    }
    Sandbox::new().isolated(&format!("{start}{SHARING}"));
}

#[test]
fn a_directory() {
    passes("uri=files closable=files is_watched=true; publish() { :; }", true);
}

#[test]
fn a_catalog() {
    let source = r#"uri=files/c closable=files is_watched=true
        publish() { rm -f files/c; { echo '<collection>'; sorted | sed "s/.*/<doc href='&'\/>/"; echo '</collection>'; } > new; mv new files/c; }"#;
    passes(source, true);
}

#[test]
fn a_zip_archive() {
    passes("uri=packed closable=packed is_watched=true; publish() { pack zip -q -@ -; }", true);
}

#[test]
fn a_gnu_tar_archive() {
    passes("uri=packed closable=packed is_watched=true; publish() { pack tar -czf - -T -; }", true);
}

#[test]
fn a_bsdtar_archive_on_a_web_server() {
    let server = StorageServer::web();
    let (url, to) = (server.url(), server.files().join("packed"));
    passes(
        &format!("uri={url}/packed to={}; publish() {{ LC_ALL=C.UTF-8 pack bsdtar -cJf - -T -; }}", to.display()),
        true,
    );
}

const COMMITTING: &str = "git init -q repo; publish() { rsync -rc --delete --exclude .git files/ repo/d; commit repo; }
    at() { echo \"$uri?dir=d;recurse=yes;layout=tree;${1:-}\"; }\n";

#[test]
fn a_git_repository() {
    let at_top = COMMITTING.replace("repo/d", "repo").replace("dir=d;", "");
    passes(&format!("{at_top}uri=git+file:repo closable=repo is_watched=true"), true);
}

#[test]
fn a_directory_in_a_remote_git_repository() {
    // A reference may leave `dir`, so the one that must fail has to climb further.
    let deeper =
        r#"put() { mkdir -p "files/$(dirname "$1")"; printf '%s\n' "${2/..\/secret/../../secret}" > "files/$1"; }"#;
    passes(&format!("{SSH}{COMMITTING}{deeper}; uri=git+ssh://git@localhost$PWD/repo is_public=false"), true);
}

#[test]
fn an_s3_prefix() {
    let server = StorageServer::seaweedfs();
    let source = "uri=s3://corpora/q is_public=false; echo x | rclone -q rcat s3:corpora/q2/x.xml
        publish() { rclone -q sync --checksum files s3:corpora/q; }";
    passes(&format!("{}{source}", aws(&server.url())), true);
}

#[test]
fn a_resolver_command() {
    let source = r#"uri=db:all is_public=false; publish() { :; }
        cat > list.sh << 'END'
cd files; find . -type f -printf '%P\n' | sort | while read -r name; do
    base64 -w0 "$name" | jq -cRs --arg name "$name" '{name: $name, base64: .}'
done
END
        printf '[resolvers.db]\ncommand = ["sh", "list.sh"]\n' > collectionfs.toml"#;
    passes(source, false);
}
