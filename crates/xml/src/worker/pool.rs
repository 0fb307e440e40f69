//! The workers of one capture: each is started when first needed, and replaced if it dies.

use std::collections::HashMap;
use std::io;
use std::time::Duration;

use collectionfs_common::error::{Diagnostic, Error, Result, cause};
use collectionfs_common::uri::show_url;
use log::debug;
use parking_lot::Mutex;

use super::child::{Death, WorkerProcess};
use super::protocol::{Job, JobReply, Verdict, WorkerSetup};
use super::roster::{Permit, PoolPermits};
use crate::findings::Findings;
use crate::source_files::SourceFileServer;

/// The pauses, in milliseconds, before each new try at a member. Longer waits are left to the collection.
const PAUSES: [u64; 4] = [10, 50, 250, 750];

/// How one try at a member ended.
enum JobAttempt {
    Final(Result<(JobReply, Vec<u8>)>),
    /// The answer to give if no other try does better.
    Again(String, Result<(JobReply, Vec<u8>)>),
}

fn unrepeatable(verdict: Verdict) -> JobReply {
    JobReply {
        verdict,
        inputs: Vec::new(),
        source_files: Default::default(),
        repeatable: false,
        findings: Findings::default(),
    }
}

fn refused(message: String) -> JobReply {
    let mut reply = unrepeatable(Verdict::Unchanged);
    reply.findings.add(Diagnostic::error(message));
    reply
}

fn died(message: String) -> Result<(JobReply, Vec<u8>)> {
    Ok((refused(message), Vec::new()))
}

pub struct Pool {
    pub setup: WorkerSetup,
    permits: PoolPermits,
    /// The schemas that a worker died of, each with its message, so that no other member waits for them.
    fatal_schemas: Mutex<HashMap<String, String>>,
}

impl Pool {
    pub fn new(setup: WorkerSetup) -> Self {
        Self { setup, permits: PoolPermits::default(), fatal_schemas: Mutex::default() }
    }

    /// Tries again after a failure that the member did not cause. Fails only if no worker can be started. If a
    /// worker dies, the reply has an error and is marked as not repeatable.
    pub fn run(&self, job: &Job, member: &[u8], place: &str, server: &SourceFileServer) -> Result<(JobReply, Vec<u8>)> {
        let (mut permit, mut pauses) = (self.permits.take(), PAUSES.into_iter().map(Duration::from_millis));
        loop {
            match (self.try_once(&mut permit, job, member, place, server), pauses.next()) {
                (JobAttempt::Again(why, _), Some(pause)) => {
                    debug!("{place}: {why}; trying again in {pause:?}");
                    std::thread::sleep(pause);
                }
                (JobAttempt::Final(answer) | JobAttempt::Again(_, answer), _) => return answer,
            }
        }
    }

    fn try_once(
        &self,
        permit: &mut Permit,
        job: &Job,
        member: &[u8],
        place: &str,
        server: &SourceFileServer,
    ) -> JobAttempt {
        let limits = &self.setup.limits;
        let was_idle = permit.worker.is_some();
        let mut child = match permit.worker.take().map_or_else(|| WorkerProcess::start(&self.setup), Ok) {
            Ok(child) => child,
            Err(error) => return not_started(error),
        };
        debug!("worker {} takes {place}", child.id);
        let error =
            match child.send(job, member).and_then(|()| child.receive(limits, server, |schema| self.blame(schema))) {
                Ok(answer) => {
                    permit.worker = Some(child).filter(WorkerProcess::is_idle);
                    return match &answer.0.verdict {
                        Verdict::TransientError(transient_error) => {
                            JobAttempt::Again(transient_error.message.clone(), Ok(answer))
                        }
                        _ => JobAttempt::Final(Ok(answer)),
                    };
                }
                Err(error) => error,
            };
        // These errors mean that the worker died before it had read the member.
        let was_dead = was_idle && matches!(error.kind(), io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset);
        match child.post_mortem(&error, limits) {
            Death::FromOutside(status) => {
                let message = format!(
                    "each worker that tried to parse it was killed from outside ({status}); if the machine is short \
                     of memory, free some or lower `process-memory`"
                );
                JobAttempt::Again(format!("its worker was killed ({status})"), died(message))
            }
            Death::BySchema { schema, message } => {
                self.fatal_schemas.lock().insert(schema.clone(), message.clone());
                JobAttempt::Final(Ok((self.schema_error(&schema, message), Vec::new())))
            }
            Death::ByMember(message) if was_dead => JobAttempt::Again("its worker had died".to_owned(), died(message)),
            Death::ByMember(message) => {
                debug!("{place}: {message}");
                JobAttempt::Final(died(message))
            }
        }
    }

    /// The reply for a member that needs `schema`, if a worker has already died of compiling that.
    fn blame(&self, schema: &str) -> Option<JobReply> {
        self.fatal_schemas.lock().get(schema).cloned().map(|message| self.schema_error(schema, message))
    }

    /// A schema that an option names fails the collection, and one that a member names fails that member.
    fn schema_error(&self, schema: &str, message: String) -> JobReply {
        let options = &self.setup.options;
        if options.schemas.iter().any(|url| show_url(url) == schema) {
            unrepeatable(Verdict::BadSchema(message))
        } else if options.schematron.schemas.iter().any(|url| show_url(url) == schema) {
            unrepeatable(Verdict::BadSchematron(message))
        } else {
            refused(message)
        }
    }
}

/// This very program has started once, so whatever stops it now, such as a lack of processes, may pass.
fn not_started(error: io::Error) -> JobAttempt {
    let message = format!("cannot start a worker to parse members: {}", cause(&error));
    let has_waited = error.kind() == io::ErrorKind::TimedOut;
    let error = Err(Error::other(&message).caused_by(error).transient());
    if has_waited { JobAttempt::Final(error) } else { JobAttempt::Again(message, error) }
}
