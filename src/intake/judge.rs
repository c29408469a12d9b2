//! Verifies a file that has been read, and commits it with its verdicts.

use super::{DiskRoom, TakenFile};
use crate::{
    config::Config,
    error::NodeResult,
    reconcile::Rulebook,
    reference::Reference,
    store::{Store, Submission},
    values::time::Timestamp,
    verify::{Categories, Unchecked, VerificationSettings, rules::RuleEngine},
};

/// Applies a node's validation rules to its clients' files.
pub struct FileJudge {
    settings: VerificationSettings,
    rule_engine: RuleEngine,
}

impl FileJudge {
    pub fn new(categories: Categories, config: &Config, rulebook: &Rulebook) -> Self {
        let settings = VerificationSettings { categories, ..VerificationSettings::default() };
        let mut judge = Self { settings, rule_engine: RuleEngine::default() };
        judge.reconfigure(config, rulebook);
        judge
    }

    pub fn reconfigure(&mut self, config: &Config, rulebook: &Rulebook) {
        self.settings.disabled = config.verification.disabled_rules.clone();
        self.settings.regulated_markets = rulebook.regulated_markets().clone();
    }

    /// The rules that applied to some report, and lacked their reference data.
    pub fn unchecked(&self) -> Vec<Unchecked> {
        self.settings.unchecked(&self.rule_engine)
    }

    /// The file and its verdicts are on disk when this returns. Nothing is kept of one that is too much for the disk or for
    /// its sender's quota.
    pub fn commit(
        &mut self,
        store: &mut Store,
        submission: Submission,
        received_at: Timestamp,
        reference: &Reference,
        config: &Config,
    ) -> NodeResult<TakenFile> {
        self.settings.reference = reference.clone();
        let unchecked_before = self.unchecked();
        let room = DiskRoom::of(store.folder(), &config.limits)?;
        let sender = submission.upload.sender;
        let books = store.books().clone();
        let check_room = |bytes| match sender {
            Some(sender) => Ok(room.check_for(sender, bytes, &books, received_at.date_naive())?),
            None => Ok(room.check(bytes)?),
        };
        let entry = store.next_entry();
        let verdicts = store.submit(submission, &self.settings, &mut self.rule_engine, received_at, check_room)?;
        for rule in self.unchecked().iter().filter(|rule| !unchecked_before.contains(rule)) {
            tracing::info!(rule = rule.id, needs = %rule.needs, "a rule is not checked");
        }
        Ok(TakenFile { receipt: books.receipt(entry)?, is_new: true, verdicts })
    }
}
