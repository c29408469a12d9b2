//! What the fuzzers in `fuzz/` run, and `hostile.rs` too. Each must neither panic nor hang, whatever the bytes.

#[path = "handing.rs"]
pub mod handing;

use std::{
    collections::BTreeMap,
    io::{self, Cursor},
    sync::LazyLock,
};

use intertr::{
    Checker, Portfolio, Receipt, Reference, Rulebook,
    internal::{
        derivative::{Derivative, Margin, Report, View},
        federation::{
            Confirmation, DatedKey, Member, MemberRole, Roster, SecretKey, SignedPayload, Statement,
            wire::{Framed, Gossip, Request, Response},
        },
        instruments::{self, InstrumentChecks, Matrix, Notification},
        iso20022::{self, Listing, MARGIN_REPORTS, Record, TRADE_REPORTS, limits::ReadBudget},
        reconcile::{
            Comparer,
            attachment::{pack, unpack_details, unpack_lines, unpack_lookups},
        },
        store::Store,
        values::WorkingDay,
        verify::{Answer, AnswerLine},
    },
};

static DAY: LazyLock<WorkingDay> = LazyLock::new(|| "2026-12-16".parse().unwrap());
static RULEBOOK: LazyLock<Rulebook> = LazyLock::new(Rulebook::default);

/// A file from a firm, a venue or a publisher.
pub fn file(bytes: &[u8]) {
    static MATRIX: LazyLock<Matrix> = LazyLock::new(Matrix::default);
    let verdicts = Checker::new(Receipt::AsReported).check(Cursor::new(bytes)).unwrap();
    assert!(!verdicts.is_empty() && verdicts.iter().all(|verdict| verdict.is_accepted() == verdict.rules.is_empty()));
    if verdicts.iter().any(|verdict| verdict.index.is_some()) {
        let documents = iso20022::read_file(Cursor::new(bytes), &[&TRADE_REPORTS, &MARGIN_REPORTS]).unwrap();
        for located in documents.into_iter().flat_map(|document| document.contents).flatten() {
            let write =
                if located.record.is_margin() { iso20022::write_margin_reports } else { iso20022::write_trade_reports };
            let written = write([&located.record].into_iter()).unwrap();
            let again = iso20022::read_xml(&mut written.as_bytes(), &[located.message], &mut Default::default());
            assert_eq!(again.unwrap().unwrap()[0].record, located.record);
        }
        if let Ok(portfolio) = Portfolio::read(Cursor::new(bytes)) {
            portfolio.compare(&portfolio, &RULEBOOK, DAY.date()).write_xml(io::sink()).unwrap();
        }
    } else if memchr::memmem::find(bytes, b"FinInstrm").is_some() {
        let examination =
            InstrumentChecks { day: DAY.date(), matrix: &MATRIX, reference: &Reference::default(), venues: None };
        let mut notification = Notification::read(Cursor::new(bytes), None, Cursor::new(Vec::new())).unwrap();
        notification.examine(&examination, &|_| Ok(None), |_, _| Ok(())).unwrap();
        drop(instruments::read_publication(Cursor::new(bytes), &mut |_, _| Ok(())));
    }
}

/// A file from a firm, taken in by a store. Whatever intake has logged must have an answer, and must replay.
pub fn intake(bytes: &[u8]) {
    let folder = tempfile::tempdir().unwrap();
    let mut store = Store::open(folder.path()).unwrap();
    // An operator may lower the limits and raise them again. The second time also meets what the first has stored.
    for budget in [ReadBudget::of(8 << 10, 2), ReadBudget::default()] {
        handing::Handing { budget, ..Default::default() }.submit(&mut store, bytes, DAY.start());
    }
    let mut answer = Answer::default();
    for row in store.register().report_history().of_day(*DAY).map(Result::unwrap) {
        answer.add(AnswerLine::new(row.document, "file", None, row.verdict, row.report.as_ref())).unwrap();
    }
    let mut written = Vec::new();
    answer.write(DAY.date(), &mut written).unwrap();
    roxmltree::Document::parse(str::from_utf8(&written).unwrap()).unwrap();
    let before = contents(&store);
    drop(store);
    assert_eq!(contents(&Store::rebuild(folder.path(), None).unwrap()), before);
}

/// All that a store holds: for each keyspace its number of rows and their digest, and what is in memory.
pub fn contents(store: &Store) -> BTreeMap<String, (usize, String)> {
    let mut keyspaces = BTreeMap::<String, (usize, blake3::Hasher)>::new();
    let mut take = |keyspace: &str, key: &[u8], value: &[u8]| {
        let (rows, hasher) = keyspaces.entry(keyspace.into()).or_default();
        hasher.update(&key.len().to_be_bytes()).update(key).update(&value.len().to_be_bytes()).update(value);
        *rows += 1;
    };
    store.each_row(&mut take).unwrap();
    let digests = keyspaces.into_iter().map(|(name, (rows, hasher))| (name, (rows, hasher.finalize().to_string())));
    digests.chain([("memory".into(), (1, format!("{:?}", store.control())))]).collect()
}

/// A row of a database: a record, a derivative or a margin.
pub fn stored(bytes: &[u8]) {
    if let Ok(record) = postcard::from_bytes::<Record>(bytes) {
        assert_eq!(postcard::from_bytes::<Record>(&postcard::to_stdvec(&record).unwrap()).unwrap(), record);
        use_record(&record);
        if let Some(report) = Report::of(record) {
            let mut derivative = Derivative::new(report.key.clone());
            derivative.accept(report, DAY.start());
            use_derivative(derivative);
        }
    }
    postcard::from_bytes(bytes).into_iter().for_each(use_derivative);
    postcard::from_bytes::<Margin>(bytes).iter().filter_map(|margin| margin.state(View::LATEST)).for_each(use_record);
}

fn use_derivative(mut derivative: Derivative) {
    derivative.forget_superseded(*DAY);
    derivative.state(View::LATEST, DAY.date()).iter().for_each(|state| use_record(&state.record));
}

fn use_record(record: &Record) {
    static COMPARER: LazyLock<Comparer> = LazyLock::new(|| Comparer::new(&RULEBOOK, DAY.date()));
    let mut other = record.clone();
    other.retain(|slot| slot.number() % 3 > 0);
    COMPARER.compare(record, &other).unwrap();
    for listing in [Listing::TradeReports, Listing::MarginReports, Listing::TradeStates, Listing::MarginStates] {
        let item = || listing.item(record, None).ok();
        assert_eq!(item(), item(), "a stencil writes what the writer does");
    }
}

/// From a member, which can sign whatever it likes: a message, a statement's text, or an attachment, packed or not.
pub fn from_peer(bytes: &[u8]) {
    static MEMBER: LazyLock<(SecretKey, Roster)> = LazyLock::new(|| {
        let key = SecretKey::generate().unwrap();
        let keys = vec![DatedKey { key: key.public(), from: chrono::NaiveDate::MIN, until: None }];
        let member = Member::new(
            "north".parse().unwrap(),
            "TESTBANK000000000147".parse().unwrap(),
            MemberRole::Repository,
            keys,
        );
        (key, Roster::new(1, vec![member]))
    });
    let (key, roster) = &*MEMBER;
    drop((Request::from_bytes(bytes), Response::from_bytes(bytes)));
    drop(Gossip::from_bytes(bytes).and_then(|gossip| gossip.open(roster, *DAY)));
    if let Ok(signed) = serde_json::from_slice::<Statement>(bytes).map(|statement| statement.sign(key)) {
        for gossip in [
            Gossip::Statement(SignedPayload { signed: signed.clone(), attachment: Vec::new() }),
            Gossip::Confirmation(Confirmation { tallies: [signed.clone(), signed.clone()] }),
            Gossip::Bulletin { signed: signed.clone() },
            Gossip::Notice { signed },
        ] {
            assert_eq!(Gossip::from_bytes(&gossip.clone().into_bytes()).unwrap(), gossip);
            drop(gossip.open(roster, *DAY));
        }
    }
    let attachment = if bytes.starts_with(b"<") { pack(bytes).unwrap() } else { bytes.into() };
    drop((unpack_lookups(&attachment), unpack_lines(&attachment)));
    unpack_details(&attachment).iter().flatten().for_each(use_record);
}
