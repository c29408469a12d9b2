//! Section 2m: modifications to the derivative, and whether a report fits what came before it.

use super::vocabulary::*;
use crate::derivative::{Action, End, Lifecycle};

pub fn rules() -> Vec<Rule> {
    [action_types(), events()].into_iter().flatten().collect()
}

fn action_types() -> Vec<Rule> {
    let logical = |number| rule(ACTION_TYPE, number).logical();
    vec![
        rule(ACTION_TYPE, 1).by_schema(CODES),
        logical(2).must("be NEWT or POSC in the first report of a derivative", |input| {
            let action = input.action().filter(|action| !action.opens() && input.history.derivative.is_none())?;
            if let Some(rename) = &input.history.renamed {
                return Some(format!(
                    "{action} is for a derivative that LEI update {} has moved to a new LEI",
                    rename.update
                ));
            }
            Some(format!(
                "{action} is for a derivative that {} has not reported: send NEWT or POSC first",
                input.own(COUNTERPARTY_1)?
            ))
        }),
        logical(3).must("be NEWT or POSC only in the first report", |input| {
            let (standing, action) = (input.standing()?, input.action().filter(|action| action.opens())?);
            let advice =
                if standing == Lifecycle::Outstanding { "change it with MODI or CORR" } else { "reopen it with REVI" };
            Some(format!("{action} is for a derivative that is already reported: {advice}, or use a new UTI"))
        }),
        logical(4).must("be REVI after EROR", |input| {
            let action = input.action().filter(|action| *action != Action::Revive)?;
            (input.standing()? == Lifecycle::Errored)
                .then(|| format!("{action} is for a derivative that was cancelled with EROR: send REVI first"))
        }),
        logical(5).when(is(ACTION_TYPE, "TERM")).must("be for a derivative that is outstanding", |input| {
            Some(format!("TERM is for a derivative that is no longer outstanding: {}", in_words(end(input)?)))
        }),
        logical(6).when(is(ACTION_TYPE, "REVI")).must("be for a derivative that is not outstanding", |input| {
            (input.standing()? == Lifecycle::Outstanding)
                .then(|| "REVI is for a derivative that is outstanding: change it with MODI or CORR".into())
        }),
        no_repeat(ACTION_TYPE),
    ]
}

fn events() -> Vec<Rule> {
    let of = |action, level| is(ACTION_TYPE, action) & is(LEVEL, level);
    let event = |number, action, of_trade, of_position| {
        rule(EVENT_TYPE, number).when(of(action, "TCTN")).one_of(of_trade).when(of(action, "PSTN")).one_of(of_position)
    };
    vec![
        rule(EVENT_TYPE, 1).presence_only(),
        event(2, "NEWT", "TRAD NOVA COMP CLRG EXER ALOC CORP", "NOVA INCP CORP"),
        event(
            3,
            "MODI",
            "TRAD NOVA COMP ETRM EXER ALOC CREV CORP UPDT",
            "TRAD NOVA COMP ETRM EXER CREV INCP CORP UPDT",
        ),
        event(4, "TERM", "NOVA COMP ETRM CLRG EXER ALOC CREV INCP CORP", "NOVA COMP ETRM EXER CREV INCP CORP"),
        rule(EVENT_TYPE, 5).by_schema(NO_ROOM),
        rule(EVENT_DATE, 1).in_format(),
        rule(EVENT_DATE, 2)
            .on_or_after([EXECUTION_TIMESTAMP])
            .when(is(ACTION_TYPE, "NEWT POSC"))
            .on_the_day_of(EXECUTION_TIMESTAMP),
        rule(EVENT_DATE, 3).on_or_after([Bound::FIRST_REPORTS]),
        rule(EVENT_DATE, 4).on_or_before([REPORTING_TIMESTAMP]),
        rule(EVENT_DATE, 5).when(is(ACTION_TYPE, "REVI EROR")).on_the_day_of(REPORTING_TIMESTAMP),
        rule(EVENT_DATE, 6).when(is(ACTION_TYPE, "CORR")).on_or_after([EXECUTION_TIMESTAMP]),
        rule(EVENT_DATE, 7).when(is(ACTION_TYPE, "TERM")).on_the_day_of(EARLY_TERMINATION_DATE),
        // EROR is dated the day that it is sent, so this would keep an ended derivative from ever being cancelled.
        rule(EVENT_DATE, 8)
            .when(is(ACTION_TYPE, "MODI CORR VALU"))
            .must("not be after the day on which the derivative ended", |input| {
                let end =
                    end(input).filter(|end| input.moment(EVENT_DATE).is_some_and(|event| event.date() > end.date()))?;
                Some(format!("{}, but {}", input.shown(EVENT_DATE), in_words(end)))
            })
            .when(!is(ACTION_TYPE, "REVI EROR"))
            .on_or_before([EXPIRATION_DATE, EARLY_TERMINATION_DATE]),
        rule(LEVEL, 1).by_schema(CODES),
        rule(LEVEL, 2).by_schema("The schema allows only TCTN in POSC."),
        rule(LEVEL, 3).when(!is(ACTION_TYPE, "CORR NEWT POSC")).must("be as reported before", |input| {
            let before = changed_since(input, LEVEL)?;
            Some(format!("{}, but it was {before}: only CORR can change it", input.shown(LEVEL)))
        }),
    ]
}

fn end(input: &RuleInput<'_>) -> Option<End> {
    if let Lifecycle::Ended(end) = input.standing()? { Some(end) } else { None }
}

fn in_words(end: End) -> String {
    match end {
        End::Terminated(date) => format!("it was terminated on {date}"),
        End::Expired(date) => format!("it expired on {date}"),
        End::Component(date) => format!("it went into a position on {date}"),
    }
}
