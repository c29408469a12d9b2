//! What other threads can ask of the engine.

use std::{collections::BTreeSet, fs::File, net::SocketAddr};

use serde_json::Value;

use super::settings::Reloadable;
use crate::{
    admin::AdminCommand,
    committer::Reply,
    delivery::Attempt,
    federation::{MemberName, SecretKey, SignedPayload, wire::Response},
    intake::{Commit, Proposal},
    lei_update::{SearchFindings, Searched, UpdateImpact, UpdateRequest},
    schedule::DueTask,
    store::{Checkpoint, FilePart, InstrumentStep, LoggedPart, Store},
    values::{EntryNumber, Lei, UpdateNumber, Uti, WorkingDay},
};

/// Commands that wait for the engine, and that it takes at once. A further caller waits for room.
pub(super) const MAX_COMMANDS: usize = 64;

/// A request to the thread that owns the store. `by` names the operator who gave it, if one did.
pub(super) enum Command {
    LogPart {
        part: FilePart,
        sender: Option<Lei>,
        reply: Reply<LoggedPart>,
    },
    CommitFile {
        proposal: Box<Proposal>,
        reply: Reply<Commit>,
    },
    RecordAnswer {
        attempt: Box<Attempt>,
        reply: Reply<()>,
    },
    Admin {
        command: Box<AdminCommand>,
        by: Option<String>,
        reply: Reply<Value>,
    },
    Perform {
        task: DueTask,
        reply: Reply<()>,
    },
    RemakeDay {
        day: WorkingDay,
        recipient: Option<Lei>,
        by: Option<String>,
        reply: Reply<u32>,
    },
    RunAgain {
        by: Option<String>,
        reply: Reply<WorkingDay>,
    },
    RequestUpdate {
        request: UpdateRequest,
        client: Option<Lei>,
        by: Option<String>,
        findings: Option<SearchFindings>,
        reply: Reply<Searched<UpdateImpact>>,
    },
    ApproveUpdate {
        update: UpdateNumber,
        by: Option<String>,
        findings: Option<SearchFindings>,
        reply: Reply<Searched<UpdateImpact>>,
    },
    DeclineUpdate {
        update: UpdateNumber,
        by: Option<String>,
        reply: Reply<()>,
    },
    ConfirmUpdate {
        update: UpdateNumber,
        client: Lei,
        utis: Option<BTreeSet<Uti>>,
        findings: Option<SearchFindings>,
        reply: Reply<Searched<u64>>,
    },
    AskForNotices {
        reply: Reply<()>,
    },
    RecordInstruments {
        step: InstrumentStep,
        file: Option<File>,
        by: Option<String>,
        reply: Reply<EntryNumber>,
    },
    RecordEvidence {
        payload: SignedPayload,
        reply: Reply<()>,
    },
    /// It is answered when the peer's response comes, or fails to.
    AskForFile {
        peer: MemberName,
        after: u64,
        reply: Reply<Option<Response>>,
    },
    Reconfigure {
        settings: Reloadable,
        reply: Reply<()>,
    },
    Reconnect {
        key: Box<SecretKey>,
        listen: SocketAddr,
        reply: Reply<()>,
    },
    Sever {
        members: BTreeSet<MemberName>,
        reply: Reply<()>,
    },
    BeginCheckpoint {
        reply: Reply<Checkpoint>,
    },
    /// Reads the store while nothing is committed.
    Inspect(Box<dyn FnOnce(&Store) + Send>),
}
