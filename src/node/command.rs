//! What other threads can ask of the engine.

use std::{collections::BTreeSet, fs::File, net::SocketAddr, sync::mpsc::SyncSender};

use serde_json::Value;

use super::settings::Reloadable;
use crate::{
    admin::AdminCommand,
    error::NodeResult,
    federation::{MemberName, SecretKey, SignedPayload, wire::Response},
    intake::TakenFile,
    lei_update::{UpdateImpact, UpdateRequest},
    schedule::DueTask,
    store::{Checkpoint, InstrumentStep, Store, Submission},
    values::{EntryNumber, Lei, UpdateNumber, Uti, WorkingDay, time::Timestamp},
};

/// The way back to the caller. By the time that an answer comes, the latest snapshot shows what the command did.
pub(super) type Reply<T> = SyncSender<NodeResult<T>>;

/// A request to the thread that owns the store. `by` names the operator who gave it, if one did.
pub(super) enum Command {
    Submit {
        submission: Box<Submission>,
        arrived_at: Timestamp,
        reply: Reply<TakenFile>,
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
        reply: Reply<UpdateImpact>,
    },
    ApproveUpdate {
        update: UpdateNumber,
        by: Option<String>,
        reply: Reply<UpdateImpact>,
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
        reply: Reply<u64>,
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
