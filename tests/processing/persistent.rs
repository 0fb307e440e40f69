//! Persistent filters: a script that misbehaves on request, and the example that runs Saxon.

use crate::support::shell::with_saxon;
use crate::support::{Sandbox, eventually};

/// Logs its starts and its ends, and runs each member as Python before it answers.
const SERVER: &str = r#"
import json, os, sys, time
def log(name): print(os.getpid(), file=open(name, "a"))
log("starts")
suffix = open("suffix").read()
for line in sys.stdin:
    request, findings, is_last = json.loads(line), [], False
    result = f"{request['member']} {request['uri']} {suffix}"
    exec(open(request["input"]).read())
    if result is not None:
        with open(request["output"], "w") as output: output.write(result)
    print(json.dumps({"findings": findings}), flush=True)
    if is_last:
        time.sleep(0.1)
        sys.exit()
log("ends")
"#;

fn served(members: &[(&str, &str)]) -> Sandbox {
    let config = "limits = { process-time = '5s', parsed-size = '1 MiB' }
        filters.f = { command = ['python3', 'server.py'], inputs = ['suffix'], persistent = true }
        filters.gone = { command = ['no-such-program'], persistent = true }";
    let sandbox = Sandbox::with(&[("c.toml", config), ("server.py", SERVER), ("suffix", "one")]);
    members.iter().for_each(|(name, code)| sandbox.write(format!("d/{name}"), code));
    sandbox
}

#[test]
fn a_few_processes_serve_every_scan_until_their_inputs_change_or_they_are_idle() {
    served(&[]).script(
        r#"mkdir d tmp; touch d/{1..40}; sleep 0.1; TMPDIR=$PWD/tmp collectionfs mount --config c.toml 'd?filter=f' mnt
        same "$(cat mnt/7)" "7 file://$PWD/d/7 one"; started=$(wc -l < starts); [ "$started" -le 4 ]
        echo 'result = str(os.getpid())' > d/7; eventually '[ -z "$(tr -d 0-9 < mnt/7)" ]'
        grep -x "$(cat mnt/7)" <(head -n "$started" starts)
        echo 'result = str(os.access("mnt/8", os.R_OK))' > d/7; eventually '[ "$(cat mnt/7)" = False ]'
        printf two > new; mv new suffix; eventually '[[ "$(cat mnt/40)" = *two ]]'; [ "$(wc -l < ends)" -ge "$started" ]
        started=$(wc -l < starts); collectionfs refresh --reread mnt; [ "$(wc -l < starts)" -gt "$started" ]
        eventually '[ -z "$(ls tmp | grep filter)" ]'; same "$(sort ends)" "$(sort starts)"
        echo 'result = "again"' > d/7; eventually '[ "$(cat mnt/7)" = again ]'"#,
    );
}

#[test]
fn a_process_that_misbehaves_costs_one_member() {
    let sandbox = served(&[
        ("dies", "sys.exit('gave up')"),
        ("ends", "sys.exit()"),
        ("floods", "result = 'x' * 2000000"),
        ("pipe", "os.mkfifo(request['output']); result = None"),
        ("prattles", "print('hello')"),
        ("repeats", r#"os.write(1, b'{"findings": []}\n' * 2)"#),
        ("shapeless", "findings = [{'message': 'm', 'severity': 'fatal'}]"),
        ("stalls", "time.sleep(600)"),
    ]);
    for good in ["a", "dies2", "ends2", "last", "last2", "last3", "last4", "last5", "prattles2", "repeats2", "z"] {
        sandbox.write(format!("d/{good}"), if good.starts_with("last") { "is_last = True" } else { "" });
    }
    sandbox.script(
        r#"mkdir tmp; TMPDIR=$PWD/tmp collectionfs check --json --config c.toml 'd?filter=f;on-error=ignore' > report
        why() { jq -r --arg name "/d/$1" '.problems[] | select(.path | endswith($name)).message' report; }
        same "$(jq -c '[.members, (.problems | length)]' report)" '[11,8]'; same "$(ls tmp)" ''
        has "$(why dies)" 'status 1; it said: gave up'; has "$(why ends)" 'without an answer'
        has "$(why floods)" parsed-size; has "$(why pipe)" 'not a file'; has "$(why prattles)" 'it starts: hello'
        has "$(why repeats)" 'more than one line'; has "$(why shapeless)" fatal; has "$(why stalls)" process-time
        refused 'the filter `gone`: cannot run it' collectionfs check --config c.toml 'd?filter=gone;on-error=ignore'"#,
    );
    eventually("every process has ended", || sandbox.processes().is_empty());
}

#[test]
fn findings_refuse_or_warn() {
    served(&[
        ("a", "findings = [{'message': 'bad', 'line': 2, 'column': 3}, {'message': 'worse', 'line': -1}]"),
        ("b", "findings = [{'message': 'odd', 'severity': 'warning', 'line': 4}]; print('said', file=sys.stderr)"),
        ("c", "result = None"),
    ])
    .script(
        r#"collectionfs check --json --config c.toml 'd?filter=f;on-error=ignore' > report; same "$(jq .members report)" 2
        same "$(jq -r '.findings[] | "\(.path[-1:]) \(.severity) \(.line):\(.column) \(.message[:4])"' report)" "$(printf '%s\n' \
            'a error 2:3 bad ' 'a error null:null wors' 'b warning 4:1 odd ' 'b warning null:null said' 'c warning null:null the ')""#,
    );
}

#[test]
fn nothing_is_left_when_collectionfs_is_killed() {
    let sandbox = served(&[("a", "log('asked'); time.sleep(600)")]);
    sandbox.script(
        r#"mkdir tmp; TMPDIR=$PWD/tmp collectionfs check --config c.toml 'd?filter=f' &
        eventually '[ -s asked ]'; kill -9 $!; eventually '[ -z "$(ls tmp)" ]'"#,
    );
    eventually("every process has ended", || sandbox.processes().is_empty());
}

#[test]
fn the_example_runs_xslt_3() {
    let stylesheet = r#"<transform version="3.0" xmlns="http://www.w3.org/1999/XSL/Transform" expand-text="yes">
        <output method="text"/><param name="edition"/><variable name="top" select="/*"/>
        <template match="/">{string-join(($edition, document-uri(/), document($top/@see), $top) ! string(), '|')}<apply-templates select="*/*"/></template>
        <template match="note"><message>noted</message><result-document href="extra.html">x</result-document></template>
        <template match="stop"><message terminate="yes">stopped</message></template>
        <template match="zero">{1 idiv count(*)}</template>
        </transform>"#;
    let config = "filters.xslt = { command = ['python3', 'xslt-filter.py', 's.xsl', 'edition=2'], inputs = ['s.xsl'], \
                  persistent = true }";
    let sandbox = Sandbox::with(&[
        ("c.toml", config),
        ("s.xsl", stylesheet),
        (
            "d/a b.xml",
            "<a see='sub/cast.xml'><include xmlns='http://www.w3.org/2001/XInclude' href='sub/t' parse='text'/></a>",
        ),
        ("d/sub/cast.xml", "<cast>Ann</cast>"),
        ("d/sub/t", "included"),
        ("d/bad.txt", "<a>\n<b></a>"),
        ("d/note.xml", "<a><note/></a>"),
        ("d/stop.xml", "<a><stop/></a>"),
        ("d/zero.xml", "<a><zero/></a>"),
    ]);
    sandbox.write("d/latin.xml", b"<?xml version='1.0' encoding='ISO-8859-1'?><a>\xe9</a>");
    sandbox.write("d/wide.xml", "\u{feff}<a>é😀</a>".encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let script = r#"cp "$EXAMPLES/xslt-filter.py" .; uri='d?filter=xslt;on-error=ignore'
        same "$(collectionfs run --config c.toml "$uri;xinclude=yes" -- cat '{}/a b.xml')" "2|file://$PWD/d/a%20b.xml|Ann|included"
        same "$(collectionfs run --config c.toml "$uri" -- cut -d '|' -f 3 {}/latin.xml {}/wide.xml)" $'é\né😀'
        report=$(collectionfs check --config c.toml "$uri"); same "$(grep -c "^$PWD/d/" <<< "$report")" 5
        has "$report" 'bad.txt:2:6: SXXP0003'; has "$report" 'note.xml: warning: noted'; has "$report" 'extra.html was dropped'
        has "$report" 'stop.xml: stopped'; has "$report" FOAR0001
        sed -i s/count/cont/ s.xsl; has "$(collectionfs check --config c.toml "$uri")" 'latin.xml: s.xsl cannot be compiled'"#;
    sandbox.script(&(with_saxon() + script));
}
