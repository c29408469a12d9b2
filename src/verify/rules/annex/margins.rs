//! Table 3: margins. They are held to the ISO base schema, which leaves more to the rules than ESMA's own would.

use super::vocabulary::{
    Bound, Dataset, Fact, Field, LENGTH, Rule, RuleInput, changed, fact, given, is, is_regulated, margin::*, no_repeat,
    rule,
};
use crate::{
    derivative::{Counterparty, field},
    verify::margin_scope::MarginScope,
};

pub fn rules() -> Vec<Rule> {
    [parties(), subject(), amounts()].into_iter().flatten().collect()
}

/// What the derivatives say, which counts as their latest state does for a trade report.
fn recent_cover<'a>(input: &RuleInput<'a>) -> Option<&'a MarginScope> {
    input.history.margin_scope.filter(|margin_scope| margin_scope.is_whole() && input.is_recent)
}

fn parties() -> Vec<Rule> {
    vec![
        rule(REPORTING_TIMESTAMP, 1).in_format(),
        rule(REPORTING_TIMESTAMP, 2).on_or_before([Bound::Receipt]),
        rule(REPORTING_TIMESTAMP, 3).on_or_after([Bound::DayBeforeReceipt]),
        rule(REPORTING_TIMESTAMP, 4).on_or_after([Bound::REFIT]),
        rule(SUBMITTING_ENTITY, 1).registered(),
        rule(SUBMITTING_ENTITY, 2).current_or_lapsed(),
        rule(SUBMITTING_ENTITY, 3).no_branch(),
        rule(RESPONSIBLE_ENTITY, 1).exactly_when(!fact(&ALL_ON_REGULATED_MARKETS)).registered(),
        rule(RESPONSIBLE_ENTITY, 2).current(),
        rule(RESPONSIBLE_ENTITY, 3).no_branch(),
        rule(COUNTERPARTY_1, 1).registered(),
        rule(COUNTERPARTY_1, 2).current(),
        rule(COUNTERPARTY_1, 3).no_branch(),
        rule(COUNTERPARTY_1, 4).not_replaced(field::COUNTERPARTY_1).must("be as first reported", |input| {
            Some(changed(
                COUNTERPARTY_1,
                input.own(COUNTERPARTY_1)?,
                input.history.namesake.as_ref()?.counterparty_1.as_str(),
            ))
        }),
        rule(COUNTERPARTY_2_IS_LEI, 1).presence_only(),
        rule(COUNTERPARTY_2_IS_LEI, 2).must("be as in the derivative's reports", |input| {
            let kind = |party: &Counterparty| if matches!(party, Counterparty::Legal(_)) { "true" } else { "false" };
            let (now, known) = (
                input.own(COUNTERPARTY_2_IS_LEI)?,
                &input.history.margin_scope.filter(|margin_scope| margin_scope.is_whole())?.counterparties,
            );
            // Legal entities sort before natural persons, so the two ends show every kind that there is.
            let (first, last) = (kind(known.first()?), kind(known.last()?));
            (first != now && last != now).then(|| changed(COUNTERPARTY_2_IS_LEI, now, first))
        }),
        rule(COUNTERPARTY_2, 1).registered(),
        rule(COUNTERPARTY_2, 2).current_or_lapsed(),
        rule(COUNTERPARTY_2, 3).no_branch(),
        rule(COUNTERPARTY_2, 4)
            .when(is(COUNTERPARTY_2_IS_LEI, "true") & !fact(&SECOND_IS_CENTRAL))
            .differs_from([COUNTERPARTY_1]),
        rule(COUNTERPARTY_2, 5).by_schema(LENGTH),
        rule(COUNTERPARTY_2, 6).logical().not_replaced(field::COUNTERPARTY_2).must(
            "be as in the derivative's reports",
            |input| {
                let known = &input.history.margin_scope.filter(|margin_scope| margin_scope.is_whole())?.counterparties;
                let now = Counterparty::of(COUNTERPARTY_2, input.record).filter(|now| !known.contains(now))?;
                Some(changed(COUNTERPARTY_2, now.as_str(), known.first()?.as_str()))
            },
        ),
    ]
}

static ALL_ON_REGULATED_MARKETS: Fact = Fact {
    if_true: "every derivative that the margin covers was traded on a regulated market",
    if_false: "a derivative that the margin covers was not traded on a regulated market",
    field: None,
    data: Some(Dataset::Mic),
    holds: |input| {
        let day = input.moment(EVENT_DATE)?.date();
        let venues = recent_cover(input)?.venues_on(day);
        let each: Vec<_> = venues.into_iter().map(|mic| is_regulated(input, mic?)).collect();
        if each.contains(&Some(false)) { Some(false) } else { each.into_iter().reduce(Option::and)? }
    },
};

static SECOND_IS_CENTRAL: Fact = Fact {
    if_true: "it is the central counterparty",
    if_false: "it is not the central counterparty",
    field: None,
    data: None,
    holds: |input| Some(recent_cover(input)?.central_counterparties.contains(&input.own(COUNTERPARTY_2)?.into())),
};

fn subject() -> Vec<Rule> {
    vec![
        rule(COLLATERAL_TIMESTAMP, 1).in_format(),
        rule(COLLATERAL_TIMESTAMP, 2).on_or_after([Bound::FIRST_REPORTS]),
        rule(COLLATERAL_TIMESTAMP, 3).on_or_before([REPORTING_TIMESTAMP]),
        rule(COLLATERAL_TIMESTAMP, 4).on_the_day_of(EVENT_DATE),
        rule(IN_PORTFOLIO, 1).presence_only(),
        rule(IN_PORTFOLIO, 2).when(is(IN_PORTFOLIO, "false")).must(
            "be for a derivative that is in no portfolio",
            |input| {
                let (code, joined) = recent_cover(input)?.portfolio.as_ref()?;
                (*joined < Some(input.moment(EVENT_DATE)?.date())).then_some(())?;
                Some(format!(
                    "{}, but the derivative is in the portfolio {code}: report the portfolio's margin",
                    input.shown(IN_PORTFOLIO)
                ))
            },
        ),
        rule(PORTFOLIO_CODE, 1).letters_and_digits(),
        rule(PORTFOLIO_CODE, 2)
            .logical()
            .must("be that of a derivative already reported", |input| unknown(input, PORTFOLIO_CODE)),
        rule(UTI, 1).trade_identifier().when(is(IN_PORTFOLIO, "false")).needed(),
        rule(UTI, 2)
            .when(is(IN_PORTFOLIO, "true"))
            .blank()
            .otherwise()
            .logical()
            .must("be that of a derivative already reported", |input| unknown(input, UTI)),
        rule(CATEGORY, 1).one_of("UNCL PRC1 PRC2 PRCL OWC1 OWC2 OWP1 OWP2 FLCL"),
        rule(ACTION_TYPE, 1).must("be MARU or CORR", |input| {
            input.own(ACTION_TYPE).filter(|code| !matches!(*code, "MARU" | "CORR"))?;
            Some(format!("{}: it must be MARU or CORR", input.shown(ACTION_TYPE)))
        }),
        no_repeat(ACTION_TYPE),
        rule(EVENT_DATE, 1).in_format(),
        rule(EVENT_DATE, 2).on_or_after([Bound::FIRST_REPORTS]),
        rule(EVENT_DATE, 3).on_or_before([REPORTING_TIMESTAMP]),
        rule(EVENT_DATE, 4).must("not be after the end of the last derivative that it covers", |input| {
            let end = recent_cover(input)?
                .last_end()
                .filter(|end| input.moment(EVENT_DATE).is_some_and(|event| event.date() > *end))?;
            Some(format!("{}, but the last derivative that the margin covers ended on {end}", input.shown(EVENT_DATE)))
        }),
        rule(EVENT_DATE, 5).must("not be before the execution of the first derivative that it covers", |input| {
            let first = recent_cover(input)?
                .first_executed()
                .filter(|first| input.moment(EVENT_DATE).is_some_and(|event| event.date() < *first))?;
            Some(format!(
                "{}, but the first derivative that the margin covers was executed on {first}",
                input.shown(EVENT_DATE)
            ))
        }),
    ]
}

fn unknown(input: &RuleInput<'_>, field: Field) -> Option<String> {
    let advice = match &input.history.renamed {
        Some(rename) => format!("which LEI update {} has moved to a new LEI", rename.update),
        None => "but counterparty 1 has no such derivative, or has cancelled it: send the trade report first".into(),
    };
    input.history.margin_scope.is_none().then(|| format!("{}, {advice}", input.shown(field)))
}

fn amounts() -> Vec<Rule> {
    let mut rules = Vec::new();
    rules.extend(initial([INITIAL_POSTED, INITIAL_POSTED_AFTER_HAIRCUT, INITIAL_POSTED_CURRENCY], "OWC1 OWP1 FLCL"));
    rules.extend(initial(
        [INITIAL_COLLECTED, INITIAL_COLLECTED_AFTER_HAIRCUT, INITIAL_COLLECTED_CURRENCY],
        "OWC2 OWP2 FLCL",
    ));
    rules.extend(variation(
        [VARIATION_POSTED, VARIATION_POSTED_AFTER_HAIRCUT, VARIATION_POSTED_CURRENCY],
        "PRC1 OWC1",
        "UNCL PRC2 OWC2",
    ));
    rules.extend(variation(
        [VARIATION_COLLECTED, VARIATION_COLLECTED_AFTER_HAIRCUT, VARIATION_COLLECTED_CURRENCY],
        "PRC2 OWC2",
        "UNCL PRC1 OWC1",
    ));
    for (excess, currency) in [(EXCESS_POSTED, EXCESS_POSTED_CURRENCY), (EXCESS_COLLECTED, EXCESS_COLLECTED_CURRENCY)] {
        rules.extend([
            rule(excess, 1).digits(25, 5),
            rule(currency, 1).currency(),
            rule(currency, 2).no_special_currency(),
        ]);
    }
    rules
}

fn initial([before, after, currency]: [Field; 3], categories: &'static str) -> [Rule; 7] {
    let is_due = || is(CATEGORY, categories);
    [
        rule(before, 1).exactly_when(is_due()),
        rule(before, 2).digits(25, 5),
        rule(after, 1).exactly_when(is_due()),
        rule(after, 2).digits(25, 5),
        rule(after, 3).at_most(before),
        one_currency(currency).when(is_due()).needed(),
        rule(currency, 2).no_special_currency().when(!is_due()).blank(),
    ]
}

fn variation([before, after, currency]: [Field; 3], one_way: &'static str, never: &'static str) -> [Rule; 10] {
    let is_netted = |input: &RuleInput<'_>| {
        let both = [VARIATION_POSTED, VARIATION_COLLECTED].map(|field| input.own(field));
        (both.contains(&None) || !both.contains(&Some("0"))).then(|| {
            format!(
                "{} and {}: both are needed, and one of them must be 0",
                input.shown(VARIATION_POSTED),
                input.shown(VARIATION_COLLECTED)
            )
        })
    };
    [
        rule(before, 1)
            .when(is(CATEGORY, "PRCL OWP1 OWP2 FLCL"))
            .must_always("be given both as posted and as collected, with one of the two 0", is_netted)
            .citing_condition(),
        rule(before, 2).when(is(CATEGORY, one_way)).needed(),
        rule(before, 3).when(is(CATEGORY, never)).blank(),
        rule(before, 4).digits(25, 5),
        rule(after, 1).when(given(before)).needed(),
        rule(after, 2).when(is(CATEGORY, never)).blank(),
        rule(after, 3).digits(25, 5),
        rule(after, 4).at_most(before),
        one_currency(currency),
        rule(currency, 2).no_special_currency(),
    ]
}

/// The Annex has one currency for the amounts before and after the haircut, and the schema one for each.
fn one_currency(field: Field) -> Rule {
    rule(field, 1).currency().must("be the same before and after the haircut", move |input| {
        let first = input.own(field)?;
        input
            .text_where(field, |other| other != first)
            .map(|_| format!("{}: it must be one currency", input.shown(field)))
    })
}
