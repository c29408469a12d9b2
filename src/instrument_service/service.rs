//! The work on instruments that a node's callers can ask for. The node lets them do one piece at a time.

use std::{fs::File, io};

use super::{
    InstrumentHost, context::InstrumentContext, exchange::fetch, notification::take_from_venue, publication::publish,
    reminders::remind,
};
use crate::{
    config::Config,
    error::{NodeError, NodeResult},
    federation::MemberRole,
    instruments::FileName,
    status::LiveStatus,
    store::Upload,
    values::Lei,
};

/// Whether venues can send the node files.
pub fn takes_instruments(config: &Config, status: &LiveStatus) -> bool {
    config.instruments.enabled && status.role == Some(MemberRole::Observer)
}

pub fn is_consolidator(host: &dyn InstrumentHost) -> bool {
    matches!(InstrumentContext::of(host), Ok(Some(context)) if context.us.consolidator)
}

/// Takes a venue's notification, and returns the zipped feedback. All is on disk by then.
pub fn notify(host: &dyn InstrumentHost, sender: Lei, upload: Upload) -> NodeResult<File> {
    let context = InstrumentContext::of(host)?;
    let Some(context) = context.filter(|context| takes_instruments(&context.snapshot.config, &host.status())) else {
        return Err(NodeError::refused("this node takes no instruments"));
    };
    let Some(country) = context.us.country else {
        return Err(NodeError::refused("the roster gives this node no country yet"));
    };
    let name = upload.name.parse::<FileName>().map_err(|error| NodeError::refused(error.to_string()))?;
    take_from_venue(&context, country, sender, &name, upload)
}

/// Fetches what peers have for us, sends the reminders that are due, and publishes the list when it is time.
pub fn tend(host: &dyn InstrumentHost) -> io::Result<()> {
    let Some(context) = InstrumentContext::of(host)? else { return Ok(()) };
    let linked = host.status().linked;
    // One member's trouble holds up neither another's files nor the list.
    let mut fetched = Ok(());
    for member in context.members.iter().filter(|member| linked.contains(&member.name)) {
        let is_source = if context.us.consolidator { member.country.is_some() } else { member.consolidator };
        if is_source {
            fetched = fetched.and(fetch(&context, member));
        }
    }
    remind(&context)?;
    if context.us.consolidator {
        publish(&context)?;
    }
    fetched
}
