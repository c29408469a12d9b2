//! The folder of a node that is not running, as an operator uses it.

use std::io;

use serde_json::Value;

use super::{
    AdminRequest, Answered, Config, act::perform, closing::next_closing, snapshot::Snapshot,
    withdrawal::remove_withdrawn_files,
};
use crate::{
    delivery::{Outbox, Outboxes},
    end_of_day::ClosingOrder,
    reference::Reference,
    store::{Fact, PendingDelivery, Store},
    values::{Lei, WorkingDay, time::Timestamp},
};

pub struct OfflineNode {
    pub store: Store,
    pub outboxes: Outboxes,
}

impl OfflineNode {
    pub fn now(&self) -> io::Result<Timestamp> {
        self.store.not_before_the_past(chrono::Utc::now() + self.store.control().test_clock.unwrap_or_default())
    }

    pub fn act(&mut self, by: Option<&str>, act: AdminRequest) -> Answered<Value> {
        let now = self.now()?;
        let may_withdraw = act.may_withdraw_a_right();
        let answer = perform(&mut self.store, now, by, act)?;
        // An SFTP server goes on serving the outboxes while the node is down.
        if may_withdraw {
            remove_withdrawn_files(&self.store, &self.outboxes, now.date_naive())?;
        }
        Ok(answer)
    }

    /// As [`super::Node::remake_day`]. Returns the version, and the number of files.
    pub fn remake_day(
        &mut self,
        by: &str,
        (day, recipient): (WorkingDay, Option<Lei>),
        config: &Config,
        reference: &Reference,
        outboxes: Outboxes,
    ) -> io::Result<(u32, usize)> {
        self.store.check_has_closed(day)?.map_err(io::Error::other)?;
        let (now, last) = (self.now()?, self.store.books().closings(None).next_back());
        let ClosingOrder { repository, has_event_lag, .. } = last.ok_or(io::ErrorKind::NotFound)??;
        let closing = next_closing(&self.store, repository.clone(), has_event_lag, config, day, now)?;
        let version = closing.version;
        let fact = Fact::DayClosed(ClosingOrder { takes_late_reports: true, recipient, ..closing });
        let entry = self.store.record_by(Some(by), fact, now)?;
        let snapshot = Snapshot::new(&repository, &self.store, config, reference, now)?;
        let due = PendingDelivery::Day { entry, day, version };
        let mut outbox = Outbox::new(outboxes, snapshot.name_offset(due)?);
        snapshot.send(due, &mut outbox)?;
        self.store.record(outbox.outcome(entry)?, &[], now)?;
        Ok((version, outbox.files()))
    }
}
