//! The vocabulary for legal entities and venues, which consults GLEIF's data and the MIC list.

use super::{
    Rule, RuleInput,
    condition::{Condition, Fact, fact},
};
use crate::{
    derivative::{
        Field,
        field::{REFERENCE_ENTITY, VENUE},
    },
    reference::{Dataset, Entity, Market, MarketKind, Registration},
    values::Lei,
};

/// Stands for a reference entity outside the EEA that has no LEI.
const NO_LEI: &str = "XXXXXXXXXXXXXXXXXX99";

impl Rule {
    /// A demand on each LEI of the field. A client code or a country is no LEI.
    fn each_lei_must(
        self,
        words: &str,
        fault: impl Fn(&RuleInput<'_>, &str) -> Option<String> + Send + Sync + 'static,
    ) -> Self {
        let field = self.field;
        let may_have_none = field == REFERENCE_ENTITY;
        let lei_slots: Vec<_> =
            field.slots().iter().copied().filter(|slot| matches!(slot.name(), "LEI" | "Strr")).collect();
        self.must(words, move |input| {
            input.find_in(field, |slot, lei| {
                let is_lei = lei_slots.contains(&slot) && !(may_have_none && lei == NO_LEI);
                is_lei.then(|| fault(input, lei))?.map(|fault| format!("{} is {lei}, {fault}", field.title()))
            })
        })
    }

    pub fn registered(self) -> Self {
        self.each_lei_must("be an LEI with the right check digits that GLEIF lists", registration_fault)
            .with_data(Dataset::Gleif)
    }

    pub fn current(self) -> Self {
        self.in_status(Registration::Current, "issued, pending transfer or pending archival")
    }

    pub fn current_or_lapsed(self) -> Self {
        self.in_status(Registration::Lapsed, "issued, lapsed, pending transfer or pending archival")
    }

    fn in_status(self, worst: Registration, statuses: &'static str) -> Self {
        let words = format!("be {statuses}, except in TERM, EROR, REVI or a report of an event before yesterday");
        self.each_lei_must(&words, move |input, lei| {
            let entity =
                input.is_status_checked.then(|| entity(input, lei))?.filter(|entity| entity.registration() > worst)?;
            Some(format!("whose status at GLEIF is {}: it must be {statuses}", entity.status()))
        })
        .with_data(Dataset::Gleif)
    }

    pub fn no_branch(self) -> Self {
        self.each_lei_must("not be the LEI of a branch", |input, lei| {
            entity(input, lei)?.is_branch.then(|| "which is a branch: give the LEI of the legal entity".into())
        })
        .with_data(Dataset::Gleif)
    }

    pub fn no_central_counterparty(self) -> Self {
        self.each_lei_must("not be the LEI of a central counterparty", |input, lei| {
            let is_listed = input.consult(Dataset::Ccp, |reference| reference.lists(Dataset::Ccp, lei))?;
            is_listed.then(|| "which is a central counterparty".into())
        })
        .with_data(Dataset::Ccp)
    }

    /// `counterparty` is this field, or for a margin report its twin in a trade report.
    pub fn not_replaced(self, counterparty: Field) -> Self {
        let field = self.field;
        self.must("not be an identifier that an LEI update has replaced", move |input| {
            let rename = input.history.renamed.as_ref()?;
            let (new, update, day) = (rename.replacement_of(counterparty)?.new, rename.update, rename.day);
            Some(format!(
                "{}, which LEI update {update} replaced with {new} at the close of {day}: report under the new LEI",
                input.shown(field)
            ))
        })
    }

    /// Each value is on a list, or is one of the codes that stand for none.
    pub fn listed_in(self, dataset: Dataset, or: &'static [&'static str]) -> Self {
        let field = self.field;
        let words = std::iter::once(format!("be in {dataset}")).chain(or.iter().map(|code| format!("be {code}")));
        self.must(words.collect::<Vec<_>>().join(", or "), move |input| {
            let is_listed = |code| input.consult(dataset, |reference| reference.lists(dataset, code));
            let code = input.text_where(field, |code| !or.contains(&code) && is_listed(code) == Some(false))?;
            Some(format!("{} is {code}, which is not in {dataset}", field.title()))
        })
        .with_data(dataset)
    }
}

fn entity(input: &RuleInput<'_>, lei: &str) -> Option<Entity> {
    input.consult(Dataset::Gleif, |reference| reference.entity(lei))?
}

pub fn registration_fault(input: &RuleInput<'_>, lei: &str) -> Option<String> {
    if !lei.parse::<Lei>().is_ok_and(|lei| lei.has_right_check_digits()) {
        return Some("whose check digits are wrong".into());
    }
    let is_listed = input.consult(Dataset::Gleif, |reference| reference.lists(Dataset::Gleif, lei))?;
    (!is_listed).then(|| "which GLEIF does not list".into())
}

/// The two codes that say that there was no venue.
pub const NO_VENUE: [&str; 2] = ["XXXX", "XOFF"];

/// `None` where the MIC list is not loaded or does not tell.
fn venue_is(input: &RuleInput<'_>, mic: &str, when_regulated: bool, test: fn(Market) -> Option<bool>) -> Option<bool> {
    if NO_VENUE.contains(&mic) {
        return Some(false);
    }
    if when_regulated && input.verification.regulated_markets.contains(mic) {
        return Some(true);
    }
    // A MIC that the list lacks fails a rule of its own.
    test(input.consult(Dataset::Mic, |reference| reference.market(mic))??).or_else(|| input.lacks(Dataset::Mic))
}

/// Or an equivalent market in a third country, which only the rulebook can say.
pub fn is_regulated(input: &RuleInput<'_>, mic: &str) -> Option<bool> {
    venue_is(input, mic, true, Market::is_regulated)
}

pub fn on_regulated_market() -> Condition {
    fact(&Fact {
        if_true: "the venue is a regulated market",
        if_false: "the venue is no regulated market",
        field: Some(VENUE),
        data: Some(Dataset::Mic),
        holds: |input| is_regulated(input, input.read(VENUE)??),
    })
}

pub fn on_trading_venue() -> Condition {
    fact(&Fact {
        if_true: "the venue is a regulated market, an MTF or an OTF",
        if_false: "the venue is no regulated market, MTF or OTF",
        field: Some(VENUE),
        data: Some(Dataset::Mic),
        holds: |input| venue_is(input, input.read(VENUE)??, false, Market::is_trading_venue),
    })
}

pub fn on_third_country_platform() -> Condition {
    fact(&Fact {
        if_true: "the venue is a trading platform outside the EEA",
        if_false: "the venue is no trading platform outside the EEA",
        field: Some(VENUE),
        data: Some(Dataset::Mic),
        holds: |input| {
            venue_is(input, input.read(VENUE)??, false, |market| {
                Some(!market.is_in_eea && market.kind != MarketKind::NoVenue)
            })
        },
    })
}
