//! Reminds a venue, or an authority, from which no file has come by its cut-off.

use std::io;

use chrono::{NaiveTime, TimeDelta};

use super::context::InstrumentContext;
use crate::{
    federation::MemberRole,
    instruments::{FileName, Header, InstrumentFinding, MessageWriter, Party, cet},
    store::{Addressee, InstrumentStep},
    values::WorkingDay,
};

/// A node that starts later than this after a cut-off sends no reminder for it.
const LATEST_REMINDER: TimeDelta = TimeDelta::hours(6);

pub(super) fn remind(context: &InstrumentContext<'_>) -> io::Result<()> {
    if context.us.role == MemberRole::Observer {
        for venue in &context.snapshot.config.instruments.venues {
            let (day, _) = cet::last_passed(cet::VENUES_BY, context.snapshot.now);
            if !venue.closed.contains(&day) {
                remind_if_due(context, Party::venue(&venue.mic.0), Addressee::Client(venue.lei), cet::VENUES_BY)?;
            }
        }
    }
    if context.us.consolidator {
        for member in context.members.iter().filter(|member| !member.consolidator) {
            if let Some(country) = member.country {
                let to = Addressee::Member(member.name.clone());
                remind_if_due(context, Party::authority(country), to, cet::AUTHORITIES_BY)?;
            }
        }
    }
    Ok(())
}

/// `cut_off` is a time of day in Central European time.
fn remind_if_due(context: &InstrumentContext<'_>, party: Party, to: Addressee, cut_off: TimeDelta) -> io::Result<()> {
    let now = context.snapshot.now;
    let (day, since) = cet::last_passed(cut_off, now);
    let is_working_day = WorkingDay::on_or_before(day).date() == day;
    if since > LATEST_REMINDER || !is_working_day || context.held().has_come_or_been_reminded(&party.0, day)? {
        return Ok(());
    }
    let name = FileName::new(context.party(), "RMDINS", party.clone(), (&party, context.held().count()? + 1), day);
    let by = (NaiveTime::MIN + cut_off).format("%H:%M");
    let cause = format!("no file had come from {} by {by} Central European time on {day}", party.0);
    let finding = InstrumentFinding::new("RMD-001", None, cause);
    context.send(to, &name, MessageWriter::reminder(context.zip(&name)?, Header::of(&name, now), finding)?)?;
    context.record(InstrumentStep::Reminded { party: party.0, day }, None).map(drop)
}
