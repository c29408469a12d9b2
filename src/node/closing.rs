//! Article 4: one pass over a day's reports, its closing state and its results serves every recipient. Each item is
//! written once, and spooled for all who may see it.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    io,
};

use serde::{Serialize, de::DeserializeOwned};

use super::{
    Config,
    snapshot::{Audiences, Snapshot},
};
use crate::{
    delivery::Outbox,
    derivative::{
        Derivative, Id, Parties, State,
        field::{PORTFOLIO_CODE, REPORTING_TIMESTAMP},
    },
    end_of_day::{ClosingOrder, ReportKind, Warning, WarningChecker, write_warnings},
    federation::MemberName,
    iso20022::{Listing, Record},
    reconcile::{StoredResult, flag_without_result, write_feedback},
    store::{FileReceipt, ReportRow, RunRecord, Spool, Store},
    values::{Lei, WorkingDay, time, time::Timestamp},
    verify::{Answer, AnswerLine},
};

/// For so long after its last derivative has ended, a party that is not onboarded gets files that say so.
const DAYS_OF_EMPTY_FILES: i64 = 30;

/// The order for a day's next version. It gives the results that the first did, or else the latest up to the next day's.
pub(super) fn next_closing(
    store: &Store,
    repository: MemberName,
    has_event_lag: bool,
    config: &Config,
    day: WorkingDay,
    now: Timestamp,
) -> io::Result<ClosingOrder> {
    if day >= WorkingDay::of(store.not_before_the_past(now)?) {
        return Err(io::Error::other(format!("{day} closes only when the next working day begins")));
    }
    let last = store.books().closings(Some(day)).next_back().transpose()?;
    let runs = store.books().runs().collect::<io::Result<Vec<_>>>()?;
    let latest = runs.iter().rfind(|run| run.summary.is_some() && run.day <= day.next()).map(|run| run.number);
    Ok(ClosingOrder {
        repository,
        day,
        version: last.as_ref().map_or(1, |last| last.version + 1),
        has_event_lag,
        takes_late_reports: false,
        run: last.and_then(|last| last.run).or(latest),
        recipient: None,
        thresholds: config.end_of_day.thresholds.in_full(),
    })
}

struct EndOfDayPass<'a> {
    snapshot: &'a Snapshot,
    closing: &'a ClosingOrder,
    run: Option<RunRecord>,
    audiences: Audiences<'a>,
    warner: WarningChecker<'a>,
    spool: Spool<(Lei, ReportKind)>,
    /// Those who get files even if nothing is spooled for them.
    recipients: BTreeSet<Lei>,
    /// The portfolios whose margin has been listed.
    portfolios: HashSet<Id>,
    /// What the messages had no room for, and how often.
    left_out: BTreeMap<(ReportKind, String), u64>,
}

impl Snapshot {
    pub fn send_day(&self, day: WorkingDay, version: u32, outbox: &mut Outbox) -> io::Result<()> {
        let closings = self.books.closings(Some(day)).collect::<io::Result<Vec<_>>>()?;
        let Some(closing) = closings.iter().find(|closing| closing.version == version) else { return Ok(()) };
        let pass = loop {
            // An LEI update moves derivatives and margins, and a pass that it overtakes would miss some.
            let before = self.register.moves();
            let pass = self.pass(closing)?;
            if before.is_some() && before == self.register.moves() {
                break pass;
            }
        };
        pass.note_gaps(outbox);
        let mut recipients: BTreeSet<_> = pass.audiences.access.subscribers();
        recipients.extend(pass.spool.keys().map(|(recipient, _)| recipient).chain(&pass.recipients));
        let without_gleif = self.authorities_without_gleif();
        for recipient in closing.recipient.map_or(recipients, |only| [only].into()) {
            ReportKind::ALL.into_iter().try_for_each(|kind| pass.deliver(recipient, kind, outbox))?;
            if without_gleif.contains(&recipient) {
                self.send_incomplete(closing, recipient, outbox);
            }
        }
        Ok(())
    }

    /// Tells an authority that its empty files do not mean that there was nothing to report.
    fn send_incomplete(&self, closing: &ClosingOrder, authority: Lei, outbox: &mut Outbox) {
        let (day, version) = (closing.day, u64::from(closing.version) + outbox.name_offset());
        outbox.note(format!(
            "{}, {day}: the files of the authority {authority} are empty, for lack of GLEIF's data",
            self.name
        ));
        let notice = serde_json::json!({
            "format": 1,
            "day": day,
            "error": "The repository has not loaded GLEIF's data, so it cannot tell which counterparties your mandate \
                      covers. This day's files leave them out. Ask the repository to import the data and make the day again.",
        });
        let name = format!("{}_incomplete_{authority}_{day}_v{version}_p1.json", self.sender);
        outbox.deliver(authority, &name, |out| Ok(serde_json::to_writer_pretty(out, &notice)?));
    }

    fn pass<'a>(&'a self, closing: &'a ClosingOrder) -> io::Result<EndOfDayPass<'a>> {
        let day = closing.day;
        let mut pass = EndOfDayPass {
            snapshot: self,
            closing,
            run: closing.run.map_or(Ok(None), |run| self.books.run(run))?,
            audiences: self.audiences(day.date()),
            warner: WarningChecker::new(day.date(), &closing.thresholds, self.reference.rates(day.date())?),
            spool: Spool::new(&self.scratch_folder)?,
            recipients: BTreeSet::new(),
            portfolios: HashSet::new(),
            left_out: BTreeMap::new(),
        };
        pass.take_reports()?;
        pass.take_states()?;
        for outcome in closing.run.into_iter().flat_map(|run| self.register.results(run)) {
            self.go_on()
                .and(outcome)
                .and_then(|outcome| pass.push(ReportKind::Status, outcome.result.parties(), &outcome))?;
        }
        pass.warner.take_fine().try_for_each(|fine| pass.push(ReportKind::Warnings, fine.parties, &fine))?;
        Ok(pass)
    }
}

impl EndOfDayPass<'_> {
    fn push(&mut self, kind: ReportKind, parties: Parties, item: &impl Serialize) -> io::Result<()> {
        let audience =
            self.audiences.of(parties)?.iter().filter(|&&lei| self.closing.recipient.is_none_or(|only| only == lei));
        self.spool.push(audience.map(|&lei| (lei, kind)), item)
    }

    fn list(&mut self, listing: Listing, parties: Parties, record: &Record, flag: Option<&str>) -> io::Result<()> {
        let kind = ReportKind::List(listing);
        let (item, left_out) = match listing.item(record, flag) {
            Ok((item, slots)) => (Some(item), slots.into_iter().map(|slot| slot.path()).collect()),
            Err(_) => (None, vec!["a whole record that lacks what the message demands".into()]),
        };
        left_out.into_iter().for_each(|what| *self.left_out.entry((kind, what)).or_default() += 1);
        item.map_or(Ok(()), |item| self.push(kind, parties, &item))
    }

    fn warn(&mut self, warnings: impl IntoIterator<Item = Option<Warning>>) -> io::Result<()> {
        warnings
            .into_iter()
            .flatten()
            .try_for_each(|warning| self.push(ReportKind::Warnings, warning.parties, &warning))
    }

    fn take_reports(&mut self) -> io::Result<()> {
        let (mut receipt, mut accepted): (Option<FileReceipt>, BTreeMap<Parties, u64>) = Default::default();
        let mut rows = self.snapshot.register.report_history().of_day(self.closing.day).peekable();
        while let Some(ReportRow { document, report, verdict, .. }) = rows.next().transpose()? {
            self.snapshot.go_on()?;
            if let (Some(report), None) = (&report, &verdict) {
                let (parties, listing) = (
                    Parties::of(report),
                    if report.is_margin() { Listing::MarginReports } else { Listing::TradeReports },
                );
                *accepted.entry(parties).or_default() += 1;
                self.list(listing, parties, report, None)?;
                let warning = self.warner.reported(report, parties)?;
                self.warn([warning])?;
            } else {
                let known = receipt.take().filter(|receipt| receipt.number == document.0);
                let FileReceipt { name, sender, .. } =
                    &*receipt.insert(known.map_or_else(|| self.snapshot.books.receipt(document.0), Ok)?);
                let parties = verdict.as_ref().map(|verdict| verdict.parties(report.as_ref(), *sender));
                let line = AnswerLine::new(document, name, *sender, verdict, report.as_ref());
                let parties = parties.unwrap_or(line.parties);
                self.push(ReportKind::Rejections, parties, &line)?;
            }
            if !matches!(rows.peek(), Some(Ok(next)) if next.document == document) {
                let mut counts = std::mem::take(&mut accepted).into_iter();
                counts.try_for_each(|(parties, count)| {
                    self.push(ReportKind::Rejections, parties, &AnswerLine::accepted(document, parties, count))
                })?;
            }
        }
        Ok(())
    }

    fn take_states(&mut self) -> io::Result<()> {
        let (Snapshot { register, books, control, .. }, day) = (self.snapshot, self.closing.day);
        // A later run may have retired what was outstanding on this day.
        let is_past = books.runs().next_back().transpose()?.is_some_and(|run| run.day > day.next());
        for row in register.all(is_past) {
            let (id, held) = self.snapshot.go_on().and(row)?;
            let whole = register.whole_for(&held, day)?;
            let derivative = whole.as_ref().unwrap_or(&held);
            let Some(state) = derivative.state(self.closing.view(), day.date()) else { continue };
            if control.is_dead(state.key.counterparty_1, day, Timestamp::MAX_UTC) {
                continue;
            }
            if state.end_dates.is_outstanding(day.date()) {
                self.take_state(&id, &held, state)?;
            } else if state.end_dates.end().is_some_and(|end| (day.date() - end).num_days() <= DAYS_OF_EMPTY_FILES) {
                self.recipients.extend(self.audiences.of(Parties::of(&state.record))?);
            }
        }
        Ok(())
    }

    fn take_state(&mut self, id: &Id, held: &Derivative, mut state: State) -> io::Result<()> {
        let (Snapshot { register, reference, .. }, ClosingOrder { day, .. }) = (self.snapshot, self.closing);
        let result = self.run.as_ref().map_or(Ok(None), |run| register.result_for(run, held))?;
        let flag =
            result.map_or_else(|| flag_without_result(&state, reference), |outcome| Ok(Some(outcome.result.flag())))?;
        if REPORTING_TIMESTAMP.text(&state.record).is_none() {
            state.record.set(REPORTING_TIMESTAMP.scope(), &time::spelt(state.reported_at));
        }
        let parties = Parties::of(&state.record);
        self.list(Listing::TradeStates, parties, &state.record, flag)?;

        let code = PORTFOLIO_CODE.text(&state.record);
        let portfolio = code.as_ref().map(|code| Id::portfolio(state.key.counterparty_1, code));
        let margin = register.margin_for(id, held, code.as_deref(), *day)?;
        let margin = margin.as_ref().and_then(|margin| margin.state(self.closing.view()));
        if let Some(margin) = margin.filter(|_| portfolio.is_none_or(|portfolio| self.portfolios.insert(portfolio))) {
            self.list(Listing::MarginStates, Parties::of(margin), margin, None)?;
        }
        let warnings = self.warner.outstanding(&state, parties, margin)?;
        self.warn(warnings)
    }

    fn note_gaps(&self, outbox: &mut Outbox) {
        let ClosingOrder { repository, day, .. } = self.closing;
        for ((kind, what), count) in &self.left_out {
            outbox.note(format!(
                "{repository}, {day}: ESMA's schema for the {} has no room for {what}, which is left out {count} times",
                kind.name()
            ));
        }
        if !self.warner.without_rate.is_empty() {
            let currencies = Vec::from_iter(self.warner.without_rate.iter().map(String::as_str)).join(", ");
            outbox.note(format!(
                "{repository}, {day}: notionals in {currencies} are not checked, for lack of a euro rate (--ecb)"
            ));
        }
    }

    fn deliver(&self, recipient: Lei, kind: ReportKind, outbox: &mut Outbox) -> io::Result<()> {
        let date = self.closing.day.date();
        match kind {
            ReportKind::List(listing) => {
                self.in_parts(recipient, kind, outbox, |count, items, out| listing.write(count, items, out))
            }
            ReportKind::Rejections => self.in_parts(recipient, kind, outbox, |_, lines, out| {
                let mut answer = Answer::default();
                for line in lines {
                    answer.add(line?);
                }
                answer.write(date, out)
            }),
            ReportKind::Status => self.in_parts(recipient, kind, outbox, |_, outcomes, out| {
                write_feedback::<StoredResult>(outcomes, date, out)
            }),
            ReportKind::Warnings => self.in_parts(recipient, kind, outbox, |_, warnings, out| {
                write_warnings(warnings.collect::<io::Result<_>>()?, date, &self.closing.thresholds, out)
            }),
        }
    }

    /// There is a first part even if it holds nothing.
    fn in_parts<T: DeserializeOwned>(
        &self,
        recipient: Lei,
        kind: ReportKind,
        outbox: &mut Outbox,
        write: impl Fn(usize, &mut dyn Iterator<Item = io::Result<T>>, &mut io::BufWriter<std::fs::File>) -> io::Result<()>,
    ) -> io::Result<()> {
        let (Snapshot { sender, records_in_file, .. }, ClosingOrder { day, version, .. }) =
            (self.snapshot, self.closing);
        let version = u64::from(*version) + outbox.name_offset();
        let (len, mut items) = (self.spool.len_of(&(recipient, kind)), self.spool.items(&(recipient, kind)));
        for (part, first) in (1..).zip((0..len.max(1)).step_by(*records_in_file)) {
            self.snapshot.go_on()?;
            let name = format!("{sender}_{}_{recipient}_{day}_v{version}_p{part}.xml", kind.name());
            let count = (len - first).min(*records_in_file);
            let mut of_part = items.by_ref().take(count);
            outbox.deliver(recipient, &name, |out| write(count, &mut of_part, out));
            of_part.for_each(drop);
        }
        Ok(())
    }
}
