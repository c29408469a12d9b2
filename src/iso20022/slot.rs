//! The layout of a record: every path that a report can fill, numbered in document order, so that an element and
//! all below it are one range of numbers. It is the union of what the action types can carry.

use std::{fmt, sync::LazyLock};

use super::{
    grammar::{AUTH_030, AUTH_078, AUTH_108, Content, DATINS, DLTINS, ElementId, Grammar},
    value_type::Kind,
};

/// Stored records hold slot numbers, so a change of grammar that moves them needs a new version.
pub const LAYOUT_VERSION: u32 = 1;

pub(super) const TRADE_REPORT_PATH: &str = "DerivsTradRpt/TradData/Rpt";
pub(super) const MARGIN_REPORT_PATH: &str = "DerivsTradMrgnDataRpt/TradData/Rpt";
pub(super) const LOOKUP_PATH: &str = "SctiesFincgRptgPairgReq/TxId";
pub(super) const INSTRUMENTS_PATH: &str = "FinInstrmRptgRefDataRpt";
pub(super) const CHANGES_PATH: &str = "FinInstrmRptgRefDataDltaRpt/FinInstrm";

/// The number of one XML path that a report can fill. A record stores its values by slot.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Slot(u16);

/// The layout's entry for one slot: its element's name, and its position in the tree.
struct Place {
    name: &'static str,
    parent: Slot,
    /// The first slot that is not below this one.
    end: Slot,
    /// The nearest slot that repeats, going up from this one.
    row: Option<Slot>,
    kind: Option<Kind>,
}

static LAYOUT: LazyLock<Vec<Place>> = LazyLock::new(|| {
    let trade = Branch::of_reports("trade", &AUTH_030, TRADE_REPORT_PATH);
    let margin = Branch::of_reports("margin", &AUTH_108, MARGIN_REPORT_PATH);
    let mut lookup = Branch::named("lookup");
    lookup.merge_path(&AUTH_078, LOOKUP_PATH);
    let mut instrument = Branch::of_reports("instrument", &DLTINS, CHANGES_PATH);
    instrument.merge_path(&DATINS, &format!("{INSTRUMENTS_PATH}/RefData"));
    let mut notifier = Branch::named("notifier");
    notifier.merge_path(&DATINS, &format!("{INSTRUMENTS_PATH}/RptHdr"));
    let root = Branch { children: vec![trade, margin, lookup, instrument, notifier], ..Branch::named("") };
    let mut places = Vec::new();
    root.number(Slot::ROOT, None, &mut places);
    places
});

impl Slot {
    /// Above every kind of record.
    pub const ROOT: Self = Self(0);

    /// The slot at a path below a trade report's action element. The path is the program's own, never a user's.
    pub fn trade(path: &str) -> Self {
        Self::known("trade", path)
    }

    /// The slot at a path below a margin report's action element.
    pub fn margin(path: &str) -> Self {
        Self::known("margin", path)
    }

    /// The slot at a path below a pairing request's `TxId`.
    pub fn lookup(path: &str) -> Self {
        Self::known("lookup", path)
    }

    /// The slot at a path below an instrument's record.
    pub fn instrument(path: &str) -> Self {
        Self::known("instrument", path)
    }

    /// The slot at a path below the header of a notification of instruments.
    pub fn notifier(path: &str) -> Self {
        Self::known("notifier", path)
    }

    fn known(root: &str, path: &str) -> Self {
        let mut names = std::iter::once(root).chain(path.split_terminator('/'));
        names.try_fold(Self::ROOT, Self::child).unwrap_or_else(|| panic!("no {root} record has {path}"))
    }

    pub fn from_number(number: u16) -> Option<Self> {
        (usize::from(number) < LAYOUT.len()).then_some(Self(number))
    }

    pub fn number(self) -> u16 {
        self.0
    }

    #[inline]
    fn place(self) -> &'static Place {
        &LAYOUT[usize::from(self.0)]
    }

    /// The element's name, or `@Ccy`.
    pub fn name(self) -> &'static str {
        self.place().name
    }

    pub fn parent(self) -> Self {
        self.place().parent
    }

    /// The kind of value here, or `None` for an element that holds others.
    pub fn kind(self) -> Option<Kind> {
        self.place().kind
    }

    pub fn repeats(self) -> bool {
        self.place().row == Some(self)
    }

    /// The nearest slot that repeats, going up from this one.
    pub fn row(self) -> Option<Self> {
        self.place().row
    }

    /// Whether `other` is this slot or lies below it.
    pub fn covers(self, other: Self) -> bool {
        self <= other && other < self.end()
    }

    pub(super) fn end(self) -> Self {
        self.place().end
    }

    /// This slot and all below it.
    pub fn subtree(self) -> impl Iterator<Item = Self> {
        (self.0..self.end().0).map(Self)
    }

    /// The next slot in document order. For an amount, that is its currency.
    pub(super) fn first_below(self) -> Self {
        Self(self.0 + 1)
    }

    pub fn child(self, name: &str) -> Option<Self> {
        let is_below = |slot: &Self| *slot < self.end();
        let first = Some(Self(self.0 + 1)).filter(is_below);
        std::iter::successors(first, |child| Some(child.end()).filter(is_below)).find(|child| child.name() == name)
    }

    /// The highest slot below `top` that repeats and covers this one.
    #[inline]
    pub(super) fn outer_row(self, top: Self) -> Option<Self> {
        let row = self.row().filter(|&row| row > top)?;
        std::iter::successors(Some(row), |row| row.parent().row()).take_while(|&row| row > top).last()
    }

    /// The path from the record's own element.
    pub fn path(self) -> String {
        let upwards = std::iter::successors(Some(self), |slot| Some(slot.parent()));
        let mut names: Vec<_> = upwards.take_while(|slot| slot.parent() != Self::ROOT).map(Self::name).collect();
        names.reverse();
        names.join("/")
    }
}

impl fmt::Debug for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.path())
    }
}

/// A node of the tree in which the grammars are merged before the slots are numbered.
struct Branch {
    name: &'static str,
    repeats: bool,
    kind: Option<Kind>,
    children: Vec<Branch>,
}

impl Branch {
    fn named(name: &'static str) -> Self {
        Self { name, repeats: false, kind: None, children: Vec::new() }
    }

    /// A report names its action type by an element. A record holds it as a value, as a state does.
    fn of_reports(name: &'static str, grammar: &Grammar, path: &str) -> Self {
        let mut branch =
            Self { children: vec![Self { kind: Some(Kind::Text), ..Self::named("ActnTp") }], ..Self::named(name) };
        for action in grammar.element_at(path).map_or(0..0, |report| grammar.element(report).children()) {
            branch.merge(grammar, action, 1);
        }
        branch
    }

    /// Adds what the element at a path holds.
    fn merge_path(&mut self, grammar: &Grammar, path: &str) {
        if let Some(element) = grammar.element_at(path) {
            self.merge(grammar, element, 0);
        }
    }

    /// Adds what `element` holds. A new child goes after the last one that was known, and not before `next`.
    fn merge(&mut self, grammar: &Grammar, element: ElementId, mut next: usize) {
        if let Content::Value { value, currency } = grammar.element(element).content {
            self.kind = Some(grammar.value_type(value).kind());
            if currency.is_some() && self.children.is_empty() {
                self.children.push(Self { kind: Some(Kind::Text), ..Self::named("@Ccy") });
            }
        }
        for child in grammar.element(element).children() {
            let name = grammar.element(child).name;
            let at = self.children.iter().position(|known| known.name == name).unwrap_or_else(|| {
                self.children.insert(next, Self::named(name));
                next
            });
            self.children[at].repeats |= grammar.element(child).max > 1;
            self.children[at].merge(grammar, child, 0);
            next = at + 1;
        }
    }

    fn number(&self, parent: Slot, row: Option<Slot>, places: &mut Vec<Place>) {
        let next = |places: &[Place]| Slot(places.len().try_into().expect("the layout has under 65,536 slots"));
        let slot = next(places);
        let row = if self.repeats { Some(slot) } else { row };
        places.push(Place { name: self.name, parent, end: slot, row, kind: self.kind });
        for child in &self.children {
            child.number(slot, row, places);
        }
        places[usize::from(slot.0)].end = next(places);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::values::Digest;

    /// If this fails, stored records no longer mean what they did: raise the version, and pin the new digest.
    #[test]
    fn the_layout_of_a_version_never_moves() {
        let layout: Vec<_> = Slot::ROOT.subtree().map(|slot| (slot.number(), slot.path(), slot.repeats())).collect();
        let digest = Digest::of(format!("{layout:?}").as_bytes()).to_string();
        assert_eq!((LAYOUT_VERSION, &digest[..16]), (1, "dbc5ec9010b46564"));
    }
}
