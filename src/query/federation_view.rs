//! What a member knows of the federation's agreement: confirmations, rates and cases.

use std::{io, sync::Arc};

use chrono::{Days, NaiveDate};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    federation::{Confirmation, ConfirmedTotals, MemberName, OpenCase, Roster, RunSummary, SignedBulletin},
    reconcile::{Case, Discrepancy, reconciler::absent},
    store::{Books, ControlState},
    values::{CaseNumber, WorkingDay},
};

/// Reads what a member knows of the repositories' agreement: confirmations, rates and cases.
pub struct FederationView {
    books: Books,
    control: Arc<ControlState>,
    roster: Arc<Roster>,
}

/// A day's confirmations of totals between repositories, and those that are missing.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Confirmations {
    pub day: WorkingDay,
    pub confirmations: Vec<SignedConfirmation>,
    /// Each two repositories that have none.
    pub absent: Vec<[MemberName; 2]>,
}

/// What a confirmation says, with the two statements that prove it.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Vouched")]
pub struct SignedConfirmation {
    #[serde(flatten)]
    pub confirmed: ConfirmedTotals,
    pub signed: Confirmation,
}

/// One repository's pairing and reconciliation rates for a day, as it has signed them.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Rates {
    pub day: WorkingDay,
    pub repository: MemberName,
    #[serde(flatten)]
    pub totals: RunSummary,
    /// These two are shares of the sides in scope, and null if there is none.
    pub pairing_rate: Option<f64>,
    pub reconciliation_rate: Option<f64>,
}

/// A case that another repository says is open.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Reported")]
pub struct ReportedCase {
    pub repository: MemberName,
    #[serde(flatten)]
    pub case: OpenCase,
}

/// A case with a peer, and the discrepancies that are its evidence.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct CaseFile {
    #[serde(flatten)]
    pub case: Case,
    /// What was found on its first day and on its last ten.
    pub findings: Vec<Discrepancy>,
}

impl Rates {
    /// No name can begin like a formula.
    pub fn write_csv(all: &[Self], out: &mut dyn io::Write) -> io::Result<()> {
        writeln!(
            out,
            "day,repository,in_scope,paired,unpaired,reconciled,stale,local_pairs,pairing_rate,reconciliation_rate"
        )?;
        for Self { day, repository, totals, pairing_rate, reconciliation_rate } in all {
            let RunSummary { in_scope, paired, unpaired, reconciled, stale, local_pairs } = totals;
            let rates = [pairing_rate, reconciliation_rate]
                .map(|rate| rate.map(|rate| rate.to_string()).unwrap_or_default())
                .join(",");
            writeln!(
                out,
                "{day},{repository},{in_scope},{paired},{unpaired},{reconciled},{stale},{local_pairs},{rates}"
            )?;
        }
        Ok(())
    }
}

impl FederationView {
    pub fn new(books: Books, control: Arc<ControlState>, roster: Arc<Roster>) -> Self {
        Self { books, control, roster }
    }

    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    pub fn confirmations(&self, day: WorkingDay) -> io::Result<Confirmations> {
        let all = self.books.confirmations(day)?;
        let absent = absent(&self.roster, day, &all);
        let confirmations =
            all.into_iter().map(|(confirmed, signed)| SignedConfirmation { confirmed, signed }).collect();
        Ok(Confirmations { day, confirmations, absent })
    }

    /// By day and name, of 30 days unless `from` is given. Only an observer has other repositories'.
    pub fn rates(&self, from: Option<NaiveDate>, until: NaiveDate) -> io::Result<Vec<Rates>> {
        let (days, mut all) = (from.or(until.checked_sub_days(Days::new(29))).unwrap_or(until)..=until, Vec::new());
        for posted in self.roster.members.iter().flat_map(|member| self.books.bulletins(&member.name, days.clone())) {
            let SignedBulletin { author: repository, day, bulletin, .. } = posted?;
            let Some(totals) = bulletin.totals else { continue };
            let share =
                |count: u64| (totals.in_scope > 0).then(|| (1e4 * count as f64 / totals.in_scope as f64).round() / 1e4);
            all.push(Rates {
                day,
                repository,
                totals,
                pairing_rate: share(totals.paired),
                reconciliation_rate: share(totals.reconciled),
            });
        }
        all.sort_by(|a, b| (a.day, &a.repository).cmp(&(b.day, &b.repository)));
        Ok(all)
    }

    /// The node's own, the oldest first.
    pub fn cases(&self, with_closed: bool) -> Vec<Case> {
        self.control.cases().all().filter(|case| with_closed || case.closed.is_none()).cloned().collect()
    }

    /// As each repository's last bulletin has them. A repository has none but its own, and those are its `cases`.
    pub fn reported(&self) -> io::Result<Vec<ReportedCase>> {
        let mut all = Vec::new();
        if self.books.runs().next().is_none() {
            for member in &self.roster.members {
                let cases =
                    self.books.bulletin(&member.name, None)?.into_iter().flat_map(|posted| posted.bulletin.cases);
                all.extend(cases.map(|case| ReportedCase { repository: member.name.clone(), case }));
            }
        }
        Ok(all)
    }

    pub fn case_file(&self, number: CaseNumber) -> io::Result<Option<CaseFile>> {
        let Some(case) = self.control.cases().get(number).cloned() else { return Ok(None) };
        let mut findings = Vec::new();
        for (_, &day) in case.days.iter().enumerate().filter(|(at, _)| *at == 0 || at + 10 >= case.days.len()) {
            findings.extend(
                self.books
                    .discrepancies(day)?
                    .into_iter()
                    .rfind(|found| (&found.peer, found.cause) == (&case.peer, case.cause)),
            );
        }
        Ok(Some(CaseFile { case, findings }))
    }
}
