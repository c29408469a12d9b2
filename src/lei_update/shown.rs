//! An update as the API, the console, the command line and netsim give it out.

use schemars::JsonSchema;
use serde::Serialize;

use super::{Alert, Concern, LeiUpdate, UpdateDeadline, UpdateOrigin, UpdateStage, UpdateTerms};
use crate::{
    federation::MemberName,
    values::{Lei, UpdateNumber, WorkingDay, label, time::Timestamp},
};

/// An LEI update as the API and `intertr lei list` show it.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Update")]
pub struct UpdateSummary {
    pub number: UpdateNumber,
    pub received_at: Timestamp,
    #[serde(flatten)]
    pub terms: UpdateTerms,
    /// `noted`, `awaiting_approval`, `declined`, `approved` or `applied`.
    pub stage: &'static str,
    /// The first day whose closing state has the new LEI.
    pub closing_day: Option<WorkingDay>,
    /// The repository that was asked, if it is another.
    pub author: Option<MemberName>,
    pub asker: Option<Lei>,
    pub evidence: Option<String>,
    /// How many it changed, once it is applied. For an operator alone.
    pub derivatives: Option<u64>,
    /// For an operator alone.
    pub alerts: Vec<ShownAlert>,
}

/// An alert on an LEI update, as the API shows it.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Alert")]
pub struct ShownAlert {
    /// `near`, `missed`, `own_client`, `waiting`, `clash`, `portfolio_clash`, `contradicted` or `recovered`.
    pub concern: String,
    /// The one that is near or missed.
    pub deadline: Option<UpdateDeadline>,
    pub detail: String,
}

impl UpdateSummary {
    pub fn of(update: &LeiUpdate) -> Self {
        let (author, asker, evidence, planned) = match update.origin.clone() {
            UpdateOrigin::Request { asker, evidence, .. } => (None, asker, Some(evidence), None),
            UpdateOrigin::Notice { author, closing_day, .. } => (Some(author), None, None, Some(closing_day)),
        };
        let (stage, closing_day, derivatives) = match update.stage {
            UpdateStage::Noted => ("noted", planned, None),
            UpdateStage::AwaitingApproval => ("awaiting_approval", planned, None),
            UpdateStage::Declined => ("declined", None, None),
            UpdateStage::Approved { day } => ("approved", Some(day), None),
            UpdateStage::Applied { day, derivatives } => ("applied", Some(day), Some(derivatives)),
        };
        let LeiUpdate { number, received_at, .. } = *update;
        let (terms, alerts) = (update.terms.clone(), update.alerts.iter().map(ShownAlert::of).collect());
        Self { number, received_at, terms, stage, closing_day, author, asker, evidence, derivatives, alerts }
    }

    /// Without what counts other parties' derivatives.
    pub fn for_client(self) -> Self {
        Self { derivatives: None, alerts: Vec::new(), ..self }
    }
}

impl ShownAlert {
    fn of(Alert { concern, detail }: &Alert) -> Self {
        let (concern, deadline) = match *concern {
            Concern::Near(deadline) => ("near".into(), Some(deadline)),
            Concern::Missed(deadline) => ("missed".into(), Some(deadline)),
            other => (label(&other), None),
        };
        Self { concern, deadline, detail: detail.clone() }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_concern_is_a_string_with_or_without_a_deadline() {
        let shown = |concern| json!(ShownAlert::of(&Alert { concern, detail: "words".into() }));
        assert_eq!(
            shown(Concern::Near(UpdateDeadline::Broadcast)),
            json!({"concern": "near", "deadline": "broadcast", "detail": "words"})
        );
        assert_eq!(shown(Concern::OwnClient), json!({"concern": "own_client", "deadline": null, "detail": "words"}));
    }
}
