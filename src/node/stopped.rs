//! What an operator can do with the folder of a node that is not running.

use std::{io, path::Path};

use chrono::NaiveDate;

use super::{Config, closing::next_closing, courier::Courier};
use crate::{
    end_of_day::Closing,
    reference::Reference,
    store::{Due, Fact, Outbox, Store},
    values::{Lei, WorkingDay, time::Timestamp},
};

pub struct Stopped {
    pub store: Store,
    pub now: Timestamp,
}

impl Stopped {
    pub fn open(folder: &Path, now: Timestamp) -> io::Result<Self> {
        let store = Store::open_existing(folder)?;
        Ok(Self { now: store.not_before_the_past(now)?, store })
    }

    /// As [`super::Node::remake_day`]. Returns the version, and the number of files.
    pub fn remake_day(
        &mut self,
        day: WorkingDay,
        recipient: Option<Lei>,
        config: &Config,
        reference: &Reference,
        outbox: &Path,
    ) -> io::Result<(u32, usize)> {
        let never = || io::Error::other("the node has never closed a day, so there is none to make again");
        let Closing { repository, has_event_lag, .. } =
            self.store.books().closings(None).next_back().ok_or_else(never)??;
        if self.store.last_closed_day()? < Some(day) {
            return Err(io::Error::other(format!("the node has not closed {day} yet")));
        }
        let closing = next_closing(&self.store, repository.clone(), has_event_lag, config, day, self.now)?;
        let version = closing.version;
        let entry = self.store.record(
            Fact::DayClosed(Closing { takes_late_reports: true, recipient, ..closing }),
            &[],
            self.now,
        )?;
        let mut outbox = Outbox::new(outbox.into());
        Courier::new(&repository, &self.store, config, reference, self.now)?
            .send(Due::Day { entry, day, version }, &mut outbox)?;
        self.store.record(outbox.outcome(entry)?, &[], self.now)?;
        Ok((version, outbox.files()))
    }

    /// As [`super::Node::flag_dead`]. Returns the number of derivatives that it has reported.
    pub fn flag_dead(&mut self, counterparty: Lei, from: Option<NaiveDate>) -> io::Result<usize> {
        let mut derivatives = 0;
        for row in self.store.register().all(false) {
            derivatives += usize::from(row?.1.key.counterparty_1 == counterparty);
        }
        if derivatives > 0 || from.is_none() {
            self.store.record(Fact::FlaggedDead { counterparty, from }, &[], self.now)?;
        }
        Ok(derivatives)
    }
}
