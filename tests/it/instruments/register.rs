//! The real store, where a pass over instruments goes on after a slice.

use chrono::NaiveDate;
use intertr::internal::{
    instruments::{Instrument, InstrumentRegister, InstrumentStep, ListChange, PackedInstruments},
    iso20022::Slot,
    store::Store,
};

use super::isin_of;
use crate::support::at;

fn packed(keys: &[(u32, &str)]) -> PackedInstruments {
    let mut instruments = Vec::new();
    for &(number, mic) in keys {
        let mut instrument = Instrument::default();
        instrument.0.add(Slot::instrument("FinInstrmGnlAttrbts/Id"), &isin_of(number));
        instrument.0.add(Slot::instrument("TradgVnRltdAttrbts/Id"), mic);
        instruments.push(instrument);
    }
    PackedInstruments::of(&instruments)
}

#[test]
fn a_pass_goes_on_with_all_venues_of_its_next_isin_and_keeps_to_its_day() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = Store::open(folder.path()).unwrap();
    let day = |day| NaiveDate::from_ymd_opt(2026, 12, day).unwrap();
    let keys = [(3, "VENC"), (2, "VENB"), (1, "VEND"), (2, "VENA")];
    for step in [
        InstrumentStep::Listed { changes: vec![ListChange::New; 4], records: packed(&keys) },
        InstrumentStep::Notified { day: day(15), authority: "DE".into(), records: packed(&[(4, "EARL")]) },
        InstrumentStep::Notified { day: day(16), authority: "DE".into(), records: packed(&keys) },
        InstrumentStep::Notified { day: day(17), authority: "DE".into(), records: packed(&[(4, "LATE")]) },
    ] {
        store.record_instruments(None, step, None, at("2026-12-14T12:00:00Z")).unwrap();
    }
    let register = store.register().instruments();
    for (from, venues) in [(String::new(), "VEND VENA VENB VENC"), (isin_of(2), "VENA VENB VENC"), (isin_of(4), "")] {
        let listed = register.listed_from(&from).map(|row| row.unwrap().instrument.venue().to_owned());
        let notified = register.notified_from(day(16), &from).map(|row| row.unwrap().instrument.venue().to_owned());
        assert_eq!([Vec::from_iter(listed).join(" "), Vec::from_iter(notified).join(" ")], [venues; 2]);
    }
}
