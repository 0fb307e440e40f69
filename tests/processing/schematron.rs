//! Schematron through the program: its options and what `check` prints.

use crate::support::Sandbox;

fn schema(context: &str, assertion: &str) -> String {
    format!(
        "<schema xmlns='http://purl.oclc.org/dsdl/schematron' queryBinding='xslt2'>
        <pattern><rule context='{context}'>{assertion}</rule></pattern></schema>"
    )
}

#[test]
fn a_member_must_satisfy_each_schema_of_a_list_and_warnings_drop_nothing() {
    let grammar = "namespace s = 'http://purl.oclc.org/dsdl/schematron'
        [ s:rule [ context = 'a' s:assert [ id = 'inner' test = '@n' 'No number.' ] ] ] element a { attribute * { text }* }";
    let config = "[collections.c]\nuri = 'd?validation=strict;schema=g.rnc'\nschematron = [true, 'one.sch', 'two.sch']";
    Sandbox::with(&[
        ("g.rnc", grammar),
        ("one.sch", &schema("a", "<report id='one' test='@x'>An x.</report>")),
        ("two.sch", &schema("a", "<report id='two' role='info' test='@y'>A y.</report>")),
        ("c.toml", config),
        ("d/bad.xml", "\n<a x='' y=''/>"),
        ("d/odd.xml", "<a n='' y=''/>"),
    ])
    .script(
        r#"collectionfs check --json --config c.toml c -o on-error=ignore > out || true
        same "$(jq -r '.findings[] | "\(.line):\(.severity):\(.rule)"' out | xargs)" \
            '2:error:inner 2:error:one 2:warning:two 1:warning:two'
        same "$(jq -c '[.members, (.problems | length)]' out)" '[1,1]'
        has "$(collectionfs check 'd?validation=strict;schema=g.rnc' 2>&1)" 'Schematron rules were skipped'
        has "$(collectionfs check 'd?schematron=yes' 2>&1)" 'does nothing alone'
        has "$(collectionfs check 'd?phase=final' 2>&1)" 'does nothing alone'"#,
    );
}

#[test]
fn rules_load_documents_from_the_members_own_archive() {
    Sandbox::with(&[
        ("rules.sch", &schema("a", "<assert test='document(@href)/b'>No b.</assert>")),
        ("d/good.xml", "<a href='b.xml'/>"),
        ("d/bad.xml", "<a href='good.xml'/>"),
        ("d/b.xml", "<b/>"),
    ])
    .script(
        r#"tar cf d.tar -C d .
        collectionfs check --json 'd.tar?schematron=rules.sch' > out || true
        same "$(jq -c '[.members, .findings[].message]' out)" '[2,"No b."]'"#,
    );
}
