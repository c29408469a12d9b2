//! What an operator can order or ask. Each order goes into the reporting log with who gave it. Most need only the
//! store, and so work whether or not the node is running.

use std::{collections::BTreeSet, io};

use chrono::NaiveDate;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Answered, FederationView, engine::Engine, history, history::Viewer, updates::refused};
use crate::{
    access::{Account, Permit, Role, Validity},
    federation::{PublicKey, Roster, Signed},
    lei_update::UpdateRequest,
    reconcile::Case,
    reference::Reference,
    store::{ConfigFiles, Fact, Store},
    values::{CaseNumber, Country, Digest, Lei, UpdateNumber, Uti, WorkingDay, time, time::Timestamp},
};

/// Each says what it answers with.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum AdminRequest {
    /// Its number.
    AddAccount(Account),
    /// The account as it is now. With no role it is revoked.
    ChangeAccount {
        number: usize,
        role: Option<(Role, BTreeSet<Country>)>,
    },
    Accounts,
    /// The first day. It is today, unless one is given.
    Permit {
        permit: Permit,
        from: Option<NaiveDate>,
        until: Option<NaiveDate>,
    },
    /// The same.
    Withdraw {
        permit: Permit,
        from: Option<NaiveDate>,
    },
    Permits,
    /// The number of derivatives that it has reported, and the first day.
    FlagDead {
        counterparty: Lei,
        from: Option<NaiveDate>,
        undo: bool,
    },
    NoteImport,
    /// The number of each kind of change.
    ImportInstruments(std::path::PathBuf),
    /// With no registrar it is that of the roster in force.
    InstallRoster {
        signed: Signed,
        registrar: Option<PublicKey>,
        keys: Vec<PublicKey>,
    },
    /// The one in force, signed.
    Roster,
    History {
        uti: Uti,
        counterparty: Option<Lei>,
    },
    LeiUpdates,
    /// The default is today's.
    Confirmations(Option<WorkingDay>),
    /// The default is the last 30 days.
    Rates {
        from: Option<NaiveDate>,
        until: Option<NaiveDate>,
    },
    /// The node's own, and those that others report.
    Cases {
        with_closed: bool,
    },
    CaseFile(CaseNumber),
    CloseCase {
        case: CaseNumber,
        reason: String,
    },
    /// The files of the log that are to be archived.
    Seal {
        with_last: bool,
    },
    NoteArchived {
        segment: u32,
        digest: Digest,
    },
    /// Removes the files of the log that were archived so many days ago.
    LetGo {
        days: u32,
    },
    SetClock(Timestamp),
    /// The time that the node goes by from now on.
    AcceptClock,
    /// The last restore, as an optional [`Restore`](crate::store::Restore).
    LastRestore,
    MarkRestoreReviewed,
    /// Logs the config and the files that it names, unless the log has them as they are.
    NoteConfig(ConfigFiles),
    /// The version.
    RemakeDay {
        day: WorkingDay,
        recipient: Option<Lei>,
    },
    /// The day.
    RunAgain,
    /// What it will touch.
    RequestLeiUpdate(UpdateRequest),
    /// The same.
    ApproveLeiUpdate(UpdateNumber),
    DeclineLeiUpdate(UpdateNumber),
    Overview,
}

impl AdminRequest {
    pub(super) fn may_withdraw_a_right(&self) -> bool {
        matches!(self, Self::Withdraw { .. } | Self::ChangeAccount { .. })
    }
}

pub(super) fn answer(value: impl Serialize) -> Answered<Value> {
    Ok(Ok(serde_json::to_value(value)?))
}

fn passed_on(answered: Answered<impl Serialize>) -> Answered<Value> {
    answered?.map_or_else(|refusal| Ok(Err(refusal)), answer)
}

impl Engine {
    pub fn act(&mut self, by: Option<&str>, act: AdminRequest) -> Answered<Value> {
        match act {
            AdminRequest::RemakeDay { day, recipient } => match self.store.check_has_closed(day)? {
                Ok(()) => answer(self.close_day(day, true, recipient, by)?),
                Err(refusal) => Ok(Err(refusal)),
            },
            AdminRequest::RunAgain => {
                let (now, day) = (self.now(), WorkingDay::of(self.now()));
                if self.status_watch.status().run_day != Some(day)
                    && self.store.books().last_closed_day()? < Some(day.previous())
                    || now >= day.midnight()
                {
                    return refused(
                        "only today's run can be repeated, once the day before is closed and until midnight UTC",
                    );
                }
                self.begin_run(day, self.settings.config.schedule.cut_off(day, now), by)?;
                answer(day)
            }
            AdminRequest::RequestLeiUpdate(request) => passed_on(self.request_update(request, None, by)),
            AdminRequest::ApproveLeiUpdate(number) => passed_on(self.approve_update(number, by)),
            AdminRequest::DeclineLeiUpdate(number) => passed_on(self.decline_update(number, by)),
            act => {
                if matches!(act, AdminRequest::AcceptClock) {
                    self.settings.clock.accept();
                }
                let (now, is_roster) = (self.now(), matches!(act, AdminRequest::InstallRoster { .. }));
                let (may_withdraw, is_import) = (act.may_withdraw_a_right(), matches!(act, AdminRequest::NoteImport));
                let answer = perform(&mut self.store, now, by, act)?;
                self.follow_test_clock();
                if is_import {
                    self.refresh_reference()?;
                }
                if may_withdraw {
                    self.enforce_withdrawals()?;
                }
                self.reconciler.handle_news();
                if is_roster && let Some((_, signed)) = self.store.books().roster()? {
                    self.settings.registrar = signed.key;
                    self.take_roster(&signed)?;
                }
                Ok(answer)
            }
        }
    }
}

pub(super) fn perform(store: &mut Store, now: Timestamp, by: Option<&str>, act: AdminRequest) -> Answered<Value> {
    let (control, today) = (std::sync::Arc::clone(store.control()), now.date_naive());
    let (fact, value) = match act {
        AdminRequest::AddAccount(account) => {
            if let Some((number, _)) = control.accounts.proved_by(account.credential) {
                return refused(format!("account {number} has that certificate already"));
            }
            let number = control.accounts.all().len() + 1;
            (Fact::Account { number, account }, answer(number))
        }
        AdminRequest::ChangeAccount { number, role } => {
            let Some(account) = control.accounts.get(number).filter(|account| !account.is_revoked).cloned() else {
                return refused(format!("there is no account {number}, or it is revoked"));
            };
            let account = match role {
                Some((role, countries)) => Account { role, countries, ..account },
                None => Account { is_revoked: true, ..account },
            };
            (Fact::Account { number, account: account.clone() }, answer(account))
        }
        AdminRequest::Permit { permit, from, until } => {
            let from = from.unwrap_or(today);
            if until.is_some_and(|until| until < from) {
                return refused(format!("its last day is before its first, {from}"));
            }
            (Fact::Permitted { permit, term: Validity { from, until } }, answer(from))
        }
        AdminRequest::Withdraw { permit, .. } if control.permits.all().all(|given| given.permit != permit) => {
            return refused("no such permit was given");
        }
        AdminRequest::Withdraw { permit, from } => {
            (Fact::Withdrawn { permit, from: from.unwrap_or(today) }, answer(from.unwrap_or(today)))
        }
        AdminRequest::FlagDead { counterparty, from, undo } => {
            let mut derivatives = 0;
            for row in store.register().naming([counterparty.as_str()].into_iter(), false) {
                derivatives += usize::from(row?.1.key.counterparty_1 == counterparty);
            }
            if derivatives == 0 && !undo {
                return refused(format!("the node holds no derivative that {counterparty} has reported"));
            }
            let from = (!undo).then(|| from.unwrap_or(today));
            (Fact::FlaggedDead { counterparty, from }, answer((derivatives, from)))
        }
        AdminRequest::ImportInstruments(path) => {
            return answer(super::import_instruments(std::fs::File::open(path)?, |step| {
                store.record_instruments(by, step, None, now)
            })?);
        }
        AdminRequest::NoteImport => {
            (Fact::Imported { reference: Reference::open(store.folder())?.digests() }, answer(()))
        }
        AdminRequest::InstallRoster { signed, registrar, keys } => {
            match vet(store, &signed, registrar, &keys, today)? {
                Ok(roster) => (Fact::Roster { number: roster.number, signed }, answer(roster)),
                Err(cause) => return refused(cause),
            }
        }
        AdminRequest::NoteArchived { segment, digest } if segment == store.unarchived()?.start => {
            (Fact::Archived { segment, digest }, answer(()))
        }
        AdminRequest::NoteArchived { .. } => return answer(()),
        AdminRequest::SetClock(_) if control.test_clock.is_none() && store.entries() > 0 => {
            return refused("this node follows the system's clock: only one made by `init --test-clock` has its own");
        }
        AdminRequest::SetClock(moment) if moment < now && store.entries() > 0 => {
            return refused(format!("the clock goes only forward, and it is {}", time::spelt(now)));
        }
        AdminRequest::SetClock(moment) => {
            (Fact::ClockSet { ahead_ms: (moment - chrono::Utc::now()).num_milliseconds() + 1 }, answer(()))
        }
        AdminRequest::AcceptClock => (Fact::ClockAccepted {}, answer(now)),
        AdminRequest::LastRestore => return answer(control.restores.last().map(|last| last.restore)),
        AdminRequest::MarkRestoreReviewed if control.restores.unreviewed().is_none() => {
            return refused("no restore awaits a review");
        }
        AdminRequest::MarkRestoreReviewed => (Fact::RestoreReviewed {}, answer(())),
        AdminRequest::NoteConfig(files) if control.config_files.as_deref() == Some(&files) => return answer(()),
        AdminRequest::NoteConfig(files) => (Fact::Configured(files), answer(())),
        AdminRequest::Seal { with_last } => {
            if with_last {
                store.seal()?;
            }
            return answer(store.unarchived()?);
        }
        AdminRequest::LetGo { days } => {
            return answer(store.let_go(now - chrono::TimeDelta::days(days.min(36_500).into()))?);
        }
        AdminRequest::CloseCase { case, .. } if control.cases.open().all(|open| open.number != case) => {
            return refused(format!("there is no case {case}, or it is closed"));
        }
        AdminRequest::CloseCase { reason, .. } if !(1..=Case::MAX_REASON_BYTES).contains(&reason.trim().len()) => {
            return refused(format!("give a reason, in up to {} bytes", Case::MAX_REASON_BYTES));
        }
        AdminRequest::CloseCase { case, reason } => {
            (Fact::CaseClosed { case, reason: reason.trim().into() }, answer(()))
        }
        AdminRequest::Confirmations(day) => {
            return answer(FederationView::of(store)?.confirmations(day.unwrap_or(WorkingDay::of(now)))?);
        }
        AdminRequest::Rates { from, until } => {
            return answer(FederationView::of(store)?.rates(from, until.unwrap_or(today))?);
        }
        AdminRequest::Cases { with_closed } => {
            let federation_view = FederationView::of(store)?;
            return answer((federation_view.cases(with_closed), federation_view.reported()?));
        }
        AdminRequest::CaseFile(number) => {
            return FederationView::of(store)?
                .case_file(number)?
                .map_or_else(|| refused(format!("there is no case {number}")), answer);
        }
        AdminRequest::Accounts => return answer(control.accounts.all()),
        AdminRequest::Permits => return answer(Vec::from_iter(control.permits.all())),
        AdminRequest::LeiUpdates => return answer(Vec::from_iter(control.updates.iter())),
        AdminRequest::Roster => return answer(store.books().roster()?.map(|(_, signed)| signed)),
        AdminRequest::History { uti, counterparty } => {
            return answer(history(store.register(), store.books(), &uti, &Viewer::Operator { counterparty })?);
        }
        AdminRequest::RemakeDay { .. }
        | AdminRequest::RunAgain
        | AdminRequest::RequestLeiUpdate(_)
        | AdminRequest::ApproveLeiUpdate(_)
        | AdminRequest::DeclineLeiUpdate(_)
        | AdminRequest::Overview => return refused("that needs the node to be running: start it with `intertr run`"),
    };
    // While another holds the roll, a change to it copies it whole.
    drop(control);
    store.record_by(by, fact, now)?;
    value
}

/// A roster that left the node out would stop it from taking reports.
fn vet(
    store: &Store,
    signed: &Signed,
    registrar: Option<PublicKey>,
    keys: &[PublicKey],
    today: NaiveDate,
) -> io::Result<Result<Roster, String>> {
    let last = store.books().roster()?.filter(|(number, _)| *number > 0);
    let Some(registrar) = registrar.or(last.as_ref().map(|(_, last)| last.key)) else {
        return Ok(Err(
            "the first roster needs --registrar KEY, with the key as the registrar itself gave it to you".into()
        ));
    };
    Ok(match (Roster::open(signed, registrar), last) {
        (Err(protocol_error), _) => Err(protocol_error.0),
        (Ok(roster), Some((last, _))) if roster.number <= last => {
            Err(format!("this roster has number {}, and the node has had number {last}", roster.number))
        }
        (Ok(roster), _) if keys.iter().all(|&key| roster.holder(key, today).is_none()) => {
            Err(format!("the roster lists none of this node's keys for {today}"))
        }
        (Ok(roster), _) => Ok(roster),
    })
}

impl Store {
    pub(super) fn check_has_closed(&self, day: WorkingDay) -> Answered<()> {
        let last = self.books().closings(None).next_back().transpose()?.map(|closing| closing.day);
        if last < Some(day) { refused(format!("the node has not closed {day} yet")) } else { Ok(Ok(())) }
    }
}
