//! Draws valid trade reports from the grammar itself, so that they reach every field. The dice are a list of bytes,
//! which proptest can shrink, and two lists that differ a little give two reports that differ a little.

use std::fmt::Write;

use intertr::internal::iso20022::{
    Kind, Record, ValueType,
    grammar::{AUTH_030, Content, ElementId},
};
use proptest::prelude::*;

use super::{read, records};

pub fn throws() -> impl Strategy<Value = Vec<u8>> {
    prop::collection::vec(any::<u8>(), 256)
}

pub struct Dice<'a> {
    throws: &'a [u8],
    /// Of the element being drawn. A throw goes by it, so that one change does not shift all the rest.
    place: usize,
}

impl Dice<'_> {
    /// A report of one of these action elements, as the reader gives it.
    pub fn record(throws: &[u8], actions: &[&str]) -> Record {
        records(read(Self::document(throws, actions).as_bytes())).remove(0)
    }

    pub fn document(throws: &[u8], actions: &[&str]) -> String {
        let mut dice = Dice { throws, place: 0 };
        let action = AUTH_030.element_at(&format!("DerivsTradRpt/TradData/Rpt/{}", dice.pick(actions))).unwrap();
        let mut xml =
            format!("<Document xmlns='{}'><DerivsTradRpt><RptHdr><NbRcrds>1</NbRcrds></RptHdr>", AUTH_030.namespace());
        xml.push_str("<TradData><Rpt>");
        dice.element(action, 0, &mut xml);
        xml + "</Rpt></TradData></DerivsTradRpt></Document>"
    }

    fn below(&mut self, bound: usize) -> usize {
        self.place += 37;
        usize::from(self.throws[self.place % self.throws.len()]) % bound
    }

    fn pick<'c>(&mut self, choices: &[&'c str]) -> &'c str {
        choices[self.below(choices.len())]
    }

    fn element(&mut self, id: ElementId, row: usize, xml: &mut String) {
        let element = AUTH_030.element(id);
        self.place = id * 13 + row * 101;
        let children: Vec<_> = match element.content.clone() {
            Content::Value { value, currency } => {
                let currency = currency.map(|_| format!(" Ccy='{}'", self.pick(&["EUR", "USD"]))).unwrap_or_default();
                let text = self.value(AUTH_030.value_type(value));
                return write!(xml, "<{0}{currency}>{text}</{0}>", element.name).unwrap();
            }
            Content::Choice(children) => vec![children.start + self.below(children.len())],
            Content::Sequence(children) => {
                children.filter(|&child| AUTH_030.element(child).min > 0 || self.below(4) > 0).collect()
            }
            Content::Any => Vec::new(),
        };
        let counts: Vec<_> =
            children.iter().map(|&child| if AUTH_030.element(child).max > 1 { 1 + self.below(3) } else { 1 }).collect();
        write!(xml, "<{}>", element.name).unwrap();
        for (child, count) in children.into_iter().zip(counts) {
            (0..count).for_each(|number| self.element(child, row * 3 + number, xml));
        }
        write!(xml, "</{}>", element.name).unwrap();
    }

    /// Few values, and close together, so that tolerances come into play.
    fn value(&mut self, value_type: &ValueType) -> String {
        let candidates: &[&str] = match value_type.kind() {
            _ if !value_type.codes().is_empty() => value_type.codes(),
            Kind::Text if value_type.pattern().is_some() => &[
                super::BANK,
                super::FUND,
                "DE000BAY0017",
                "US0378331005",
                "EUR",
                "USD",
                "DE",
                "FR",
                "DE-BY",
                "SRCCSC",
                "JFTXFP",
                "XOFF",
                "XEUR",
                "XPAR",
                "A",
                "K",
                "21YNL----TTF---1",
                "10YFR-RTE------C",
            ],
            Kind::Text => &["x", " x ", "&lt;&amp;&gt;\"'", "é€𝄞", "a&#13;&#10;b\t", "]]&gt;"],
            Kind::Decimal => &[
                "0",
                "1",
                "+1.00",
                "1.004",
                "0.5",
                "2",
                "1.4",
                "1.5",
                "100",
                "104",
                "-1",
                "-0.5",
                "99999999999999999999.99999",
            ],
            Kind::Boolean => &["true", "false", "1", "0"],
            Kind::Date => &["2026-01-05", "2026-01-05Z", "2026-12-14", "2031-03-01"],
            Kind::Timestamp => {
                &["2026-12-14T10:00:00Z", "2026-12-14T13:00:00+01:00", "2026-12-14T23:30:00.5", "2026-12-15T01:00:00Z"]
            }
            Kind::Time => &["01:00:00Z", "03:30:00Z", "06:00:00Z", "08:30:00+01:00", "23:00:00Z"],
            Kind::Year => &["2002", "1992", "2002Z"],
        };
        let valid: Vec<_> = candidates.iter().copied().filter(|text| value_type.accept(text).is_some()).collect();
        self.pick(&valid).into()
    }
}
