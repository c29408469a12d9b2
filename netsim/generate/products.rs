//! The terms of a contract, which both sides report alike: one kind of product for each asset class.

use chrono::{Days, Months, NaiveDate};
use fastrand::Rng;
use intertr::internal::values::Lei;

use super::{
    draft::{Draft, decimal},
    market::{Market, RATES, chance, one_of, pick},
};

/// The parties and the effective date of a trade whose product is yet to be drawn.
pub struct Deal<'a> {
    pub market: &'a Market,
    pub effective: NaiveDate,
    pub buyer: Lei,
    pub seller: Lei,
}

/// The terms of a generated derivative that depend on its kind of product.
pub struct Product {
    pub terms: Draft,
    pub currency: &'static str,
    pub notional: i64,
    /// Its directions are given leg by leg.
    pub has_legs: bool,
    pub is_clearable: bool,
    /// For an option.
    pub delta: Option<String>,
}

impl Product {
    pub fn draw(deal: &Deal<'_>, rng: &mut Rng) -> Self {
        match rng.u32(..100) {
            0..35 => interest_rate_swap(deal, rng),
            35..60 => fx_forward(deal, rng),
            60..75 => equity_option(deal, rng),
            75..87 => credit_default_swap(deal, rng),
            _ => commodity_forward(deal, rng),
        }
    }

    /// `kind` is contract type, asset class and CFI code.
    fn new(kind: [&str; 3], currency: &'static str, notional: i64, expires: NaiveDate, in_cash: bool) -> Self {
        let [contract_type, asset_class, cfi] = kind;
        let mut terms = Draft::default();
        terms
            .put("CONTRACT/CtrctTp", contract_type)
            .put("CONTRACT/AsstClss", asset_class)
            .put("CONTRACT/PdctClssfctn", cfi)
            .put("CONTRACT/PdctId/UnqPdctIdr/Id", product_identifier(cfi, currency))
            .put("CONTRACT/DerivBasedOnCrptAsst", false)
            .money("TX/NtnlAmt/FrstLeg/Amt/Amt", notional, currency)
            .put("TX/DlvryTp", if in_cash { "CASH" } else { "PHYS" })
            .put("TX/XprtnDt", expires)
            .put("TX/SttlmDt", expires + Days::new(2));
        if in_cash {
            terms.put("CONTRACT/SttlmCcy/Ccy", currency);
        }
        Self { terms, currency, notional, has_legs: false, is_clearable: false, delta: None }
    }
}

/// A made-up UPI, the same for the same product.
fn product_identifier(cfi: &str, currency: &str) -> String {
    const ALPHABET: &[u8; 30] = b"0123456789BCDFGHJKLMNPQRSTVWXZ";
    let drawn = cfi.bytes().chain(currency.bytes()).map(|letter| usize::from(letter) * 7 % 30);
    let values: Vec<usize> = [22, 29].into_iter().chain(drawn).collect();
    // The check character of ISO 7064, MOD 31,30.
    let product = values.iter().fold(30, |product, value| ((product + value - 1) % 30 + 1) * 2 % 31);
    values.into_iter().chain([(31 - product) % 30]).map(|value| char::from(ALPHABET[value])).collect()
}

fn fixed_leg(terms: &mut Draft, rate: String, day_count: &str, months: u32) {
    terms
        .put("TX/IntrstRate/FrstLeg/Fxd/Rate/Rate", rate)
        .put("TX/IntrstRate/FrstLeg/Fxd/DayCnt/Cd", day_count)
        .months("TX/IntrstRate/FrstLeg/Fxd/PmtFrqcy/Term", months);
}

fn interest_rate_swap(deal: &Deal<'_>, rng: &mut Rng) -> Product {
    let (currency, index, name, months) = pick(
        &[
            ("EUR", "EURI", "EUR-EURIBOR", 6),
            ("EUR", "EURI", "EUR-EURIBOR", 3),
            ("EUR", "ESTR", "EUR-EuroSTR-OIS Compound", 12),
            ("USD", "SOFR", "USD-SOFR-OIS Compound", 12),
            ("GBP", "SONA", "GBP-SONIA-OIS Compound", 12),
            ("PLN", "WIBO", "PLN-WIBOR", 6),
        ],
        rng,
    );
    let years = pick(&[2, 3, 5, 5, 7, 10, 10, 20, 30], rng);
    let notional = rng.i64(10..2_500) * 100_000;
    let after = |years: u32| deal.effective + Months::new(12 * years);
    let is_amortising = years <= 3 && chance(40, rng);
    let cfi = if is_amortising { "SRCDSC" } else { "SRCCSC" };
    let mut swap = Product::new(["SWAP", "INTR", cfi], currency, notional, after(years), true);
    fixed_leg(&mut swap.terms, decimal(rng.i64(1_500..4_800), 3), pick(&["A001", "A004", "A005"], rng), 12);
    let floating = |rest| format!("TX/IntrstRate/ScndLeg/Fltg/{rest}");
    (swap.terms.money("TX/NtnlAmt/ScndLeg/Amt/Amt", notional, currency))
        .put(&floating("Nm"), name)
        .put(&floating("Rate/Cd"), index)
        .months(&floating("RefPrd"), months)
        .put(&floating("Sprd/BsisPtSprd"), if chance(70, rng) { 0 } else { rng.i32(-20..120) })
        .put(&floating("DayCnt/Cd"), "A004")
        .months(&floating("PmtFrqcy/Term"), months)
        .months(&floating("RstFrqcy/Term"), months);
    for leg in ["FrstLeg", "ScndLeg"].into_iter().filter(|_| is_amortising) {
        let period = format!("TX/NtnlAmt/{leg}/SchdlPrd");
        for year in 0..years {
            (swap.terms.row(&period))
                .put(&format!("{period}/UadjstdFctvDt"), after(year))
                .put(&format!("{period}/UadjstdEndDt"), after(year + 1) - Days::new(1))
                .money(&format!("{period}/Amt/Amt"), notional / i64::from(years) * i64::from(years - year), currency);
        }
    }
    Product { has_legs: true, is_clearable: !is_amortising, ..swap }
}

fn fx_forward(deal: &Deal<'_>, rng: &mut Rng) -> Product {
    let (quoted, spot) = pick(&RATES, rng);
    let rate = spot + spot * rng.i64(-200..200) / 10_000;
    let notional = rng.i64(5..3_000) * 10_000;
    let expires = deal.effective + Months::new(pick(&[1, 1, 2, 3, 3, 6, 12], rng));
    let mut forward = Product::new(["FORW", "CURR", "JFTXFP"], "EUR", notional, expires, false);
    (forward.terms.money("TX/NtnlAmt/ScndLeg/Amt/Amt", decimal(notional * rate, 4), quoted))
        .put("TX/Ccy/FwdXchgRate", decimal(rate, 4))
        .put("TX/Ccy/XchgRateBsis/CcyPair/BaseCcy", "EUR")
        .put("TX/Ccy/XchgRateBsis/CcyPair/QtdCcy", quoted);
    Product { has_legs: true, ..forward }
}

fn equity_option(deal: &Deal<'_>, rng: &mut Rng) -> Product {
    let (kind, style, cfi) = pick(
        &[
            ("CALL", "EURO", "HESAVC"),
            ("CALL", "AMER", "HESBVC"),
            ("PUTO", "EURO", "HESDVC"),
            ("PUTO", "AMER", "HESEVC"),
        ],
        rng,
    );
    let strike_cents = rng.i64(20..900) * 50;
    let shares = rng.i64(1..500) * 100;
    let notional = strike_cents * shares / 100;
    let expires = deal.effective + Months::new(rng.u32(1..25));
    let mut option = Product::new(["OPTN", "EQUI", cfi], "EUR", notional, expires, true);
    (option.terms.put("CONTRACT/UndrlygInstrm/ISIN", one_of(&deal.market.shares, rng)))
        .put("TX/NtnlQty/FrstLeg/TtlQty", shares)
        .put("TX/Optn/Tp", kind)
        .put("TX/Optn/ExrcStyle", style)
        .money("TX/Optn/StrkPric/MntryVal/Amt", decimal(strike_cents, 2), "EUR")
        .money("TX/Optn/PrmAmt", decimal(notional * rng.i64(150..1_200) / 100, 2), "EUR")
        .put("TX/Optn/PrmPmtDt", deal.effective);
    Product { delta: Some(decimal(rng.i64(50..950) * if kind == "CALL" { 1 } else { -1 }, 3)), ..option }
}

fn credit_default_swap(deal: &Deal<'_>, rng: &mut Rng) -> Product {
    let is_index = chance(55, rng);
    let notional = rng.i64(1..100) * 1_000_000;
    let expires = deal.effective + Months::new(pick(&[36, 60, 60, 60, 120], rng));
    let mut swap =
        Product::new(["SWAP", "CRDT", if is_index { "SCICCC" } else { "SCUCCC" }], "EUR", notional, expires, true);
    fixed_leg(&mut swap.terms, pick(&[1, 1, 5], rng).to_string(), "A004", 3);
    if is_index {
        (swap.terms.put("CONTRACT/UndrlygInstrm/Indx/Nm", pick(&["Europe Main 125", "Europe Crossover 75"], rng)))
            .put("TX/Cdt/Srs", rng.u32(40..47))
            .put("TX/Cdt/Vrsn", 1)
            .put("TX/Cdt/IndxFctr", pick(&["1", "1", "0.992"], rng));
    } else {
        swap.terms.put("TX/Cdt/RefPty/LEI", one_of(&deal.market.clients, rng).lei);
    }
    (swap.terms.put("TX/Cdt/Snrty", pick(&["SNDB", "SNDB", "SBOD"], rng)).put("TX/Cdt/Trch/Utrnchd", "NORE"))
        .row("TX/OthrPmt")
        .money("TX/OthrPmt/PmtAmt/Amt", decimal(notional * rng.i64(1_000..40_000) / 10_000, 2), "EUR")
        .put("TX/OthrPmt/PmtTp/Tp", "UFRO")
        .put("TX/OthrPmt/PmtDt", deal.effective + Days::new(1))
        .put("TX/OthrPmt/PmtPyer/Lgl/LEI", deal.buyer)
        .put("TX/OthrPmt/PmtRcvr/Lgl/LEI", deal.seller);
    swap
}

fn commodity_forward(deal: &Deal<'_>, rng: &mut Rng) -> Product {
    let (branch, classes, cfi, currency, cents, zone) = pick(
        &[
            ("Nrgy/NtrlGas", ["NRGY", "NGAS", "TTFG"], "JTJXFP", "EUR", 3_400, Some(("21YNL----TTF---1", "GASD"))),
            ("Nrgy/Elctrcty", ["NRGY", "ELEC", "BSLD"], "JTJXFP", "EUR", 8_900, Some(("10YFR-RTE------C", "BSLD"))),
            ("Nrgy/Oil", ["NRGY", "OILP", "BRNT"], "JTJXFC", "USD", 7_600, None),
            ("Metl/Prcs", ["METL", "PRME", "SLVR"], "JTKXFC", "USD", 3_100, None),
            ("Agrcltrl/Grn", ["AGRI", "GRIN", "MWHT"], "JTAXFC", "EUR", 22_500, None),
        ],
        rng,
    );
    let cents = cents + cents * rng.i64(-15..15) / 100;
    let capacity = rng.i64(1..60);
    let expires = deal.effective + Months::new(pick(&[1, 3, 6, 12], rng));
    let quantity = capacity * if zone.is_some() { 24 * (expires - deal.effective).num_days() } else { 1_000 };
    let mut forward = Product::new(["FORW", "COMM", cfi], currency, quantity * cents / 100, expires, zone.is_none());
    forward
        .terms
        .money("TX/TxPric/Pric/MntryVal/Amt", decimal(cents, 2), currency)
        .put("TX/NtnlQty/FrstLeg/TtlQty", quantity);
    for (name, class) in ["BasePdct", "SubPdct", "AddtlSubPdct"].into_iter().zip(classes) {
        forward.terms.put(&format!("TX/Cmmdty/{branch}/{name}"), class);
    }
    if let Some((zone, load)) = zone {
        let energy = |rest| format!("TX/NrgySpcfcAttrbts/{rest}");
        (forward.terms.row(&energy("DlvryPtOrZone")).put(&energy("DlvryPtOrZone/Cd"), zone))
            .put(&energy("IntrCnnctnPt/Cd"), "XXXXXXXXXXXXXXXX")
            .put(&energy("LdTp"), load)
            .row(&energy("DlvryAttr"))
            .row(&energy("DlvryAttr/DlvryIntrvl"))
            .put(&energy("DlvryAttr/DlvryIntrvl/FrTm"), "00:00:00Z")
            .put(&energy("DlvryAttr/DlvryIntrvl/ToTm"), "23:59:59Z")
            .put(&energy("DlvryAttr/DlvryDt/FrDt"), deal.effective)
            .put(&energy("DlvryAttr/DlvryDt/ToDt"), expires - Days::new(1))
            .put(&energy("DlvryAttr/Drtn"), "MNTH")
            .put(&energy("DlvryAttr/WkDay"), "WDAY")
            .put(&energy("DlvryAttr/WkDay"), "WEND")
            .put(&energy("DlvryAttr/DlvryCpcty/Qty"), capacity)
            .put(&energy("DlvryAttr/QtyUnit/Cd"), "MWAT")
            .money(&energy("DlvryAttr/PricTmIntrvlQty/Amt"), decimal(cents, 2), currency);
    }
    forward
}
