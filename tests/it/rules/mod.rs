//! Every validation rule, with a report that passes it and one that fails it.

mod script;

use std::collections::{BTreeMap, BTreeSet};

use intertr::{
    Category, Dataset,
    internal::{
        derivative::{
            Action, Field,
            field::{Form, Presence},
        },
        verify::rules::{Enforcement, RULES},
    },
};

use crate::support::{Report, check, checker, reference::reference, shared};

#[test]
fn each_case_fails_exactly_its_rules() {
    let reference = reference();
    let wrong = script::cases().into_iter().filter_map(|case| {
        let mut checker = checker().with_reference(reference.clone());
        let verdicts: Vec<_> = case.reports.iter().flat_map(|report| check(&mut checker, &[report])).collect();
        let (last, history) = verdicts.split_last().unwrap();
        let codes: BTreeSet<_> = last.rules.iter().map(|rule| rule.id.clone()).collect();
        let found: Vec<_> = verdicts
            .iter()
            .flat_map(|verdict| &verdict.rules)
            .map(|rule| format!("{} {}", rule.id, rule.message))
            .collect();
        (codes != case.codes || history.iter().any(|verdict| !verdict.is_accepted()))
            .then(|| format!("{}\n    {found:?}", case.line))
    });
    let wrong: Vec<_> = wrong.collect();
    assert!(wrong.is_empty(), "\n{}", wrong.join("\n"));
}

#[test]
fn every_code_is_accounted_for_and_every_checked_one_has_a_case() {
    let failed: BTreeSet<_> = script::cases().into_iter().flat_map(|case| case.codes).collect();
    let mut numbers: BTreeMap<Field, Vec<String>> = BTreeMap::new();
    for rule in RULES.iter().filter(|rule| rule.has_esma_code()) {
        let is_checked = matches!(rule.enforcement(), Enforcement::Checked | Enforcement::NeedsData);
        assert_eq!(failed.contains(rule.id()), is_checked, "{}", rule.id());
        assert!(!rule.explanation().is_empty(), "{}", rule.id());
        numbers.entry(rule.field()).or_default().push(rule.id().to_owned());
    }
    for field in Field::all() {
        let without_gaps: Vec<_> =
            (1..=numbers[&field].len()).map(|number| format!("EMIR-VR-{}-{number:02}", field.digits())).collect();
        assert_eq!(numbers[&field], without_gaps);
    }
    assert_eq!(numbers.values().flatten().count(), 489);
}

#[test]
fn a_finding_shows_the_values_and_the_path() {
    let report = Report::swap(1).with("TX/XprtnDt", "2026-12-15").with("CONTRACT/SttlmCcy/Ccy", "EUR");
    let verdict = check(&mut checker(), &[&report]).remove(0);
    let found: Vec<_> =
        verdict.rules.iter().map(|rule| (rule.message.as_str(), rule.path.as_deref().unwrap())).collect();
    let expected = [
        (
            "2.19 Settlement currency 1 is EUR: leave it out when 2.47 Delivery type is PHYS",
            "New/CmonTradData/CtrctData/SttlmCcy/Ccy",
        ),
        (
            "2.44 Expiration date is 2026-12-15, before 2.43 Effective date 2026-12-16",
            "New/CmonTradData/TxData/XprtnDt",
        ),
    ];
    assert_eq!((verdict.category, &found[..]), (Some(Category::Business), &expected[..]));
}

#[test]
fn a_rule_without_its_data_is_named_once_and_check_digits_need_none() {
    let on_venue = |number| Report::swap(number).with("TX/PltfmIdr", "XEUR");
    let mut checker = checker();
    let verdicts = check(
        &mut checker,
        &[&on_venue(1), &on_venue(2), &Report::swap(3).with("PARTIES/Brkr/LEI", "TESTBANK000000000148")],
    );
    assert_eq!(verdicts.iter().map(|verdict| verdict.rules.len()).collect::<Vec<_>>(), [0, 0, 1]);
    assert_eq!(verdicts[2].rules[0].id, "EMIR-VR-1015-01");
    let needs = |id: &str| {
        checker.unchecked().into_iter().filter(|rule| rule.id.ends_with(id)).map(|rule| rule.needs).collect::<Vec<_>>()
    };
    assert_eq!(
        ["1004-02", "2041-01", "2037-01", "2008-04"].map(needs),
        [[Dataset::Gleif], [Dataset::Mic], [Dataset::Mic], [Dataset::Upi]]
    );
    assert!(needs("2119-01").is_empty());
}

#[test]
fn a_rule_can_be_switched_off_and_the_schema_cannot() {
    let report = Report::swap(1).with("TX/XprtnDt", "2026-12-15");
    assert!(check(&mut checker().with_disabled_rules(&["EMIR-VR-2044-02"]).unwrap(), &[&report])[0].is_accepted());
    assert!(
        ["EMIR-XML-002", "EMIR-AUTH-002", "EMIR-VR-2044-09"]
            .iter()
            .all(|code| checker().with_disabled_rules(&[code]).is_err())
    );
}

fn rows(file: &str) -> Vec<BTreeMap<String, String>> {
    csv::Reader::from_path(shared(file)).unwrap().deserialize().map(Result::unwrap).collect()
}

#[test]
#[ignore = "needs the shared folder"]
fn the_codes_are_esmas() {
    let theirs: Vec<_> = rows("spec/rules.csv")
        .iter()
        .flat_map(|row| row["rules"].split(' ').map(String::from).collect::<Vec<_>>())
        .collect();
    assert_eq!(
        RULES.iter().filter(|rule| rule.has_esma_code()).map(|rule| rule.id().to_owned()).collect::<Vec<_>>(),
        theirs
    );
}

#[test]
#[ignore = "needs the shared folder"]
fn presence_is_esmas() {
    for row in rows("spec/fields.csv") {
        let field: Field = row["field"].parse().unwrap();
        let forms = Action::ALL
            .into_iter()
            .flat_map(|action| [("trade", action, Form::Trade(action)), ("position", action, Form::Position(action))]);
        let mut compared = 0;
        for (level, action, form) in forms {
            let (column, form) = if field.is_of_margins() {
                ("margin_MARU".into(), Form::Margin)
            } else {
                (format!("{level}_{action}"), form)
            };
            let Some(letter) = row.get(&column) else { continue };
            let expected = match letter.as_str() {
                "M" => Presence::Mandatory,
                "O" | "C" => Presence::Allowed,
                _ => Presence::Barred,
            };
            assert_eq!(field.presence(form), expected, "{field} {column}");
            compared += 1;
        }
        assert!(compared >= 15, "{field}");
    }
}

#[test]
#[ignore = "needs the shared folder"]
fn event_types_go_with_esmas_action_types_and_levels() {
    let table = rows("spec/action-event-level.csv");
    for (level, column) in [("TCTN", "trade_level"), ("PSTN", "position_level")] {
        for action in ["NEWT", "MODI", "TERM"] {
            for event in "TRAD NOVA COMP ETRM CLRG EXER ALOC CREV CORP INCP UPDT".split(' ') {
                let report =
                    Report::swap(1).with("Lvl", level).then(action, "2026-12-14").with("TX/DerivEvt/Tp", event);
                let passes = check(&mut checker(), &[&report])[0].rules.iter().all(|rule| !rule.id.contains("2152"));
                let is_listed =
                    table.iter().any(|row| row["action"] == action && row["event"] == event && row[column] == "1");
                assert_eq!(passes, is_listed, "{action} {event} {level}");
            }
        }
    }
}
