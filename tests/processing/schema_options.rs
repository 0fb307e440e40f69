//! The ways to say where schemas are: lists, `!/PATH`, `--map`, `[map]` and `xml-catalogs`.

use crate::support::Sandbox;

const INTEGER: &str = "element n { xsd:integer }";

#[test]
fn a_member_must_satisfy_a_list_and_a_repeat_replaces_with_a_warning() {
    let config =
        "[collections.c]\nuri = 'd'\nvalidation = 'strict'\non-error = 'ignore'\nschema = ['odd.rnc', 'byte.xsd']";
    let sandbox = Sandbox::with(&[
        ("odd.rnc", "element n { xsd:token { pattern = '.*[13579]' } }"),
        ("byte.xsd", &crate::schema("byte")),
        ("c.toml", config),
        ("d/1.xml", "<n>1</n>"),
        ("d/2.xml", "<n>2</n>"),
        ("d/300.xml", "<n>300</n>"),
        ("d/301.xml", "<n>301</n>"),
    ]);
    sandbox.script(
        r#"names() { jq -r '.findings[].path' out | xargs -n1 basename | xargs; }
        collectionfs check --json --config c.toml c > out
        same "$(names)" '2.xml 300.xml 300.xml 301.xml'
        same "$(jq -c '[(.problems | length), .warnings]' out)" '[3,[]]'
        has "$(jq -r .options.schema out)" 'odd.rnc file:'
        collectionfs check --json --config c.toml 'c?schema=odd.rnc;schema=byte.xsd' > out
        same "$(names)" '300.xml 301.xml'
        has "$(jq .warnings out)" 'ignoring `schema=odd.rnc`'
        has "$(collectionfs check --json --config c.toml c -o schema=odd.rnc -o schema=byte.xsd | jq .warnings)" 'odd.rnc'"#,
    );
}

#[test]
fn a_schema_may_be_a_file_of_the_archive_or_revision() {
    let rules = "<schema xmlns='http://purl.oclc.org/dsdl/schematron' queryBinding='xslt2'><pattern><rule context='n'>\
        <assert test='. != 13'>Unlucky.</assert></rule></pattern></schema>";
    let sandbox = Sandbox::with(&[
        ("r/my schema/main.rnc", "external 'n.rnc'"),
        ("r/my schema/n.rnc", INTEGER),
        ("r/rules.sch", rules),
        ("r/texts/a.xml", "<n>13</n>"),
    ]);
    sandbox.script(
        r#"commit() { git -C r add -A; git -C r -c user.name=A -c user.email=a@example.org commit -qm "$1"; git -C r tag "$1"; }
        git init -q r; commit v1; tar -C r -cf r.tar 'my schema' texts
        echo 'element n { empty }' > 'r/my schema/n.rnc'; commit v2
        strict='validation=strict;schema=!/my%20schema/main.rnc'
        collectionfs check "r.tar?recurse=yes;select=*.xml;$strict"
        has "$(collectionfs check "git+file:r?rev=v1;dir=texts;$strict")" 'schema=!/my'
        collectionfs run "git+file:r?rev=v1;dir=texts;$strict" -- true"#,
    );
    let check = |uri: &str| sandbox.run(&["check", uri]);
    check("git+file:r?rev=v2;dir=texts;validation=strict;schema=!/my schema/main.rnc").fails(12, &[]);
    check("git+file:r?rev=v1;dir=texts;schematron=!/rules.sch").fails(12, &[]);
    check("git+file:r?rev=v1;dir=texts;validation=strict;schema=!/gone.rnc").fails(14, &["cannot load gone.rnc"]);
    check("r/texts?validation=strict;schema=!/s.rnc").fails(14, &["`!/s.rnc` names a file of an archive"]);
}

fn members_of_a_remote_schema() -> Sandbox {
    let sandbox = Sandbox::with(&[
        ("copy/v1/n.rnc", "external '../common.rnc'"),
        ("copy/common.rnc", INTEGER),
        ("n.rnc", INTEGER),
    ]);
    for name in ["a", "b", "c"] {
        sandbox.write(format!("d/{name}.xml"), "<?xml-model href='https://example.invalid/s/v1/n.rnc'?><n>1</n>");
    }
    sandbox
}

#[test]
fn a_remote_schema_is_one_finding_whose_flag_can_be_pasted() {
    members_of_a_remote_schema().script(
        r#"uri='d?validation=strict;xml-model=yes'
        collectionfs check "$uri" > out 2>&1 && exit 1
        same "$(grep -c -e --map out)" 1; has "$(cat out)" 'and in 2 other members'
        same "$(collectionfs check --json "$uri;on-error=ignore" | jq '.problems | length')" 3
        eval "collectionfs check '$uri' $(grep -o -e '--map [^`]*' out)"
        collectionfs check "$uri" --map https://example.invalid/s/=copy
        collectionfs check 'd?validation=strict' -o schema=https://example.invalid/s/v1/n.rnc --map https://example.invalid/s=copy"#,
    );
    let sandbox = members_of_a_remote_schema();
    for (entry, words) in [("n.rnc", "URL=PATH"), ("s/n.rnc=n.rnc", "absolute URL"), ("urn:n=gone", "No such file")] {
        sandbox.run(&["check", "d", "--map", entry]).fails(2, &["--map", words]);
    }
}

#[test]
fn a_configuration_has_a_map_and_catalogs_and_a_change_to_them_counts() {
    let sandbox = members_of_a_remote_schema();
    sandbox.write("etc/catalog.xml", crate::catalog("<uri name='https://example.invalid/s/v1/n.rnc' uri='../n.rnc'/>"));
    sandbox.write("empty.rnc", "element n { empty }");
    sandbox.script(
        r#"collection=$'[collections.c]\nuri = "../d?validation=strict;xml-model=yes;on-error=ignore"'
        configure() { printf '%s\n%s\n' "$1" "$collection" > etc/c.toml; }
        members() { collectionfs run --config etc/c.toml "$@" c -- sh -c 'ls "$COLLECTION" | wc -l'; }
        configure ''; same "$(members)" 0
        configure 'xml-catalogs = ["catalog.xml"]'; same "$(members)" 3
        configure $'[map]\n"https://example.invalid/s/" = "../copy"'; same "$(members)" 3
        same "$(members --map https://example.invalid/s/v1/n.rnc=empty.rnc)" 0
        configure ''; collectionfs mount --config etc/c.toml mnt; same "$(ls mnt/c | wc -l)" 0
        configure 'xml-catalogs = ["catalog.xml"]'; collectionfs reload mnt; eventually '[ -e mnt/c/a.xml ]'"#,
    );
}
