//! A long file is read in sections on every core, and handed on before its end is known. Neither may show.

use std::io::Cursor;

use intertr::{
    Category,
    internal::iso20022::{self, Contents, TRADE_REPORTS, limits::ReadBudget},
};

use crate::support::{Report, check, checker, xml};

/// Enough for several of the longest windows.
const REPORTS: u32 = 900;

fn read_on(cores: usize, text: &str, mut budget: ReadBudget) -> Contents {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(cores).build().unwrap();
    pool.install(|| iso20022::read_xml(&mut text.as_bytes(), &[&TRADE_REPORTS], &mut budget)).unwrap()
}

#[test]
fn the_number_of_cores_changes_no_record_line_or_fault() {
    let plain = xml(&Vec::from_iter(&Vec::from_iter((0..REPORTS).map(Report::swap))));
    let lines = Vec::from_iter(plain.lines());
    let with = |change: &dyn Fn(usize, &str) -> String| {
        String::from_iter(lines.iter().enumerate().map(|(at, line)| change(at, line) + "\n"))
    };
    let (document, ample) = (plain.split_once('\n').unwrap().1, ReadBudget::default());
    let cases = [
        (plain.replace("><", ">\r\n  <"), ample.clone(), Some(REPORTS)),
        (
            with(&|at, line| {
                if (300..500).contains(&at) && at % 2 == 0 { format!("<!-- {line} -->") } else { line.into() }
            }),
            ample.clone(),
            Some(REPORTS - 100),
        ),
        (
            with(&|at, line| {
                format!("{}{line}{}", if at == 400 { "<!--" } else { "" }, if at == 599 { "-->" } else { "" })
            }),
            ample.clone(),
            Some(REPORTS - 200),
        ),
        (format!("<Batch>{document}<Rpt><Rpt/></Rpt>{document}</Batch>"), ample.clone(), Some(2 * REPORTS)),
        (with(&|at, line| if at % 333 == 332 { line.replace("EUR", "eur") } else { line.into() }), ample.clone(), None),
        (with(&|at, line| if at == 700 { line.replace("</Rpt>", "") } else { line.into() }), ample.clone(), None),
        (plain.clone(), ReadBudget::of(u64::MAX, 777), None),
        (plain.clone(), ReadBudget { record_bytes: 500_000, ..ample }, None),
    ];
    for (number, (text, budget, reports)) in cases.into_iter().enumerate() {
        let [alone, shared] = [1, 3].map(|cores| read_on(cores, &text, budget.clone()));
        assert_eq!(shared.as_ref().ok().map(|records| records.len() as u32), reports, "case {number}");
        assert!(format!("{alone:?}") == format!("{shared:?}"), "case {number}");
    }
}

#[test]
fn a_fault_at_the_end_of_a_file_takes_back_all_that_its_reports_did() {
    let (mut checker, known) =
        (checker().with_categories(&[Category::Logical]), Report::swap(REPORTS).in_portfolio("P1"));
    let (ended, margin) = (known.then("EROR", "2026-12-15"), known.margin("2026-12-15", Some("9")));
    let (new, margins) = (Vec::from_iter((0..REPORTS).map(Report::swap)), vec![&margin; REPORTS as usize]);
    assert!(check(&mut checker, &[&known])[0].is_accepted());
    for reports in [Vec::from_iter([&ended].into_iter().chain(&new)), margins] {
        let verdicts = checker.check(Cursor::new(xml(&reports).replace("</Document>", ""))).unwrap();
        assert_eq!(Vec::from_iter(verdicts.iter().map(|verdict| verdict.category)), [Some(Category::Schema)]);
    }
    assert!(!check(&mut checker, &[&known])[0].is_accepted(), "what came before stands");
    for report in [&margin, &new[0], &ended] {
        assert_eq!(check(&mut checker, &[report])[0].rules, []);
    }
}

#[test]
fn a_stencil_checks_and_escapes_each_value() {
    let with = |text: &str| Report::swap(1).with("TX/MstrAgrmt/OthrMstrAgrmtDtls", text);
    assert!(xml(&[&with("plain"), &with("<a> & b")]).contains("&lt;a&gt; &amp; b"));
    assert!(iso20022::write_trade_reports([&with("plain").0, &with(&"long".repeat(20)).0].into_iter()).is_err());
}
