//! The consolidator's day (Article 2(3) and 2(6)). The delta is written first and logged; the list is then changed by
//! reading that delta, just as a follower's is; and the full files are written from the list.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io,
};

use chrono::{Days, NaiveDate};

use super::{
    context::{InstrumentContext, Zip, closed},
    import_instruments,
    published::full_lists,
};
use crate::{
    instruments::{Header, Instrument, ListChange, ListedInstrument, MessageWriter, cet, consolidate},
    store::{Addressee, InstrumentStep, unless_absent, write_checksums},
    values::EntryNumber,
};

/// A delta's part must fit a response.
const RECORDS_IN_DELTA: usize = 200_000;
const RECORDS_IN_FULL: usize = 500_000;
const FULL_LISTS_KEPT: usize = 7;

fn part_name(stem: &str, day: NaiveDate, part: usize, parts: usize) -> String {
    format!("{stem}_{}_{part:02}of{parts:02}", day.format("%Y%m%d"))
}

/// Publishes each day that is due. Each step can be done again after a crash.
pub(super) fn publish(context: &InstrumentContext<'_>) -> io::Result<()> {
    loop {
        let next = match context.held().published()? {
            Some((day, entry)) => {
                follow_own_deltas(context, entry)?;
                write_full_list(context, day)?;
                Some(day + Days::new(1))
            }
            None => context.held().first_notified_day()?,
        };
        let Some(day) = next.filter(|day| *day <= cet::last_passed(cet::PUBLISHED_AT, context.snapshot.now).0) else {
            return Ok(());
        };
        write_delta(context, day)?;
        context.record(InstrumentStep::Published { day }, None)?;
        tracing::info!(%day, "the list of instruments is published");
    }
}

fn each_change(
    context: &InstrumentContext<'_>,
    day: NaiveDate,
    mut take: impl FnMut(ListChange, Instrument) -> io::Result<()>,
) -> io::Result<()> {
    let (mut listed, mut notified) =
        (context.held().listed("").peekable(), context.held().notified(day, "").peekable());
    loop {
        let firsts = [
            listed.peek().map(|row| row.as_ref().map(|listing| listing.instrument.isin())),
            notified.peek().map(|row| row.as_ref().map(|(.., new)| new.isin())),
        ];
        // A row that cannot be read comes first, and ends it below.
        let Some(isin) = firsts.into_iter().flatten().map(|isin| isin.unwrap_or_default().to_owned()).min() else {
            return Ok(());
        };
        let old = std::iter::from_fn(|| {
            listed.next_if(|row| !row.as_ref().is_ok_and(|listing| listing.instrument.isin() != isin))
        })
        .collect::<io::Result<Vec<ListedInstrument>>>()?;
        let mut new =
            std::iter::from_fn(|| notified.next_if(|row| !row.as_ref().is_ok_and(|(.., new)| new.isin() != isin)))
                .collect::<io::Result<Vec<_>>>()?;
        new.sort_by_key(|(arrival, ..)| *arrival);
        let new = Vec::from_iter(new.into_iter().map(|(_, authority, instrument)| (instrument, authority)));
        consolidate(&old, &new, day).into_iter().try_for_each(|(change, instrument)| take(change, instrument))?;
    }
}

fn write_delta(context: &InstrumentContext<'_>, day: NaiveDate) -> io::Result<()> {
    let mut count = 0_usize;
    each_change(context, day, |_, _| {
        count += 1;
        Ok(())
    })?;
    let name = |part| part_name("DLTINS", day, part, count.div_ceil(RECORDS_IN_DELTA).max(1));
    let begin =
        |part| MessageWriter::delta(context.zip(&name(part))?, Header::public(&name(part), context.host.now()), day);
    let (mut part, mut message) = (1, begin(1)?);
    each_change(context, day, |change, instrument| {
        if message.records == RECORDS_IN_DELTA {
            context.send(Addressee::Public, &name(part), std::mem::replace(&mut message, begin(part + 1)?))?;
            part += 1;
        }
        message.add_instrument(Some(change), &instrument)
    })?;
    context.send(Addressee::Public, &name(part), message).map(drop)
}

fn follow_own_deltas(context: &InstrumentContext<'_>, before: EntryNumber) -> io::Result<()> {
    let deltas = context
        .held()
        .outgoing_files(&Addressee::Public, EntryNumber(context.held().fetched(&context.us.name)?))
        .collect::<io::Result<Vec<_>>>()?;
    for delta in deltas.iter().filter(|delta| delta.number < before) {
        import_instruments(context.held().file(delta)?, |step| context.record(step, None))?;
        context.record(InstrumentStep::Fetched { from: context.us.name.clone(), number: delta.number.0 }, None)?;
    }
    Ok(())
}

/// By the CFI's first delta. A day's folder appears whole.
fn write_full_list(context: &InstrumentContext<'_>, day: NaiveDate) -> io::Result<()> {
    let folder = full_lists(context.host.folder());
    if folder.join(day.to_string()).exists() {
        return Ok(());
    }
    let live = || {
        context
            .held()
            .listed("")
            .filter(|row| !row.as_ref().is_ok_and(|listing| !listing.is_live))
            .map(|row| row.map(|listing| listing.instrument))
    };
    let stem = |instrument: &Instrument| {
        format!("FULINS_{}", instrument.text(3).and_then(|cfi| cfi.get(..1)).unwrap_or_default())
    };
    let (mut counts, draft) =
        (BTreeMap::<String, usize>::new(), tempfile::tempdir_in(&context.snapshot.scratch_folder)?);
    live()
        .try_for_each(|instrument| instrument.map(|instrument| *counts.entry(stem(&instrument)).or_default() += 1))?;
    let mut open = BTreeMap::<String, (usize, Option<MessageWriter<Zip>>)>::new();
    for instrument in live() {
        let (stem, instrument) = instrument.map(|instrument| (stem(&instrument), instrument))?;
        let (count, (done, slot)) = (counts.get(&stem).copied().unwrap_or(0), open.entry(stem.clone()).or_default());
        let mut message = slot.take().map_or_else(
            || {
                let name = part_name(&stem, day, 1 + *done / RECORDS_IN_FULL, count.div_ceil(RECORDS_IN_FULL));
                let file = File::create(draft.path().join(format!("{name}.zip")))?;
                MessageWriter::full_list(
                    MessageWriter::zip(io::BufWriter::new(file), &name)?,
                    Header::public(&name, context.host.now()),
                    day,
                )
            },
            Ok,
        )?;
        message.add_instrument(None, &instrument)?;
        *done += 1;
        if message.records == RECORDS_IN_FULL || *done == count {
            closed(message)?.sync_all()?
        } else {
            *slot = Some(message)
        }
    }
    write_checksums(draft.path())?;
    fs::create_dir_all(&folder).and_then(|()| fs::rename(draft.path(), folder.join(day.to_string())))?;
    let mut days = Vec::from_iter(fs::read_dir(&folder)?.flatten().map(|entry| entry.path()));
    days.sort();
    days.iter().rev().skip(FULL_LISTS_KEPT).try_for_each(|old| unless_absent(fs::remove_dir_all(old)))
}
