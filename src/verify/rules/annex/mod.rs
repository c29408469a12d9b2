//! The table of rules, in the sections of the Annex to Regulation (EU) 2022/1855. The wording is ours.

mod clearing;
mod collateral;
mod commodities;
mod confirmation;
mod contract;
mod counterparties;
mod credit;
mod foreign_exchange;
mod identifiers;
mod interest_rates;
mod margins;
mod modifications;
mod options;
mod transaction;
mod valuation;

/// All that a section needs to write its rules.
mod vocabulary {
    pub use super::super::{
        Rule, RuleInput,
        condition::{Condition, Fact, fact, given, is},
        demands::Bound,
        entities::{
            NO_VENUE, is_regulated, on_regulated_market, on_third_country_platform, on_trading_venue,
            registration_fault,
        },
        rule::{rule, uncoded},
    };
    pub use crate::{derivative::field::*, reference::Dataset};
    use crate::{
        derivative::{Latest, View},
        values::time,
    };

    pub const CODES: &str = "The schema allows only the field's codes.";
    pub const NUMBER: &str = "The schema limits its digits and its sign.";
    pub const LENGTH: &str = "The schema limits its length.";
    pub const NO_ROOM: &str = "The schema has no room for it where it must be left out.";
    pub const OPTIONAL: &str = "It says when the field is optional.";

    /// A currency that the schema demands with its amount.
    pub fn currency_of_amount(field: Field) -> [Rule; 2] {
        [rule(field, 1).currency(), rule(field, 2).no_special_currency()]
    }

    /// The dates of a schedule's periods, which the schema allows only together with a value.
    pub fn periods(start: Field, end: Field) -> [Rule; 4] {
        [
            rule(start, 1).in_format(),
            rule(start, 2).follows_on(end),
            rule(end, 1).in_format(),
            rule(end, 2).by_schema(NO_ROOM),
        ]
    }

    /// The value that the report differs from. A late report passes if it has the value of its own day.
    pub fn changed_since<'a>(input: &RuleInput<'a>, field: Field) -> Option<&'a str> {
        let other = |latest: Latest<'a>| {
            let (before, now) = (field.first(latest.details?.whole())?.1, input.own(field)?);
            let is_same =
                before == now || time::timestamp(before).is_some_and(|moment| Some(moment) == time::timestamp(now));
            (!is_same).then_some(before)
        };
        let before = other(input.history.latest?)?;
        let on_its_day = input.history.derivative?.as_of(View::on(input.moment(EVENT_DATE)?.date()));
        on_its_day.filter(|then| then.details.is_some()).is_none_or(|then| other(then).is_some()).then_some(before)
    }

    pub fn no_repeat(action_type: Field) -> Rule {
        uncoded(action_type).must("not be in a report that is identical to one already accepted", |input| {
            input.history.is_repeat.then(|| "the report is identical to one that was already accepted".into())
        })
    }

    pub fn changed(field: Field, now: &str, first: &str) -> String {
        format!("{} is {now}, but the derivative was reported with {first}: a report cannot change it", field.title())
    }
}

pub fn rules() -> Vec<super::Rule> {
    let sections = [
        counterparties::rules,
        identifiers::rules,
        contract::rules,
        valuation::rules,
        collateral::rules,
        confirmation::rules,
        clearing::rules,
        transaction::rules,
        interest_rates::rules,
        foreign_exchange::rules,
        commodities::rules,
        options::rules,
        credit::rules,
        modifications::rules,
        margins::rules,
    ];
    sections.into_iter().flat_map(|rules| rules()).collect()
}
