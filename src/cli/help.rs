//! The parts of `--help` and the man pages that are longer than a doc comment: the groups of commands, their
//! examples, and the explanations that several commands share.

use clap::Command;

/// A command's name, and its examples.
type Examples = (&'static str, &'static [&'static str]);

/// The commands by job, in the order in which `--help` lists them.
const GROUPS: &[(&str, &[Examples])] = &[
    (
        "Check",
        &[
            (
                "check",
                &[
                    "collectionfs check 'plays?select=*.xml;validation=strict;schema=play.rng'",
                    "collectionfs check --config collections.toml --watch",
                    "git ls-files -m | collectionfs check --config collections.toml --cache --only -",
                ],
            ),
            ("list", &["collectionfs list --uris 'plays?select=*.xml'"]),
        ],
    ),
    (
        "Use a snapshot",
        &[
            (
                "run",
                &[
                    "collectionfs run 'plays?select=*.xml' -- make",
                    "collectionfs run 'plays?snapshot=v1' -- sh -c 'wc -c \"$COLLECTION\"/*.xml'",
                    "collectionfs run mnt -- tar -C {} -cf /tmp/all.tar .",
                ],
            ),
            ("cat", &["collectionfs cat 'plays?snapshot=v1' hamlet.xml"]),
            (
                "export",
                &[
                    "collectionfs export 'git+file:repo?rev=v1;recurse=yes' v1.tar.gz",
                    "collectionfs export snapshot+s3://bucket/plays/latest plays --replace",
                ],
            ),
            ("show", &["collectionfs show snapshot+s3://bucket/plays/v1"]),
            ("diff", &["collectionfs diff plays v1", "collectionfs diff 'git+file:.?rev=v1' 'git+file:.?rev=v2'"]),
        ],
    ),
    (
        "Keep and publish",
        &[
            (
                "pin",
                &["collectionfs pin mnt v1", "collectionfs pin 'plays?select=*.xml' v1 -m 'As sent to the printer'"],
            ),
            (
                "push",
                &[
                    "collectionfs push 'plays?snapshot=v1' snapshot+s3://bucket/plays/v1",
                    "collectionfs push mnt snapshot+file:///srv/releases/latest --replace",
                ],
            ),
            ("snapshots", &["collectionfs snapshots", "collectionfs snapshots snapshot+s3://bucket/plays"]),
            (
                "unpin",
                &[
                    "collectionfs unpin plays v1",
                    "collectionfs unpin snapshot+s3://bucket/plays/v1",
                    "collectionfs unpin snapshot+s3://bucket/plays --keep-last 10 --match 'nightly-*'",
                ],
            ),
        ],
    ),
    (
        "Mount",
        &[
            (
                "mount",
                &[
                    "collectionfs mount 'docs?recurse=yes;stable=yes' mnt",
                    "collectionfs mount --config collections.toml",
                ],
            ),
            ("unmount", &["collectionfs unmount mnt"]),
            ("status", &["collectionfs status mnt --check"]),
            ("refresh", &["collectionfs refresh mnt"]),
            ("wait", &["while id=$(cat mnt/.collection/id); do make; collectionfs wait mnt --since $id; done"]),
            ("doc", &["collectionfs doc mnt 'manual/book.xml?xinclude=yes'"]),
            ("register", &["collectionfs register mnt drafts '/srv/drafts?select=*.xml'"]),
            ("unregister", &["collectionfs unregister mnt drafts"]),
            ("reload", &["collectionfs reload --config collections.toml"]),
            ("restart", &["collectionfs restart mnt"]),
        ],
    ),
    (
        "Maintain",
        &[
            ("verify", &["collectionfs verify", "collectionfs verify snapshot+s3://bucket/plays/v1"]),
            ("gc", &["collectionfs gc", "collectionfs gc snapshot+s3://bucket/plays --grace 2h"]),
            (
                "completions",
                &["collectionfs completions bash > ~/.local/share/bash-completion/completions/collectionfs"],
            ),
        ],
    ),
];

pub const AFTER_HELP: &str = "\
`collectionfs COMMAND --help` gives a command's flags and examples. To begin:
  collectionfs mount 'plays?select=*.xml' mnt
  collectionfs run 'plays?select=*.xml' -- make
  collectionfs check 'plays?validation=strict;schema=play.rng'

Exit status:
  1   any other failure
  2   bad usage or configuration
  12  FODC0002: no such collection, pin or scheme, or a member that cannot be read or processed
  13  FODC0003: a snapshot's bytes are damaged, changed or out of reach
  14  FODC0004: an invalid URI, option value, pattern or catalog

Environment:
  XDG_STATE_HOME           The default store is in its collectionfs/ [default: ~/.local/state]
  TMPDIR                   `run` mounts or copies below it [default: /tmp]
  COLLECTIONFS_LOG         The log level: error, warn, info or debug [default: info]
  XML_CATALOG_FILES        The XML catalogs [default: /etc/xml/catalog]
  NO_COLOR                 No colour, even on a terminal
  COLLECTIONFS_BASIC_FUSE  Serve as on a kernel without the optional FUSE features
  AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY, AWS_SESSION_TOKEN, AWS_REGION, AWS_ENDPOINT_URL,
  AWS_PROFILE              S3, as for the AWS tools
  http_proxy, https_proxy, all_proxy, no_proxy, SSL_CERT_FILE, SSL_CERT_DIR,
  NETRC                    Proxies, certificates and credentials for HTTP

collectionfs.toml(5) describes the configuration, the options of a collection, and the limits.";

pub const URI_HELP: &str = "\
A URI is a directory, a catalog, a ZIP or tar archive, a git repository (git+file:PATH,
git+http(s):, git+ssh:), s3://BUCKET/PREFIX/, a pushed snapshot (snapshot+s3:,
snapshot+file:, snapshot+http(s):), an http(s) address or a resolver's,
with options after a `?`, separated by `;`:
  select=*.xml  match=REGEX  exclude=.git  recurse=yes  layout=tree|flat|ordered
  stable=yes|no  copy=no  on-error=fail|warning|ignore  xinclude=yes
  strip-space=yes|ignorable  validation=lax|strict  schema=URI  xml-model=yes  ids=no
  schematron=yes|URI  phase=NAME
  dtd-validation=yes  filter=A,B  parser=xml|html  snapshot=PIN-OR-ID
  decompress=yes  rev=REV  dir=PATH  lfs=yes  mtime=changed  metadata=yes
  unparsed=yes  encoding=LABEL  content-type=TYPE  name-encoding=LABEL
With an http(s) or a resolver's URI, give these with -o, since in the query they go to the server:
  name-encoding  xml-model  ids  schematron  phase  dtd-validation
  filter  snapshot  decompress  mtime
collectionfs.toml(5) describes each option.";

pub const SNAPSHOT_HELP: &str = "\
A SNAPSHOT is any of these:
  a path in a mount               its current snapshot
  a URI or a configured name      a snapshot that is taken now
  URI?snapshot=PIN-OR-ID          a kept snapshot
  snapshot+s3://BUCKET/PREFIX/NAME-OR-ID, or snapshot+file: or snapshot+http(s):
                                  a pushed snapshot
A former mount point, or --store with a source that it has saved, means what was saved last,
unless --refresh is given.";

pub const GC_HELP: &str = "\
With no argument, it works on your default store. Unless you give a mount, it also drops the last
snapshots that are not in use, so the next run reads its source again.
In a remote, it deletes the packs that no name needs, and rewrites those that are partly needed.";

/// Adds each command's examples, and lists the commands in groups. clap itself can only list them under one heading.
pub fn with_groups_and_examples(mut program: Command) -> Command {
    let (header, literal) = (*program.get_styles().get_header(), *program.get_styles().get_literal());
    let mut template = String::from("{about-with-newline}\n{usage-heading} {usage}\n");
    for (job, commands) in GROUPS {
        template += &format!("\n{header}{job}:{header:#}\n");
        for (name, examples) in *commands {
            program = program.mut_subcommand(name, |command| {
                let about = command.get_about().map(ToString::to_string).unwrap_or_default();
                template += &format!("  {literal}{name:<12}{literal:#} {about}\n");
                let notes = command.get_after_help().map(|notes| format!("{notes}\n\n")).unwrap_or_default();
                command.after_help(format!("{notes}Examples:\n  {}", examples.join("\n  ")))
            });
        }
    }
    program.help_template(format!("{template}\n{header}Options:{header:#}\n{{options}}{{after-help}}"))
}
