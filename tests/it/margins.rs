//! Margins, by UTI and by portfolio, in a node that keeps them from one file to the next.

use intertr::{
    Category,
    internal::{
        derivative::{Id, View, field::margin::VARIATION_POSTED},
        verify::Register,
    },
};

use crate::support::{BANK, FUND, MILL, Report, check, checker, date, network::Network, xml};

const TODAY: &str = "2026-12-15";

fn posted(network: &Network, margin: &Report, view: View) -> Option<String> {
    let id = Id::of(&margin.0).unwrap();
    let held = network.nodes["north"].inspect(move |store| store.register().margin(&id)).unwrap()?;
    Some(VARIATION_POSTED.text(held.state(view)?).unwrap().into())
}

fn codes(network: &Network, report: &Report) -> Vec<String> {
    let verdict = network.nodes["north"].submit("a.xml", None, xml(&[report]).as_bytes()).unwrap().remove(0);
    assert_eq!(verdict.category, (!verdict.rules.is_empty()).then_some(Category::Logical));
    verdict.rules.iter().map(|rule| rule.id.trim_start_matches("EMIR-VR-").into()).collect()
}

#[test]
fn a_day_takes_the_latest_margin_by_event_date_and_then_by_its_own_timestamp() {
    let network = Network::of(&["north"]);
    let swap = Report::swap(1);
    let today = swap.margin(TODAY, Some("30"));
    let evening = swap.margin("2026-12-14", Some("20")).with("MARGIN/Coll/TmStmp", "2026-12-14T18:00:00Z");
    network.submit("north", &[&swap]);
    network.submit("north", &[&today, &evening, &swap.margin("2026-12-14", Some("10")).with("MARGIN/ActnTp", "CORR")]);
    let on = |day| posted(&network, &today, View::on(date(day)));
    assert_eq!([on("2026-12-13"), on("2026-12-14"), on(TODAY)], [None, Some("20".into()), Some("30".into())]);
    assert_eq!(codes(&network, &today), ["0000-00"]);
}

#[test]
fn a_margin_goes_with_the_last_derivative_that_it_covers_and_is_not_revived() {
    let network = Network::of(&["north"]);
    let (first, second, alone) =
        (Report::swap(1).in_portfolio("P"), Report::swap(2).in_portfolio("P"), Report::swap(3));
    let (shared, own) = (first.margin(TODAY, Some("5")), alone.margin(TODAY, Some("7")));
    network.submit("north", &[&first, &second, &alone]);
    network.submit("north", &[&shared, &own]);
    let both = || [&shared, &own].map(|margin| posted(&network, margin, View::LATEST).is_some());
    network.submit("north", &[&first.then("EROR", TODAY), &alone.then("EROR", TODAY)]);
    assert_eq!(both(), [true, false]);
    network.submit("north", &[&second.then("EROR", TODAY)]);
    assert_eq!(codes(&network, &first.margin(TODAY, Some("6"))), ["3009-02"]);
    network.submit("north", &[&second.then("REVI", TODAY), &alone.then("REVI", TODAY)]);
    assert_eq!(both(), [false, false]);
    network.submit("north", &[&first.margin(TODAY, Some("6"))]);
    assert_eq!(both(), [true, false]);
}

#[test]
fn a_portfolio_is_its_counterpartys_own_and_has_the_derivatives_that_have_named_it() {
    let swap = Report::swap(1).in_portfolio("OLD");
    let moved = swap.then("MODI", TODAY).in_portfolio("NEW");
    let margins =
        [swap.margin(TODAY, None), moved.margin(TODAY, None), moved.clone().between(MILL, FUND).margin(TODAY, None)];
    let network = Network::of(&["north"]);
    network.submit("north", &[&swap]);
    network.submit("north", &[&moved]);
    assert_eq!(margins.each_ref().map(|margin| codes(&network, margin).join(" ")), ["", "", "3009-02"]);
    assert_eq!(codes(&network, &moved.clone().between(BANK, MILL).margin(TODAY, None)), ["3006-06"]);

    let mut checker = checker();
    check(&mut checker, &[&swap]);
    assert!(check(&mut checker, &[&swap.margin(TODAY, Some("1"))])[0].is_accepted());
    check(&mut checker, &[&moved]);
    assert_eq!(margins.each_ref().map(|margin| check(&mut checker, &[margin])[0].is_accepted()), [true, true, false]);
}
