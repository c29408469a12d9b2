//! Tolerances at their bounds, legs, rows and the valuation's status.

use std::io::Cursor;

use intertr::{Comparison, Portfolio, Reconciliation, Rulebook, Valuation, internal::iso20022};

use crate::support::{MILL, Report, date, xml};

const RULEBOOK: &str = include_str!("../../config/rulebook.toml");

fn portfolio(reports: &[&Report]) -> Portfolio {
    Portfolio::read(Cursor::new(xml(reports))).unwrap()
}

fn comparison(ours: &Report, theirs: &Report, rulebook: &Rulebook, day: &str) -> Comparison {
    portfolio(&[ours]).compare(&portfolio(&[theirs]), rulebook, date(day))
}

fn with_market() -> Rulebook {
    RULEBOOK.replace("regulated_markets = []", "regulated_markets = ['XEUR']").parse().unwrap()
}

fn result(ours: &Report, theirs: &Report) -> Reconciliation {
    comparison(ours, theirs, &with_market(), "2026-12-16").ours().next().unwrap().clone()
}

/// The fields that break when each side puts its own value in.
fn breaks<T>(put: impl Fn(Report, T) -> Report, ours: T, theirs: T) -> String {
    let result = result(&put(Report::swap(1), ours), &put(Report::swap(1).other_side(), theirs));
    result.breaks.iter().map(|found| found.field.as_str()).collect::<Vec<_>>().join(" ")
}

fn at(path: &'static str) -> impl Fn(Report, &str) -> Report {
    move |report, value| if value.is_empty() { report.without(path) } else { report.with(path, value) }
}

#[test]
fn numbers_are_rounded_half_away_from_zero() {
    let notional = at("TX/NtnlAmt/FrstLeg/Amt/Amt");
    assert_eq!(breaks(&notional, "99.5", "100.49999"), "");
    assert_eq!(breaks(&notional, "100.49999", "100.5"), "2.55");
    assert_eq!(breaks(&notional, "9999999999999999999999999", "9999999999999999999999998"), "2.55");
    let rate = at("TX/IntrstRate/FrstLeg/Fxd/Rate/Rate");
    assert_eq!(breaks(&rate, "-0.125", "-0.13"), "");
    assert_eq!(breaks(&rate, "-0.125", "-0.12"), "2.79");
    assert_eq!(breaks(&rate, "0", ""), "2.79");
}

#[test]
fn an_exchange_rate_matches_its_inverse() {
    assert_eq!(breaks(at("TX/Ccy/XchgRate"), "1.25", "0.8"), "");
    assert_eq!(breaks(at("TX/Ccy/XchgRate"), "1.25", "0.78"), "2.113");
}

#[test]
fn another_notation_is_a_break_that_says_so() {
    let spread = |report: Report, notation| report.with(&format!("TX/IntrstRate/FrstLeg/Fltg/Sprd/{notation}"), "5");
    let found = result(&spread(Report::swap(1), "Pctg"), &spread(Report::swap(1).other_side(), "BsisPtSprd")).breaks;
    assert_eq!(
        (&*found[0].field, found[0].ours.as_deref(), found[0].theirs.as_deref()),
        ("2.93", Some("5%"), Some("5 bp"))
    );
}

#[test]
fn a_scheduled_price_is_compared_in_every_notation() {
    let priced = |report: Report, (notation, price)| {
        report.row("TX/TxPric/SchdlPrd", &[("UadjstdFctvDt", "2026-12-01"), (&format!("Pric/{notation}"), price)])
    };
    assert_eq!(breaks(priced, ("Dcml", "0.5"), ("Dcml", "0.5")), "");
    assert_eq!(breaks(priced, ("Dcml", "0.5"), ("Dcml", "0.6")), "2.52");
    assert_eq!(breaks(priced, ("Yld", "5"), ("Pctg", "5")), "2.52");
}

#[test]
fn a_state_in_a_notation_that_no_report_has_is_refused() {
    let states = iso20022::write_trade_states([&Report::swap(1).0].into_iter()).unwrap();
    let signed = |sign: &str| {
        Portfolio::read(Cursor::new(states.replace(">100</Amt>", &format!(">100</Amt><Sgn>{sign}</Sgn>"))))
    };
    assert!(signed("true").is_ok());
    assert!(signed("false").unwrap_err().to_string().contains("FrstLeg/Amt/Sgn"));
}

#[test]
fn execution_times_are_held_closer_on_a_venue() {
    let executed = |report: Report, (venue, time)| report.with("TX/PltfmIdr", venue).with("TX/ExctnTmStmp", time);
    assert_eq!(breaks(executed, ("XPAR", "2026-12-13T22:00:00Z"), ("XPAR", "2026-12-14T01:00:00Z")), "");
    assert_eq!(breaks(executed, ("XPAR", "2026-12-14T01:00:00Z"), ("XPAR", "2026-12-14T04:00:01Z")), "2.42");
    assert_eq!(breaks(executed, ("XPAR", "2026-12-14T01:00:00Z"), ("XOFF", "2026-12-14T23:00:00Z")), "2.41");
    assert_eq!(breaks(executed, ("XOFF", "2026-12-14T00:30:00+01:00"), ("XOFF", "2026-12-14T00:30:00Z")), "2.42");
}

#[test]
fn confirmation_dates_count_only_when_both_are_electronic() {
    let confirmed = |report: Report, (how, day): (&str, &str)| {
        report
            .without("TX/TradConf")
            .with("TX/TradConf/Confd/Tp", how)
            .with("TX/TradConf/Confd/TmStmp", &format!("{day}T12:00:00Z"))
    };
    assert_eq!(breaks(confirmed, ("ECNF", "2026-12-14"), ("ECNF", "2026-12-15")), "2.28");
    assert_eq!(breaks(confirmed, ("ECNF", "2026-12-14"), ("YCNF", "2026-12-15")), "2.29");
}

#[test]
fn the_clearing_obligation_is_not_compared_on_a_regulated_market() {
    let obliged = |report: Report, (venue, code)| report.with("TX/PltfmIdr", venue).with("TX/TradClr/ClrOblgtn", code);
    assert_eq!(breaks(obliged, ("XEUR", "TRUE"), ("XEUR", "FLSE")), "");
    assert_eq!(breaks(obliged, ("XPAR", "TRUE"), ("XPAR", "FLSE")), "2.30");
}

#[test]
fn valuations_are_held_to_their_methods() {
    let valued = |report: Report, (amount, method)| report.valued(amount, method);
    assert_eq!(breaks(valued, ("97.5", "MTMA"), ("-102.5", "MTMA")), "");
    assert_eq!(breaks(valued, ("97.5", "MTMA"), ("-102.50001", "MTMA")), "2.21");
    assert_eq!(breaks(valued, ("-95", "MTMA"), ("105", "MTMO")), "");
    assert_eq!(breaks(valued, ("-95", "MTMO"), ("105.00001", "MTMO")), "2.21");
    assert_eq!(breaks(valued, ("100", "MTMA"), ("100", "MTMA")), "2.21");
    assert_eq!(breaks(valued, ("100", "CCPV"), ("-101", "MTMA")), "2.21 2.24");
    assert_eq!(breaks(valued, ("0", "MTMA"), ("0", "MTMA")), "");
}

#[test]
fn the_valuation_has_a_status_of_its_own() {
    let (ours, theirs) = (Report::swap(1).valued("5", "MTMA"), Report::swap(1).other_side());
    let status = |ours: &Report, theirs: &Report| {
        let result = result(ours, theirs);
        assert!(result.reconciled);
        (result.valuation, result.breaks.len())
    };
    assert_eq!(status(&ours, &theirs.clone().valued("-5", "MTMA")), (Valuation::Reconciled, 0));
    assert_eq!(status(&ours, &theirs), (Valuation::NotReconciled, 3));
    assert_eq!(status(&Report::swap(1), &theirs), (Valuation::NotReconciled, 0));
    let small_firm = (theirs.clone().without("PARTIES/RptgCtrPty/Ntr"))
        .row("PARTIES/RptgCtrPty/Ntr/NFI/Sctr", &[("Id", "C")])
        .with("PARTIES/RptgCtrPty/Ntr/NFI/ClrThrshld", "false");
    assert_eq!(status(&ours, &small_firm), (Valuation::NotApplicable, 0));
    let [ours, theirs] = [ours, theirs].map(|side| side.with("TX/PltfmIdr", "XEUR"));
    assert_eq!(status(&ours, &theirs), (Valuation::NotApplicable, 0));
    assert_eq!(status(&ours.with("Lvl", "PSTN"), &theirs.with("Lvl", "PSTN")).0, Valuation::NotReconciled);
}

#[test]
fn the_second_phase_begins_on_29_april_2026() {
    let theirs = Report::swap(1).other_side().with("TX/Ccy/XchgRate", "2");
    let on = |day| {
        comparison(&Report::swap(1), &theirs, &Rulebook::default(), day)
            .ours()
            .map(|r| (r.reconciled, r.valuation))
            .next()
    };
    assert_eq!(on("2026-04-28"), Some((true, Valuation::NotApplicable)));
    assert_eq!(on("2026-04-29"), Some((false, Valuation::NotReconciled)));
}

#[test]
fn legs_in_the_other_order_are_compared_crosswise_and_named_in_the_readers_numbering() {
    let ours = Report::swap(1).with("CONTRACT/SttlmCcy/Ccy", "EUR");
    let theirs = (ours.clone().between(crate::support::FUND, crate::support::BANK))
        .money("TX/NtnlAmt/FrstLeg/Amt/Amt", "110", "USD")
        .money("TX/NtnlAmt/ScndLeg/Amt/Amt", "101", "EUR");
    let named = |ours, theirs| {
        result(ours, theirs).breaks.into_iter().map(|found| [found.field, found.their_field]).collect::<Vec<_>>()
    };
    assert_eq!(named(&ours, &theirs), [["2.55", "2.64"]]);
    assert_eq!(named(&theirs, &ours), [["2.64", "2.55"]]);

    let mut written = Vec::new();
    comparison(&ours, &theirs, &Rulebook::default(), "2026-12-16").write_xml(&mut written).unwrap();
    let values = r#"<NtnlAmtFrstLeg><Val1><Amt Ccy="EUR">100</Amt></Val1><Val2><Amt Ccy="EUR">101</Amt></Val2></NtnlAmtFrstLeg>"#;
    assert!(String::from_utf8(written).unwrap().contains(values));
}

#[test]
fn a_position_netted_to_zero_has_no_direction() {
    let position = |report: Report, notional| {
        (report.without("PARTIES/RptgCtrPty/DrctnOrSd").without("TX/NtnlAmt/ScndLeg"))
            .with("PARTIES/RptgCtrPty/DrctnOrSd/CtrPtySd", "BYER")
            .with("Lvl", "PSTN")
            .notional(notional)
    };
    assert_eq!(breaks(position, "0", "0"), "");
    assert_eq!(breaks(position, "1", "1"), "1.17");
}

#[test]
fn payments_match_in_any_order_and_each_only_once() {
    let paid =
        |report, amounts: &[&str]| amounts.iter().fold(report, |report: Report, amount| report.payment("PEXH", amount));
    assert_eq!(breaks(paid, &["99.7", "5", "100.2"], &["5.1", "100", "100"]), "");
    assert_eq!(breaks(paid, &["1", "2"], &["3", "1"]), "2.74");
    assert_eq!(breaks(paid, &["1", "1"], &["1"]), "2.73 2.74 2.75");
}

#[test]
fn delivery_intervals_are_assigned_so_that_all_match_if_they_can() {
    let delivered = |report: Report, hours: &[&str]| {
        let times: Vec<_> = hours.iter().map(|hour| format!("{hour}:00:00Z")).collect();
        let values: Vec<_> =
            times.iter().flat_map(|time| [("DlvryIntrvl", ""), ("DlvryIntrvl/FrTm", time.as_str())]).collect();
        report.row("TX/NrgySpcfcAttrbts/DlvryAttr", &values)
    };
    // 01:00 is near both of theirs, and must leave 02:00 to 05:00.
    assert_eq!(breaks(delivered, &["01", "05"], &["02", "23"]), "");
    assert_eq!(breaks(delivered, &["01", "06"], &["02", "23"]), "2.122");
}

#[test]
fn thousands_of_rows_are_compared_in_bounded_work() {
    let paid = |report, from: u32| {
        (from..from + 3_000).fold(report, |report: Report, n| report.payment("PEXH", &n.to_string()))
    };
    assert_eq!(breaks(paid, 10_000, 10_001), "2.74");
    assert_eq!(breaks(paid, 10_000, 20_000).split(' ').count(), 100);
}

#[test]
fn a_break_that_auth_091_cannot_carry_still_counts() {
    let delta = |report: Report, (value, delta)| report.valued(value, "MTMA").with("CtrPtySpcfcData/Valtn/Dlta", delta);
    let (ours, theirs) = (delta(Report::swap(1), ("1", "-0.5")), delta(Report::swap(1).other_side(), ("-1", "0.5")));
    let mut written = Vec::new();
    comparison(&ours, &theirs, &Rulebook::default(), "2026-12-16").write_xml(&mut written).unwrap();
    let written = String::from_utf8(written).unwrap();
    assert!(written.contains("<ValtnRcncltn>NREC") && !written.contains("Dlta"));
    assert_eq!(result(&ours, &theirs).breaks[0].field, "2.25");
}

#[test]
fn files_are_compared_by_each_derivatives_last_state() {
    let [modified, cancelled, only_ours, only_theirs] = [1, 2, 3, 4].map(Report::swap);
    let late = modified.then("MODI", "2026-12-14").notional("1");
    let ours = portfolio(&[&modified.then("MODI", "2030-01-01").notional("2"), &late, &cancelled, &only_ours]);
    let states = [
        modified.other_side().notional("2"),
        only_theirs.between(MILL, MILL),
        cancelled.other_side().then("EROR", "2026-12-15"),
    ];
    let states = iso20022::write_trade_states(states.iter().map(|state| &state.0)).unwrap();
    let comparison =
        ours.compare(&Portfolio::read(Cursor::new(states)).unwrap(), &Rulebook::default(), date("2026-12-16"));
    let flags: Vec<_> = comparison.ours().map(|result| (result.paired, result.reconciled)).collect();
    assert_eq!(flags, [(true, true), (false, false), (false, false)]);
    assert_eq!(comparison.only_theirs().map(|result| result.counterparty_1.as_str()).collect::<Vec<_>>(), [MILL]);
}

#[test]
fn a_rulebook_that_cannot_be_used_says_why() {
    assert!(RULEBOOK.parse::<Rulebook>().is_ok());
    for (from, to, why) in [
        ("format = 1", "format = 2", "format is 2"),
        ("hours_apart =", "hours =", "unknown field `hours`"),
        (
            r#""2.55" = { phase = 1"#,
            r#""2.55" = { phase = 2"#,
            "2.55 must be compared like the same field of the other leg",
        ),
        (r#""2.47" ="#, "#", "2.47 is missing"),
        (r#""2.47""#, r#""2.470""#, "number of a field"),
        ("markets = []", "markets = ['xeur']", "not a MIC"),
    ] {
        let error = RULEBOOK.replace(from, to).parse::<Rulebook>().unwrap_err().to_string();
        assert!(error.contains(why), "{error}");
    }
}

#[test]
fn the_values_of_a_break_suggest_its_cause() {
    use intertr::LikelyCause::*;
    let swap = || Report::swap(1).with("TX/PltfmIdr", "XEUR");
    let likely = |theirs: Report| {
        let [ours, theirs] = [swap(), theirs]
            .map(|side| intertr::Portfolio::read(std::io::Cursor::new(crate::support::xml(&[&side]))).unwrap());
        let comparison = ours.compare(&theirs, &intertr::Rulebook::default(), crate::support::date("2026-12-16"));
        comparison.ours().next().unwrap().breaks[0].likely_cause
    };
    let theirs = || swap().other_side();
    for (theirs, cause) in [
        (theirs().notional("1"), Some(Factor100)),
        (theirs().notional("1000000"), Some(Factor10000)),
        (theirs().notional("1000"), None),
        (theirs().with("TX/ExctnTmStmp", "2026-12-14T15:00:00Z"), Some(WholeHoursApart)),
        (theirs().with("TX/ExctnTmStmp", "2026-12-14T15:20:00Z"), None),
        (theirs().without("TX/MstrAgrmt/Vrsn"), Some(OneSideEmpty)),
        (theirs().with("TX/FctvDt", "2026-12-15"), Some(DayBehind)),
        (theirs().with("TX/FctvDt", "2026-12-14"), None),
        (theirs().with("PARTIES/RptgCtrPty/DrctnOrSd/Drctn/DrctnOfTheScndLeg", "TAKE"), Some(SameDirection)),
    ] {
        assert_eq!(likely(theirs), cause);
    }
}
